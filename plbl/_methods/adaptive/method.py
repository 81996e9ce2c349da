"""`AdaptiveLevel`: learn from a cut, store it, and propose the next step."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._bundle import Cut
from plbl._methods.adaptive import curvature, metric, stopping
from plbl._methods.adaptive.proposal import propose
from plbl._methods.adaptive.state import AdaptiveState, blank_state
from plbl._methods.adaptive.storing import store
from plbl._methods.base import Method, News, Report, Setting
from plbl._state import pytree, select, static, when
from plbl._status import RUNNING, Status

# A step is serious when the value falls by this share of what the model predicted.
SERIOUS = 0.05
# Then the step size grows to this multiple of the best one along a parabola, within these factors.
GROWTH, LEAST_GROWTH, MOST_GROWTH = 1.2, 1.1, 10.0
# At a vertex of the model the step size no longer shapes the step, and grows only to this many
# times the least that would reach it.
SLACK = 30.0
# Otherwise it shrinks gently, once the new cut's error passes this share of the prediction.
TOLERATED_ERROR, SHRINK_POWER, MOST_SHRINKAGE = 0.4, 0.25, 0.1
# A new cut that is shifted too far down to cut its own step off can only be answered by this.
FORCED_SHRINKAGE = 0.15
# A cut may pass above a value by this share of the tolerance before that counts as nonconvexity.
ALLOWANCE = 0.25


@pytree
class AdaptiveInfo:
    """What `AdaptiveLevel` found out."""

    nonconvex: Array


@pytree
class AdaptiveLevel(Method):
    """The default method: a bundle method that learns its own step size, curvature and metric.

    It stops on its certificate. `sol.info.nonconvex` says whether the objective was treated as
    nonconvex, in which case that certificate is local.

    Args:
        convex: True promises a convex objective, and a run that disproves it ends
            `ASSUMPTION_VIOLATED`. False asks for a local certificate. None finds out.
        cuts: The size of the buffer. The default follows the number of variables.
    """

    convex: bool | None = static(default=None)

    _fewest_cuts: ClassVar[int] = 2

    def _check(self) -> None:
        super()._check()
        if self.convex not in (True, False, None):
            raise ValueError(f"convex must be True, False or None, not {self.convex!r}.")

    def _init(self, setting: Setting, blank: Cut) -> AdaptiveState:
        cuts = self._buffer_size(blank.point.size)
        return blank_state(setting, blank, cuts, self.convex)

    def _tell(self, setting: Setting, state: AdaptiveState, news: News) -> AdaptiveState:
        cut, tolerance = (
            news.cut,
            stopping.working_tolerance(
                setting, select(news.first, news.cut, state.centre), state.curvature.nonconvex
            ),
        )
        ratio = (state.centre.value - cut.value) / (news.fraction * state.proposal.predicted)
        verdict, lower = stopping.carry_over(setting, state, cut)
        lower |= news.first
        serious = news.first | (ratio > SERIOUS)
        lesson = curvature.compare(
            state.curvature, state.bundle, cut, serious, ALLOWANCE * tolerance
        )
        state = replace(state, curvature=lesson.curvature)
        state = _adapt(state, news, ratio, serious, tolerance)
        state, slot = store(setting.domain, state, cut, lesson)
        state = replace(
            state,
            centre=select(lower, cut, state.centre),
            centre_slot=jnp.where(lower, slot, state.centre_slot),
            verdict=replace(verdict, proved=verdict.proved & ~lesson.violated),
            calls=state.calls + 1,
        )
        state = propose(setting, state, slot)
        if self.convex:
            status = jnp.where(lesson.violated, Status.ASSUMPTION_VIOLATED.value, state.status)
            state = replace(state, status=status)
        return state

    def _resume(self, setting: Setting, state: AdaptiveState) -> AdaptiveState:
        nonconvex = state.curvature.nonconvex
        status = jnp.where(nonconvex & bool(self.convex), Status.ASSUMPTION_VIOLATED.value, RUNNING)
        learned = replace(state.curvature, nonconvex=nonconvex | (self.convex in (False,)))
        idle = jnp.zeros_like(state.idle)
        verdict = replace(state.verdict, proved=jnp.array(False))  # the tolerance may be new
        fresh = replace(state.probing, failures=idle, testing=jnp.array(False))
        return replace(
            state,
            probing=select(state.status == RUNNING, state.probing, fresh),
            status=status.astype(jnp.int32),
            promised=jnp.array(bool(self.convex)),
            idle=idle,
            curvature=learned,
            verdict=verdict,
        )

    def _report(self, setting: Setting, state: AdaptiveState, best: Cut) -> Report:
        multipliers, nonconvex = state.proposal.multipliers, state.curvature.nonconvex
        certificate = stopping.final_certificate(setting, state, best)
        return Report(state.centre, certificate, state.bundle, multipliers, AdaptiveInfo(nonconvex))


def _adapt(
    state: AdaptiveState, news: News, ratio: Array, serious: Array, tolerance: Array
) -> AdaptiveState:
    """Adjust the step size and the metric, or while probing the reach, to how the step fared."""
    cut, centre, step, probing = news.cut, state.centre, state.proposal, state.probing
    move, predicted = cut.point - centre.point, news.fraction * step.predicted
    slope = cut.gradient @ move
    error = jnp.abs(centre.value - cut.value + slope)
    shifted = jnp.maximum(error, stopping.shift(state, tolerance) * (move @ move) / 2)
    growth = jnp.clip(GROWTH / (2 * jnp.maximum(1 - ratio, 0)), LEAST_GROWTH, MOST_GROWTH)
    shrinkage = jnp.clip((TOLERATED_ERROR * predicted / shifted) ** SHRINK_POWER, MOST_SHRINKAGE, 1)
    useless = slope - shifted < -predicted / 2
    shrunk = jnp.where(useless, FORCED_SHRINKAGE * step.step_size, shrinkage * state.step_size)
    grown = jnp.minimum(
        growth * state.step_size, SLACK * (step.scaled @ step.scaled) / step.predicted
    )
    step_size = news.fraction * jnp.where(serious, jnp.maximum(grown, state.step_size), shrunk)

    length = news.fraction * jnp.linalg.norm(step.scaled)
    reach = stopping.next_reach(
        state, cut, length, jnp.where(serious, error, shifted), serious, useless, tolerance
    )
    # A fall past the tolerance shows that the search for a certificate began too early.
    fell = probing.active & serious & (probing.value - cut.value > tolerance)
    step_size = jnp.where(probing.active, state.step_size, step_size)
    step_size = jnp.where(fell, news.fraction * step.step_size, step_size)
    steepness = jnp.linalg.norm(cut.gradient)
    step_size = jnp.where(news.first, 1 / jnp.where(steepness > 0, steepness, 1), step_size)
    state = replace(
        state,
        step_size=step_size,
        probing=replace(
            probing,
            active=probing.active & ~fell,
            reach=reach,
            failures=jnp.where(serious & ~probing.testing, probing.failures, probing.failures + 1),
        ),
    )
    return state if state.metric is None else _learn_metric(state, news, probing.active)


def _learn_metric(state: AdaptiveState, news: News, frozen: Array) -> AdaptiveState:
    step, centre, cut = state.proposal, state.centre, news.cut
    move, change = cut.point - centre.point, cut.gradient - centre.gradient

    def adopt(state: AdaptiveState, factor: Array, scale: Array) -> AdaptiveState:
        warm = replace(state.proposal.warm, stale=jnp.array(True))
        return replace(
            state,
            metric=factor,
            updates=state.updates + 1,
            step_size=scale * state.step_size,
            proposal=replace(state.proposal, warm=warm),
        )

    def learn(state: AdaptiveState) -> AdaptiveState:
        assert state.metric is not None
        scaled = news.fraction * step.scaled
        return adopt(
            state, *metric.update(state.metric, scaled, change, step.step_size, state.updates)
        )

    def find_units(state: AdaptiveState) -> AdaptiveState:
        stretches, unlike = metric.units(state.bundle.columns.gradient)
        scale = (centre.gradient @ centre.gradient) / jnp.sum((stretches * centre.gradient) ** 2)
        factor = jnp.eye(stretches.size, dtype=stretches.dtype) * stretches[None, :]
        return when(unlike & (scale > 0), lambda state: adopt(state, factor, scale), state)

    size = (jnp.abs(cut.gradient) + jnp.abs(centre.gradient)) @ jnp.abs(move)
    curved = change @ move > curvature.NOISE_ROUNDINGS * jnp.finfo(size.dtype).eps * size
    due = (state.updates > 0) | (state.calls > metric.EUCLIDEAN_CALLS)
    state = when(curved & due & ~frozen, learn, state)
    return when((state.calls == metric.UNITS_CALL) & ~frozen, find_units, state)
