"""Algorithm 6.1, the bundle-level method that guesses the growth modulus and checks the guess."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._certificate.proof import prove, unit_radius
from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, select, static
from plbl._methods.base import Setting
from plbl._methods.paper import gap_reduction, level
from plbl._methods.paper.audit import proved_gap
from plbl._methods.paper.gap_reduction import ReducingMethod
from plbl._methods.paper.level import AUDIT, AUDIT_DEPTH, MAIN, SEARCH, START, LevelState
from plbl._methods.paper.search import Search

# After an audit that fell short, the next waits until the gap is this many times smaller.
AUDIT_SPACING = 8


@pytree
class Guess:
    restarts: Array
    first: Cut  # the cut at the start, until a lower value has given a guess; then of value -inf
    checked: Array  # Δ_τ, the gap at the last search
    audited: Array  # the gap at the last audit
    proven: Array  # the highest level whose set was empty: a lower bound under any guess


@pytree
class PfBLMuInfo:
    """How often the guess of the modulus was halved (`restarts`), and the last guess (`mu`)."""

    restarts: Array
    mu: Array


@pytree
class PfBLMu(ReducingMethod):
    """`BLMu` with a guessed modulus, halved when a certificate search refutes it (Algorithm 6.1).

    For any convex `f`. It stops only on cuts that prove no value to be lower by more than the
    tolerance. `sol.info` has `restarts` and the last guess, `mu`.

    >>> import jax.numpy as jnp, plbl
    >>> sol = plbl.minimize(lambda x: x @ x + abs(x[0]), jnp.ones(2), method=plbl.PfBLMu())
    >>> bool(sol.success)
    True

    Args:
        mu0: The first guess, best too large. By default it comes from the first descent.
        trigger: `"path"` or `"pairs"`, as in `BLMu`.
        cuts: The paper's m, at least 2. The default follows the size of `x0`, as for every method.
    """

    mu0: Array | None = None
    trigger: str = static(default="path")

    _fewest_cuts: ClassVar[int] = 2

    def _blank(self, state: LevelState) -> LevelState:
        most = state.gap
        own = Guess(jnp.int32(0), replace(state.best, value=-most), most, most, -most)
        return replace(super()._blank(state), own=own)

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        best, own, mu = state.best, state.own, state.reduction.modulus
        reduction = replace(state.reduction, best=best, upper=best.value)
        state = replace(state, reduction=reduction)
        gap, least, tolerance = reduction.gap, level.least_gap(best), setting.tolerance(best.value)
        floor = reduction.lower - least

        # The lemma of the paper's appendix: any descent bounds the modulus from above.
        descent = own.first.value - best.value
        bound = 2 * (own.first.gradient @ own.first.gradient) / descent
        guessed = replace(state, own=replace(own, first=replace(own.first, value=least - jnp.inf)))
        restarted = replace(state, own=replace(own, restarts=own.restarts + 1))

        search = Search.begin(2 * jnp.maximum(gap, 2 * least), jnp.inf, floor)
        check = level.begin_search(
            replace(state, own=replace(own, checked=gap)), SEARCH, best, search
        )
        halved = (gap <= own.checked / 2) & (reduction.lower > own.proven)
        audit = replace(state, own=replace(own, audited=gap))
        audit = level.begin_audit(audit, best, best.value - AUDIT_DEPTH * tolerance, floor)
        due = (2 * gap <= tolerance) & (AUDIT_SPACING * gap <= own.audited)
        return level.first_of(
            (state.phase == START, self._start(state)),
            (descent > least, _restart(guessed, bound)),
            (best.value < floor, _restart(restarted, mu / 2)),
            ((state.phase == MAIN) & (halved | reduction.exhausted), check),
            ((state.phase != AUDIT) & (due | reduction.exhausted), audit),
            otherwise=gap_reduction.go_on(state),
        )

    def _start(self, state: LevelState) -> LevelState:
        best, held = state.best, state.reduction.modulus  # which is zero, but for a warm start
        mu = self.mu0
        if mu is None:  # until there is a descent, guess a minimiser a first step away
            steepness = jnp.linalg.norm(best.gradient)
            mu = jnp.where(steepness > 0, 2 * steepness / state.scales.first_length(best), 1)
            state = select(held > 0, state, replace(state, own=replace(state.own, first=best)))
        return _restart(state, jnp.where(held > 0, held, mu))

    def _review(self, setting: Setting, state: LevelState) -> LevelState:
        best, window, own = state.best, state.window, state.own
        radius = unit_radius(best.point)
        bound = prove(setting.domain, window.bundle, best, window.multipliers, radius, window.empty)
        proven = jnp.where(window.empty, jnp.maximum(own.proven, state.aim.level), own.proven)
        state = replace(state, gap=bound.gap(radius), own=replace(own, proven=proven))
        proved = proved_gap(setting.domain, window, best, state.scales)
        return level.end_if(proved <= setting.tolerance(best.value), state, Status.CONVERGED)

    def _info(self, setting: Setting, state: LevelState, returned: Cut) -> PfBLMuInfo:
        return PfBLMuInfo(state.own.restarts, state.reduction.modulus)


def _restart(state: LevelState, mu: Array) -> LevelState:
    best, own = state.best, state.own
    proven = jnp.where(own.proven < best.value, own.proven, -jnp.inf)
    lower = jnp.maximum(proven, best.value - 2 * (best.gradient @ best.gradient) / mu)
    own = replace(
        own, checked=best.value - lower, audited=jnp.full_like(mu, jnp.inf), proven=proven
    )
    return replace(gap_reduction.reset(state, best, lower, mu), own=own)
