"""Noticing that a run is stuck, and starting again with less of what it has learned."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import CANCELLED
from plbl._core.feasible import Domain
from plbl._jax.pytrees import when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import units
from plbl._methods.adaptive.diagonal import deviations
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState, Progress


def track(state: AdaptiveState) -> Progress:
    """The progress after a call, which has already had its chance to move the centre."""
    old, value, restarting = state.progress, state.centre.value, state.within(Phase.RESTART)
    moved = state.jumping | (value < old.value - state.tolerance / c.EASING)
    anew = moved | restarting | (state.gap < (1 - c.SERIOUS) * old.gap)
    auditing = state.within(Phase.AUDIT) & (state.search.audits < state.bundle.shared)
    restarts = jnp.where(value < old.restart_value - state.tolerance, 0, old.restarts)
    return Progress(
        idle=jnp.where(anew | auditing, 0, old.idle + 1),
        value=jnp.where(moved, value, old.value),
        gap=jnp.where(anew, state.gap, old.gap),
        restarts=restarts + restarting.astype(jnp.int32),
        restart_value=jnp.where(restarting, value, old.restart_value),
    )


def idle(state: AdaptiveState) -> Array:
    return state.progress.idle > c.IDLE_CALLS + state.bundle.shared


def spent(state: AdaptiveState) -> Array:
    """Whether the gradients cancel so well in the metric that a probe would follow rounding.

    Another metric may show a slope that this one hides. After that, rounding is worth following.
    """
    step = state.proposal
    roundings = jnp.where(state.progress.restarts == 0, 2 * CANCELLED, 1 / CANCELLED**2)
    noise = roundings * jnp.finfo(step.steepness.dtype).eps * step.steepness * step.step_size
    return state.probing & (jnp.linalg.norm(step.scaled) <= noise)


def exhausted(state: AdaptiveState) -> Array:
    """Whether a new metric and then new cuts have both failed, or two retreats have."""
    return jnp.maximum(state.progress.restarts, state.kicks.retreats) >= 2


def renew(domain: Domain, state: AdaptiveState, steepest: Array, wanted: Array) -> AdaptiveState:
    """Forget what the phase, or a change of units, calls for, and the metric if that is `wanted`.

    `steepest` is the last call's.
    """
    restarting = state.within(Phase.RESTART)
    # Near an answer the slopes tell which variables have converged, and no longer their units.
    descending = (state.within(Phase.DESCEND) | restarting) & (state.kicks.call == 0)
    rescaling = descending & units.unlike(domain, state, steepest)

    def forget(state: AdaptiveState) -> AdaptiveState:
        # A restart levels the gradients that failed to cancel.
        shares = state.metric.units * (state.proposal.mass + state.proposal.held)
        level = jnp.exp(-deviations(shares))
        state = _with_diagonal(state, jnp.where(restarting & ~rescaling, level, 1))
        state = when(rescaling, lambda state: units.rescale(domain, state, steepest), state)
        dropped = state.jumping | (restarting & exhausted(state))
        kept = ~dropped | state.essential
        steepness = jnp.sum(state.metric.slopes(state.centre.gradient) ** 2)
        cautious = c.EASING * state.tolerance / steepness
        warm = replace(state.master.warm, stale=jnp.array(True))
        # Rounding can pass for concavity, and the next call measures it again.
        concavity = jnp.where(restarting, 0, state.curvature.concavity)
        return replace(
            state,
            curvature=replace(state.curvature, concavity=concavity),
            bundle=replace(state.bundle, stamps=jnp.where(kept, state.bundle.stamps, -1)),
            master=replace(state.master, warm=warm),
            step_size=jnp.where(restarting & (cautious < jnp.inf), cautious, state.step_size),
        )

    return when(restarting | state.jumping | rescaling | wanted, forget, state)


def _with_diagonal(state: AdaptiveState, stretches: Array) -> AdaptiveState:
    """Replace the learned metric, and keep the fall that the centre's cut promises."""
    slopes = state.metric.free * state.metric.units * state.centre.gradient
    before = jnp.sum(state.metric.slopes(state.centre.gradient) ** 2)
    scale, metric = before / jnp.sum((stretches * slopes) ** 2), state.metric.reset(stretches)
    return replace(
        state,
        metric=metric,
        updates=(stretches != 1).any().astype(jnp.int32),
        step_size=state.step_size * jnp.where((scale > 0) & (scale < jnp.inf), scale, 1),
    )
