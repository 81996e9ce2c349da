"""Algorithm 6.2, the proximal point method that guesses the weak convexity and checks the guess."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._certificate.proof import unit_radius
from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, select, static
from plbl._methods.base import Report, Setting
from plbl._methods.paper import gap_reduction, level
from plbl._methods.paper.ippm import ProximalMethod, descended, move_to, subproblem_gap
from plbl._methods.paper.level import CHANGE, SEARCH, START, LevelState
from plbl._methods.paper.search import Search

# The paper's theorem promises a radius within `eps`. Rounding may forbid that, so a radius is also
# local within the machine epsilon to this power, relative to the point.
LOCAL_EXPONENT = 0.25
# The proximal term takes up half of the fall on a linear function, and little where `f` itself ends
# the step. A default guess with which it takes more than this share holds the steps back.
HELD_BACK = 0.25
# Such a guess is lowered by this factor.
LOWERING = 0.25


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
        rho0: The first guess. The default follows the sizes of `x0` and `f`, and is also lowered
            for as long as it holds the steps back and `f` looks convex.
        eps: The slope wanted. The default is as in `IPPM`.
        trigger: `"path"` or `"pairs"`, as in `BLMu`.
        cuts: The paper's m, at least 2. The default follows the size of `x0`, as for every method.
    """

    rho0: Array | None = None
    eps: Array | None = None
    trigger: str = static(default="path")

    _fewest_cuts: ClassVar[int] = 2

    def _weak_convexity(self) -> Any:
        return None

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        enough = jnp.maximum(self._final_gap(setting, state), 2 * level.least_gap(state.own.centre))
        due = (subproblem_gap(state) <= enough) | state.reduction.exhausted
        return self._with_audit(setting, state, due, partial(self._step, setting))

    def _after_lower(self, state: LevelState, disproved: Array) -> LevelState:
        centre, best, rho = state.own.centre, state.best, state.reduction.modulus
        # The guess whose step would have reached that value.
        fitting = (
            HELD_BACK * (centre.value - best.value) / jnp.sum((best.point - centre.point) ** 2)
        )
        rho = jnp.where(self._may_lower(state), jnp.fmin(rho, fitting), rho)
        return select(disproved, _doubled(state), move_to(state, best, rho))

    def _may_lower(self, state: LevelState) -> Array:
        return (~state.nonconvex | (state.own.restarts == 0)) & (self.rho0 is None)

    def _local(self, state: LevelState) -> Array:
        """The radius within which cuts count as near. By default the audit sees to that."""
        point = state.own.centre.point
        if self.eps is None:
            return jnp.full_like(state.gap, jnp.inf)
        least = jnp.finfo(point.dtype).eps ** LOCAL_EXPONENT * unit_radius(point)
        return jnp.maximum(self.eps, least)

    def _final_gap(self, setting: Setting, state: LevelState) -> Array:
        """A search that runs its full radius at this gap of the subproblem ends the run."""
        eps, enough = self._wanted(setting, state)
        return state.own.strictness * jnp.fmin(enough / 2, eps * self._local(state) / 4)

    def _first_guess(self, state: LevelState) -> Array:
        held = state.reduction.modulus  # which is zero, but for a warm start
        if self.rho0 is not None:
            return jnp.maximum(held, self.rho0)
        guess = jnp.linalg.norm(state.best.gradient) / (2 * state.scales.first_length(state.best))
        return jnp.where(held > 0, held, jnp.where(guess > 0, guess, 1))

    def _step(self, setting: Setting, state: LevelState) -> LevelState:
        own, reduction = state.own, state.reduction
        centre, rho = own.centre, reduction.modulus
        eps, final = self._wanted(setting, state)[0], self._final_gap(setting, state)
        local = self._local(state)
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
            stationary &= self._audited(setting, state)
        consistent = proof.gap <= 2 * state.search.depth
        stuck = reduction.exhausted & ~descended(state) | (gap <= 2 * least)
        doubled = _doubled(state)
        stricter = replace(own, strictness=jnp.where(small, own.strictness / 4, own.strictness))
        fresh = replace(state, own=replace(own, strictness=jnp.ones_like(rho)))
        fall = centre.value - reduction.best.value
        held_back = fall - (centre.value - reduction.upper) > HELD_BACK * fall
        lowered = jnp.where(held_back & self._may_lower(state), LOWERING * rho, rho)
        return level.first_of(
            (state.phase == START, move_to(fresh, state.best, self._first_guess(state))),
            (~searched & solved, level.begin_search(state, SEARCH, centre, search)),
            (~searched, gap_reduction.begin(state, CHANGE)),
            (state.search.refuted, doubled),
            (consistent & stationary, level.end(state, Status.CONVERGED)),
            (stuck, level.end(state, Status.STALLED)),
            (~consistent, doubled),
            otherwise=move_to(replace(state, own=stricter), reduction.best, lowered),
        )

    def _conclude(self, setting: Setting, state: LevelState, best: Cut) -> Report:
        report = super()._conclude(setting, state, best)
        info = PfIPPMInfo(state.own.restarts, state.reduction.modulus, report.certificate.slope)
        return replace(report, info=info)


def _doubled(state: LevelState) -> LevelState:
    counted = replace(state, own=replace(state.own, restarts=state.own.restarts + 1))
    return move_to(counted, state.best, 2 * state.reduction.modulus)
