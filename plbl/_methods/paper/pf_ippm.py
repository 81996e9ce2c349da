"""Algorithm 6.2, the proximal point method that guesses the weak convexity and checks the guess."""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._certificate.proof import unit_radius
from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, static
from plbl._methods.base import Report, Setting
from plbl._methods.paper import gap_reduction, level
from plbl._methods.paper.ippm import ProximalMethod, descended, move_to, subproblem_gap
from plbl._methods.paper.level import CHANGE, SEARCH, START, LevelState
from plbl._methods.paper.search import Search

# The paper's theorem promises a radius within `eps`. Rounding may forbid that, so a radius is also
# local within the machine epsilon to this power, relative to the point.
LOCAL_EXPONENT = 0.25


@pytree
class PfIPPMInfo:
    """What `PfIPPM` found out.

    Attributes:
        restarts: How often the guess of the modulus was doubled.
        rho: The last guess.
        stationarity: The slope of the certificate, the paper's ν⁺.
    """

    restarts: Array
    rho: Array
    stationarity: Array


@pytree
class PfIPPM(ProximalMethod):
    """`IPPM` with a guessed modulus, doubled when a certificate search refutes it (Algorithm 6.2).

    For any weakly convex `f`. It stops on a certificate of slope at most `eps`, made of nearby
    cuts. `sol.info` has `restarts`, the last guess `rho`, and that slope as `stationarity`.

    >>> import jax.numpy as jnp, plbl
    >>> sol = plbl.minimize(lambda x: abs(x**2 - 1), 0.5, method=plbl.PfIPPM())
    >>> round(float(sol.x), 3)
    1.0

    Args:
        rho0: The first guess.
        eps: The slope wanted. The default is as in `IPPM`.
        trigger: `"path"` or `"pairs"`, as in `BLMu`.
        cuts: The paper's m, at least 2. The default follows the size of `x0`, as for every method.
    """

    rho0: Array = 1.0  # type: ignore[assignment]
    eps: Array | None = None
    trigger: str = static(default="path")

    _fewest_cuts: ClassVar[int] = 2

    def _weak_convexity(self) -> Any:
        return None

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        own, reduction = state.own, state.reduction
        centre, rho = own.centre, reduction.modulus
        eps, enough = self._wanted(setting, state)
        local = jnp.finfo(rho.dtype).eps ** LOCAL_EXPONENT * unit_radius(centre.point)
        if self.eps is not None:
            local = jnp.maximum(eps, local)
        # A search that runs its full radius at this gap ends the run.
        final = own.strictness * jnp.minimum(enough / 2, eps * local / 4)
        least = level.least_gap(centre)
        small = subproblem_gap(state) <= final
        gap = jnp.maximum(jnp.maximum(subproblem_gap(state), final), 2 * least)
        radius = jnp.minimum(jnp.sqrt(gap / rho), jnp.maximum(local, 4 * gap / eps))
        search = Search.begin(2 * gap, radius, centre.value - gap - least)
        solved = descended(state) | small | reduction.exhausted

        searched = state.phase == SEARCH
        proof = self._certificate(setting, state, centre)
        stationary = (proof.slope <= eps) & (proof.radius <= 2 * local)
        if self.eps is None:
            stationary &= proof.gap <= 2 * setting.tolerance(centre.value)
        consistent = proof.gap <= 2 * state.search.depth
        stuck = reduction.exhausted & ~descended(state) | (gap <= 2 * least)
        doubled = replace(state, own=replace(own, restarts=own.restarts + 1))
        doubled = move_to(doubled, state.best, 2 * rho)
        stricter = replace(own, strictness=jnp.where(small, own.strictness / 4, own.strictness))
        fresh = replace(state, own=replace(own, strictness=jnp.ones_like(rho)))
        return level.first_of(
            (state.phase == START, move_to(fresh, state.best, jnp.maximum(rho, self.rho0))),
            (~searched & solved, level.begin_search(state, SEARCH, centre, search)),
            (~searched, gap_reduction.begin(state, CHANGE)),
            (state.search.refuted, doubled),
            (consistent & stationary, level.end(state, Status.CONVERGED)),
            (stuck, level.end(state, Status.STALLED)),
            (~consistent, doubled),
            otherwise=move_to(replace(state, own=stricter), reduction.best, rho),
        )

    def _conclude(self, setting: Setting, state: LevelState, best: Cut) -> Report:
        report = super()._conclude(setting, state, best)
        info = PfIPPMInfo(state.own.restarts, state.reduction.modulus, report.certificate.slope)
        return replace(report, info=info)
