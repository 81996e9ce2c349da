"""The default method."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from plbl import _feasible, _qp
from plbl._aggregate import aggregate_at, certificate
from plbl._bundle import Bundle, Cut
from plbl._methods.base import Method, News, Report, Setting
from plbl._state import pytree, static
from plbl._status import RUNNING, Status


@pytree
class AdaptiveState:
    trial: Array
    status: Array
    gap: Array
    bundle: Bundle
    centre: Cut
    warm: _qp.Warm
    multipliers: Array
    step_size: Array
    lift: Array
    predicted: Array
    calls: Array


@pytree
class AdaptiveLevel(Method):
    convex: bool | None = static(default=None)

    _fewest_cuts: ClassVar[int] = 2

    def _init(self, setting: Setting, blank: Cut) -> AdaptiveState:
        cuts = self._buffer_size(blank.point.size)
        warm = _feasible.cold(setting.domain, cuts, lifted=True)
        one = jnp.ones_like(blank.value)
        return AdaptiveState(
            blank.point,
            jnp.int32(RUNNING),
            one * jnp.inf,
            Bundle.empty(cuts, blank),
            blank,
            warm,
            warm.multipliers,
            one,
            one,
            one,
            jnp.int32(0),
        )

    def _tell(self, setting: Setting, state: AdaptiveState, news: News) -> AdaptiveState:
        cut, bundle, warm = news.cut, state.bundle, state.warm
        length = jnp.linalg.norm(cut.gradient)
        ratio = (state.centre.value - cut.value) / state.predicted
        error = state.centre.value - cut.value - cut.gradient @ (state.centre.point - cut.point)
        guess = 0.5 / jnp.maximum(1 - ratio, 0.05)
        factor = jnp.where(
            ratio > 0.5, guess, jnp.where(error > 10 * state.predicted, jnp.clip(guess, 0.2, 1), 1)
        )
        step_size = jnp.where(
            news.first,
            1 / jnp.where(length > 0, length, 1),
            state.step_size * factor * news.fraction,
        )
        centre = news.best
        bundle = bundle.touch(state.multipliers[: bundle.size] > 0, state.calls)
        slot = jnp.argmin(bundle.stamps).astype(jnp.int32)
        bundle, warm = bundle.put(slot, cut, state.calls), _qp.release(warm, slot)
        rescale = (length > 0) & (news.first | (length < state.lift / 100))
        lift = jnp.where(rescale, length, state.lift)
        warm = replace(warm, stale=warm.stale | rescale)
        errors = jnp.abs(bundle.errors(centre.point, centre.value))
        tolerance = setting.tolerance(centre.value)
        radius = jnp.maximum(1, jnp.linalg.norm(centre.point))

        def propose(carry: tuple[AdaptiveState, Array]) -> tuple[AdaptiveState, Array]:
            state, tries = carry
            step_size = jnp.where(tries > 0, 10 * state.step_size, state.step_size)
            step = _feasible.proximal(
                setting.domain,
                centre.point,
                bundle.cuts.gradient,
                errors,
                step_size,
                lift,
                state.warm,
                slot,
            )
            predicted = jnp.min(errors - bundle.cuts.gradient @ step.move)
            gap = aggregate_at(setting.domain, bundle, centre, step.multipliers, radius).gap(radius)
            status = jnp.where(
                gap <= tolerance,
                Status.CONVERGED.value,
                jnp.where(tries > 20, Status.STALLED.value, state.status),
            )
            return replace(
                state,
                trial=centre.point + step.move,
                status=status,
                gap=gap,
                warm=step.warm,
                multipliers=step.multipliers,
                step_size=step_size,
                predicted=predicted,
            ), tries + 1

        state = replace(
            state,
            bundle=bundle,
            centre=centre,
            warm=warm,
            step_size=step_size,
            lift=lift,
            calls=state.calls + 1,
            predicted=0 * state.predicted,
        )
        return lax.while_loop(
            lambda c: (c[0].status == RUNNING) & (c[0].predicted <= tolerance / 2),
            propose,
            (state, jnp.int32(0)),
        )[0]

    def _report(self, setting: Setting, state: AdaptiveState, best: Cut) -> Report:
        radius = jnp.maximum(1, jnp.linalg.norm(best.point))
        gap = aggregate_at(setting.domain, state.bundle, best, state.multipliers, radius).gap(
            radius
        )
        proof = certificate(state.bundle, best, state.multipliers, radius, gap, jnp.array(True))
        return Report(best, proof, state.bundle, state.multipliers, None)
