"""How the step size, the metric and the probes' reach follow from the last step's outcome."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import linearising, metric, penalty
from plbl._methods.adaptive.curvature import lowered
from plbl._methods.adaptive.master import Master
from plbl._methods.adaptive.metric import Metric
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.tolerance import Tolerances
from plbl._methods.base import Observation


def adapt(
    state: AdaptiveState,
    observed: Observation,
    ratio: Array,
    serious: Array,
    fell: Array,
    limits: Tolerances,
) -> AdaptiveState:
    """Adjust the step size, or while probing the reach, to how the step fared.

    Unless convexity is known, a probe is to stay near the centre.
    """
    cut, centre, step = observed.cut, state.centre, state.proposal
    move, predicted = cut.point - centre.point, observed.fraction * step.predicted
    slope = cut.gradient @ move
    error, leeway = centre.value - cut.value + slope, limits.leeway
    spread = jnp.sum((move / state.metric.units) ** 2) / 2
    shift = state.concavity(cut) + state.curvature.least_shift(state.step_size)
    shifted = lowered(error, shift * spread, leeway)
    useless = slope - shifted < -predicted / 2
    error, shifted = jnp.maximum(lowered(error, 0, leeway), 0), jnp.maximum(shifted, 0)
    growth = jnp.clip(c.GROWTH / (2 * jnp.maximum(1 - ratio, 0)), c.LEAST_GROWTH, c.MOST_CHANGE)
    shrinkage = jnp.sqrt(jnp.sqrt(c.TOLERATED_ERROR * predicted / shifted))
    shrunk = jnp.where(
        useless,
        c.FORCED_SHRINKAGE * step.step_size,
        jnp.clip(shrinkage, 1 / c.MOST_CHANGE, 1) * state.step_size,
    )
    if state.penalty is not None and cut.relations is not None:  # no cut will answer this part
        unseen = jnp.where(linearising.linearised(state), cut.relations.violations, 0)
        parabola = jnp.clip(1 / (2 - 2 * ratio), 1 / c.MOST_CHANGE, 1) * state.step_size
        # The fall that comes of restoring the centre's violation says nothing of the step size.
        restored = state.penalty.weights @ jnp.where(
            linearising.linearised(state), penalty.parts_of(state)[1].violations, 0
        )
        own = jnp.maximum(predicted - restored, step.scaled @ step.scaled / step.step_size)
        growth = c.GROWTH * jnp.minimum(own / predicted, 1) / (2 * jnp.maximum(1 - ratio, 0))
        growth = jnp.fmin(jnp.maximum(growth, c.LEAST_GROWTH), c.MOST_CHANGE)
        blind = 2 * state.penalty.weights @ unseen > predicted
        shrunk = jnp.where(blind, jnp.minimum(shrunk, parabola), shrunk)
        shrunk = jnp.where(state.correcting, state.step_size, shrunk)
    grown = jnp.minimum(
        growth * state.step_size, c.SLACK * (step.scaled @ step.scaled) / step.predicted
    )
    step_size = observed.fraction * jnp.where(serious, jnp.maximum(grown, state.step_size), shrunk)

    # The reach is that at which a probe has the error aimed at, if errors grow as its square.
    factor = jnp.sqrt(c.WORTHWHILE * state.tolerance / jnp.where(serious, error, shifted))
    factor = jnp.clip(factor, 1 / c.MOST_CHANGE, c.MOST_CHANGE)
    factor = jnp.where(
        useless & ~serious & (shifted > c.WORTHWHILE**2 * state.tolerance),
        jnp.minimum(factor, c.FORCED_SHRINKAGE),
        factor,
    )
    rise = cut.value - centre.value
    confined = ~state.convex & (rise > 0)
    factor = jnp.where(confined, jnp.minimum(factor, c.NEAR * limits.nominal / (2 * rise)), factor)
    reach = factor * observed.fraction * jnp.linalg.norm(step.scaled)
    # A probe's step size is far too large for a descent, which goes on from the one that fell.
    step_size = jnp.where(state.probing | observed.first, state.step_size, step_size)
    step_size = jnp.where(fell, observed.fraction * step.step_size, step_size)
    resumed = state.off_model & (fell | ~state.on_ray)
    return replace(
        state,
        step_size=jnp.where(resumed, state.search.step_size, step_size),
        search=replace(state.search, reach=jnp.where(state.on_ray, state.search.reach, reach)),
    )


def learn_metric(
    state: AdaptiveState, observed: Observation, change: Array, allowed: Array
) -> AdaptiveState:
    """Update the metric, and all that is measured in it, from the step's `change` in gradient."""
    step, centre, cut, live = state.proposal, state.centre, observed.cut, state.live
    move = cut.point - centre.point
    if state.boundary is not None:  # a curved shape bends the Lagrangian, as curved pieces do
        change += state.boundary.turning
    # A proof across many kinks is slow unless the metric keeps their gradients evenly spread.
    boldness = metric.boldness(move.size)
    teaching = state.within(Phase.DESCEND) | (state.within(Phase.PROVE) & (boldness > 1))
    most = jnp.where(state.probing, jnp.asarray(boldness**0.5, move.dtype), c.STIFFEST * boldness)
    # Null steps should lower the prediction. Where gradients are spikes, updates raise it instead.
    runaway = (cut.value > centre.value) & (step.predicted > 2 * state.sizes.promise)
    runaway &= ~state.probing

    def learn(carry: tuple[Metric, Master, Array]) -> tuple[Metric, Master, Array]:
        scaled = observed.fraction * step.scaled
        learned, update = metric.update(
            carry[0], scaled, change, cut.gradient, step.step_size, state.updates, most
        )
        master = carry[1].transform(live, scaled, update.row, 1 / jnp.sqrt(update.scale))
        warm = replace(master.warm, stale=master.warm.stale | update.restarted)
        scale = update.scale
        if boldness > 1:
            scale /= jnp.where(runaway & ~update.restarted, _lengthening(scaled, update) ** 2, 1)
        return learned, replace(master, warm=warm), scale

    size = (jnp.abs(cut.gradient) + jnp.abs(centre.gradient)) @ jnp.abs(move)
    curved = change @ move > c.NOISE_ROUNDINGS * jnp.finfo(size.dtype).eps * size
    # Relations need the curvature of their Lagrangian at once, as no bent cut supplies it.
    first = c.EUCLIDEAN_CALLS if state.penalty is None else 0
    learning = allowed & curved & teaching & ~state.correcting & (state.calls > first)
    learned, master, scale = when(
        learning, learn, (state.metric, state.master, jnp.ones_like(size))
    )
    search = state.search
    return replace(
        state,
        metric=learned,
        master=master,
        updates=state.updates + learning.astype(jnp.int32),
        step_size=scale * state.step_size,
        search=replace(
            search, step_size=scale * search.step_size, reach=jnp.sqrt(scale) * search.reach
        ),
    )


def _lengthening(scaled: Array, update: metric.Update) -> Array:
    """By what factor `update` raises the fall that the last step's weights promise, if it does."""
    squared = scaled @ scaled
    return jnp.maximum(jnp.sum((scaled + squared * update.row) ** 2) / squared, 1)
