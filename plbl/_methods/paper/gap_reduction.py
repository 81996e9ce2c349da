"""Algorithm 4.1, gap reduction: close a third of the gap between two bounds on the optimum.

Either a step finds a value low enough, or the steps grow longer than quadratic growth allows if
the level is above the optimum. Then the level is a lower bound.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate.proof import combine
from plbl._core.bundle import Cut
from plbl._core.feasible import Step
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, select
from plbl._methods.base import Observation, Setting
from plbl._methods.paper import level, matching
from plbl._methods.paper.level import KEEP, MAIN, Aim, LevelMethod, LevelState
from plbl._methods.paper.window import headroom


@pytree
class Reduction:
    modulus: Array  # μ
    best: Cut  # the objective's cut at the point with the value `upper`
    upper: Array
    lower: Array
    first_gap: Array  # Δ_0
    path: Array  # the sum of the squared steps
    progress: Array  # S_l at the newest cut
    earlier: Array  # S_l at the cut in each slot

    @property
    def gap(self) -> Array:
        return self.upper - self.lower

    @property
    def level(self) -> Array:
        return self.lower + self.gap / 3

    @property
    def longest_path(self) -> Array:
        """The most that `path` can be while no level is below the optimum."""
        return 2 * self.first_gap / self.modulus

    @property
    def exhausted(self) -> Array:
        """Whether rounding, or overflow, allows no further reduction."""
        least = level.least_gap(replace(self.best, value=self.upper))
        return ~((self.gap > least) & (self.gap < jnp.inf))


def reset(state: LevelState, start: Cut, lower: Array, modulus: Array) -> LevelState:
    """Set the bounds for a new function or modulus. The method plans again before any step."""
    reduction = replace(
        state.reduction, modulus=modulus, best=start, upper=start.value, lower=lower
    )
    return replace(level.enter(state, MAIN, done=True), reduction=reduction)


def begin(state: LevelState, opening: int = KEEP) -> LevelState:
    """Call the subroutine with the bounds in `state.reduction`."""
    reduction, zero = state.reduction, jnp.zeros_like(state.gap)
    reduction = replace(reduction, first_gap=reduction.gap, path=zero, progress=zero)
    # A level set so thin that the QP failed on it would only fail again. Any higher level will do.
    higher = reduction.upper - reduction.gap / (2 + state.idle.astype(zero.dtype))
    first = jnp.where(state.solved, reduction.level, higher)
    aim = Aim(reduction.best.point, first, reduction.best, jnp.int32(opening))
    return replace(level.enter(state, MAIN), reduction=reduction, aim=aim, resolution=reduction.gap)


@pytree
class ReducingMethod(LevelMethod):
    """A method whose main phase is one call of gap reduction. It has a field `trigger`."""

    @property
    def _by_pairs(self) -> bool:
        return bool(vars(self)["trigger"] == "pairs")

    def _blank(self, state: LevelState) -> LevelState:
        zero = jnp.zeros_like(state.gap)
        earlier = jnp.zeros(state.window.bundle.size, zero.dtype)
        reduction = Reduction(zero, state.best, zero, zero - jnp.inf, zero, zero, zero, earlier)
        return replace(state, reduction=reduction)

    def _land(self, setting: Setting, state: LevelState, step: Step) -> LevelState:
        reduction, aim = state.reduction, state.aim
        model = self._model_bundle(state)
        room = headroom(model, aim.point, aim.level)
        depth, longest = jnp.maximum(-room.min(), 0), reduction.longest_path
        # The distance to the level set as the multipliers prove it, whatever the QP's accuracy.
        distance = combine(
            setting.domain,
            aim.point,
            model.cuts.gradient,
            room + depth,
            step.multipliers,
            jnp.sqrt(longest),
            ~step.feasible,
        ).radius(depth)
        too_low = (depth > 0) & (reduction.path + distance**2 > longest)
        if self._by_pairs:
            too_low &= ~step.feasible | ~step.solved
        raised = replace(reduction, lower=aim.level)

        stepped = replace(reduction, path=reduction.path + step.move @ step.move)
        # An empty set without a proof is rounding. The call ends after one at the best point.
        trial = jnp.where(step.feasible, state.trial, reduction.best.point)
        return select(
            too_low,
            replace(state, reduction=raised, done=jnp.array(True), idle=jnp.int32(0)),
            replace(
                state,
                reduction=stepped,
                trial=trial,
                aim=replace(aim, point=trial),
                solved=step.solved & step.feasible,
            ),
        )

    def _observe(self, setting: Setting, state: LevelState, observed: Observation) -> LevelState:
        before, model = state.reduction, self._model(state, observed.cut)
        better = replace(before, best=observed.cut, upper=model.value)
        reduction = select(model.value < before.upper, better, before)
        closed = reduction.gap <= 2 / 3 * reduction.first_gap
        # Both triggers rest on steps that are true projections, so after any other the call ends.
        spoiled = (observed.fraction < 1) | ~state.solved
        if self._by_pairs:
            reduction = self._match(state, reduction, model, slack=before.gap / 6)
            # The first condition implies the second, unless rounding has inflated it.
            too_low = reduction.progress >= 6 / reduction.modulus
            too_low &= (reduction.path >= reduction.longest_path) & ~closed & ~spoiled
            # Levels only fall during a call, so the last is the lowest.
            lower = jnp.where(too_low, state.aim.level, reduction.lower)
            reduction, closed = replace(reduction, lower=lower), closed | too_low
        stepped = replace(
            state,
            reduction=reduction,
            aim=replace(state.aim, level=reduction.level),
            done=closed | spoiled,
            idle=jnp.where(closed, 0, state.idle),
        )
        return select(state.phase == MAIN, stepped, state)

    def _match(self, state: LevelState, reduction: Reduction, cut: Cut, slack: Array) -> Reduction:
        """One step of the dynamic program, over the cuts of this call."""
        window, model = state.window, self._model_bundle(state)
        earlier = jnp.where(model.stamps == window.clock, reduction.progress, reduction.earlier)
        lengths = jnp.where(model.stamps >= window.opened, window.clock + 1 - model.stamps, 0)
        flatness = matching.flatness(model, cut, slack)
        progress = matching.candidates(earlier, lengths, flatness).max()
        return replace(
            reduction, progress=jnp.maximum(reduction.progress, progress), earlier=earlier
        )


def go_on(state: LevelState, opening: int = KEEP) -> LevelState:
    """Call the subroutine again, unless rounding forbids it."""
    stalled = level.end(state, Status.STALLED)
    return select(state.reduction.exhausted, stalled, begin(state, opening))
