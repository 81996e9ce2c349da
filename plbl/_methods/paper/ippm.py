"""Algorithm 4.3, the inexact proximal point method for weakly convex functions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._certificate import Certificate
from plbl._certificate.proof import local_certificate
from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, select, static
from plbl._methods.base import Report, Setting
from plbl._methods.paper import gap_reduction, level
from plbl._methods.paper.gap_reduction import ReducingMethod
from plbl._methods.paper.level import (
    AUDIT,
    AUDIT_DEPTH,
    CHANGE,
    CLEAR,
    MAIN,
    SEARCH,
    START,
    LevelState,
)
from plbl._methods.paper.search import Search

# By default a proximal step may gain only the tolerance over this, since the steps after it gain
# too. That grows by up to this factor where rounding could not prove it.
DEFAULT_SLACK = 8

Plan = Callable[[LevelState], LevelState]


@pytree
class Subproblem:
    """`P(x) = f(x) + rho |x - centre|^2`, with `rho` the modulus of the gap reduction."""

    centre: Cut
    restarts: Array
    strictness: Array  # the share of `enough` that ends the subproblem
    audited: Array  # the level of the last audit that the centre passed


@pytree
class ProximalMethod(ReducingMethod):
    """What `IPPM` and `PfIPPM` share. Both have a field `eps`."""

    def _blank(self, state: LevelState) -> LevelState:
        own = Subproblem(state.best, jnp.int32(0), jnp.ones_like(state.gap), -state.gap)
        return replace(super()._blank(state), own=own)

    def _model(self, state: LevelState, cuts: Cut) -> Cut:
        rho = jnp.where(state.phase == AUDIT, 0, state.reduction.modulus)
        offset = cuts.point - jnp.broadcast_to(state.own.centre.point, cuts.point.shape)
        value = cuts.value + rho * jnp.sum(offset**2, axis=-1)
        return replace(cuts, value=value, gradient=cuts.gradient + 2 * rho * offset)

    def _wanted(self, setting: Setting, state: LevelState) -> tuple[Array, Array]:
        """The stationarity asked for, and the gap of the subproblem that is `enough` for it."""
        centre, rho, eps = state.own.centre, state.reduction.modulus, vars(self)["eps"]
        if eps is not None:
            return eps, eps**2 / (8 * rho)
        tolerance = setting.tolerance(centre.value)
        provable = DEFAULT_SLACK * level.least_gap(centre)
        gain = jnp.clip(provable, tolerance / DEFAULT_SLACK, tolerance)
        return jnp.sqrt(8 * rho) * jnp.sqrt(gain), gain

    def _audited(self, setting: Setting, state: LevelState) -> Array:
        """Whether the last audit that was passed still covers the centre."""
        value = state.own.centre.value
        return value - state.own.audited <= setting.tolerance(value)

    def _after_lower(self, state: LevelState, disproved: Array) -> LevelState:
        """An audit has found a lower value, which may have `disproved` the subproblem's bound."""
        raise NotImplementedError

    def _with_audit(
        self, setting: Setting, state: LevelState, due: Array, plan: Plan
    ) -> LevelState:
        """`plan`, but with an audit first where that is `due`.

        How little a proximal step gains says nothing of a minimiser that is many steps away.
        """
        if vars(self)["eps"] is not None:  # which is then all that is asked
            return plan(state)
        centre, auditing = state.own.centre, state.phase == AUDIT
        depth = AUDIT_DEPTH * setting.tolerance(centre.value)
        floor = centre.value - jnp.maximum(depth / 2, level.least_gap(centre))
        # The far cuts of a nonconvex function would close any level set, and prove nothing.
        opening = jnp.where(state.nonconvex, CLEAR, CHANGE)
        audit = level.begin_audit(state, centre, centre.value - depth, floor, opening)
        passed = replace(level.enter(state, MAIN), own=replace(state.own, audited=state.aim.level))
        upheld = state.nonconvex | (state.audit.gap <= 2 * setting.tolerance(centre.value))
        lowest = self._model(level.enter(state, MAIN), state.best).value
        disproved = below_bound(setting, state, lowest)
        return level.first_of(
            (auditing & state.search.refuted, self._after_lower(state, disproved)),
            (auditing & ~upheld, level.end(state, Status.STALLED)),
            ((state.phase == MAIN) & due & ~self._audited(setting, state), audit),
            otherwise=plan(select(auditing, passed, state)),
        )

    def _certificate(self, setting: Setting, state: LevelState, at: Cut) -> Certificate:
        window = state.window
        otherwise = jnp.sqrt(subproblem_gap(state) / state.reduction.modulus)
        radius = jnp.where(level.searching(state), state.search.radius, otherwise)
        bundle, multipliers = window.bundle, window.multipliers
        return local_certificate(setting.domain, bundle, at, multipliers, radius, state.resolution)

    def _conclude(self, setting: Setting, state: LevelState, best: Cut) -> Report:
        at, window = select(level.converged(state), state.own.centre, best), state.window
        proof, info = self._certificate(setting, state, at), self._info(setting, state, at)
        return Report(at, proof, window.bundle, window.multipliers, info)


def move_to(state: LevelState, centre: Cut, rho: Array) -> LevelState:
    """Set up the subproblem about `centre`."""
    lower = centre.value - centre.gradient @ centre.gradient / (2 * rho)
    state = gap_reduction.reset(state, centre, lower, rho)
    return replace(state, own=replace(state.own, centre=centre))


def subproblem_gap(state: LevelState) -> Array:
    """The paper's Δ̄: a bound on how far the subproblem can fall from its centre."""
    centre, reduction = state.own.centre, state.reduction
    gap = centre.value - jnp.minimum(reduction.lower, reduction.upper) + level.rounding(centre)
    return jnp.minimum(gap, centre.gradient @ centre.gradient / (2 * reduction.modulus))


def below_bound(setting: Setting, state: LevelState, value: Array) -> Array:
    """Whether a `value` of the subproblem is clearly below the bound that `rho` gave."""
    margin = level.noise(state.own.centre) + setting.tolerance(value) / 4
    return value < state.reduction.lower - margin


def descended(state: LevelState) -> Array:
    """Whether the subproblem has fallen by at least half of what it can."""
    descent = state.own.centre.value - state.reduction.upper
    return (descent >= state.reduction.gap) & (descent > level.rounding(state.own.centre))


@pytree
class IPPMInfo:
    """`stationarity` bounds the gradient of the Moreau envelope at `sol.x`.

    The envelope is `min f(y) + rho |y - x|^2`. The bound is infinite if the run disproved `rho`.
    """

    stationarity: Array


@pytree
class IPPM(ProximalMethod):
    """Take proximal steps, each solved halfway by gap reduction (Algorithm 4.3).

        x⁺ ≈ argmin f(y) + rho * |y - x|^2  over feasible y

    For an `f` such that `f(x) + rho / 2 * |x|**2` is convex. It stops where
    `sol.info.stationarity <= eps`, after at most `cuts` more calls for a local certificate.

    >>> import jax.numpy as jnp, plbl
    >>> sol = plbl.minimize(lambda x: abs(x**2 - 1), 0.5, method=plbl.IPPM(2.0))
    >>> round(float(sol.x), 3)
    1.0

    Args:
        rho: The weak convexity modulus, or any number above it.
        eps: The bound wanted on the gradient of the Moreau envelope. The default is
            `sqrt(rho * tolerance)`, or more if rounding needs it. It also asks for a search that
            finds no lower value: for a convex `f`, a proof that none is lower by the tolerance.
        trigger: `"path"` or `"pairs"`, as in `BLMu`.
        cuts: The paper's m. The default follows the size of `x0`, as for every method.
    """

    rho: Array
    eps: Array | None = None
    trigger: str = static(default="path")

    def _weak_convexity(self) -> Any:
        return self.rho

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        due = (subproblem_gap(state) <= self._wanted(setting, state)[1]) | state.reduction.exhausted
        return self._with_audit(setting, state, due, partial(self._step, setting))

    def _after_lower(self, state: LevelState, disproved: Array) -> LevelState:
        return level.end_if(
            disproved, move_to(state, state.best, self.rho), Status.ASSUMPTION_VIOLATED
        )

    def _step(self, setting: Setting, state: LevelState) -> LevelState:
        centre, reduction = state.own.centre, state.reduction
        _, enough = self._wanted(setting, state)
        gap = jnp.maximum(enough, level.least_gap(centre))
        search = Search.begin(2 * gap, jnp.sqrt(gap / self.rho), centre.value - 1.5 * gap)
        searched = state.phase == SEARCH
        lowest = jnp.where(searched, state.search.lowest, reduction.upper)
        disproved = below_bound(setting, state, lowest)
        return level.first_of(
            (state.phase == START, move_to(state, state.best, self.rho)),
            (disproved, level.end(state, Status.ASSUMPTION_VIOLATED)),
            (searched & state.search.refuted, level.end(state, Status.STALLED)),
            (searched, level.end(state, Status.CONVERGED)),
            (subproblem_gap(state) <= enough, level.begin_search(state, SEARCH, centre, search)),
            (descended(state), move_to(state, reduction.best, self.rho)),
            otherwise=gap_reduction.go_on(state, CHANGE),
        )

    def _info(self, setting: Setting, state: LevelState, returned: Cut) -> IPPMInfo:
        # The envelope's gradient is 2 rho Lipschitz, which carries the bound from the centre.
        distance = jnp.linalg.norm(returned.point - state.own.centre.point)
        bound = jnp.sqrt(8 * self.rho * subproblem_gap(state)) + 2 * self.rho * distance
        void = (state.status == Status.ASSUMPTION_VIOLATED.value) | (state.phase == START)
        void |= (state.phase == SEARCH) & state.search.refuted
        return IPPMInfo(jnp.where(void, jnp.inf, bound))
