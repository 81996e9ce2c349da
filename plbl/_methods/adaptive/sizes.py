"""The scales of a problem, as far as the calls so far reveal them."""

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import penalty
from plbl._methods.adaptive.state import AdaptiveState, Sizes
from plbl._methods.base import Observation


def slopes_of(state: AdaptiveState, observed: Observation) -> Array:
    """The sizes of the slopes that a call has met, variable by variable."""
    if state.penalty is None or observed.terms is None:
        return jnp.abs(observed.cut.gradient)
    return penalty.even_slopes(state, observed.cut, observed.terms)


def opening(cut: Cut, slopes: Array, step: Array) -> Sizes:
    """What the start and the first `step` suggest."""
    size = jnp.abs(cut.value)
    return Sizes(slopes, slopes, jnp.abs(step), cut.point, size, size, jnp.zeros_like(size))


def observe(
    domain: Domain,
    state: AdaptiveState,
    cut: Cut,
    slopes: Array,
    lower: Array,
    tolerance: Array,
    leeway: Array | float,
) -> Sizes:
    """Take in `cut`, which is about to become the centre if it is `lower`.

    Noise within the `leeway` has been allowed for.
    """
    old, centre = state.sizes, state.centre
    move, rise = cut.point - centre.point, cut.value - centre.value
    # Slopes from where the function was far higher say little about it here.
    least = c.DISPARITY * state.tolerance
    decay = jnp.fmin((jnp.abs(cut.value) + least) / (jnp.abs(centre.value) + least), 1)
    decay = jnp.where(lower, decay, 1)
    # A function that grows as a power p along an overshoot has p times its rise as its slope there.
    predicted = state.proposal.predicted
    usual = jnp.minimum(predicted, jnp.abs(centre.value) + old.start_value)
    power = 1 - jnp.clip(rise / (cut.gradient @ move), 0, 1)
    discount = when(rise > usual, lambda _: (usual / rise) ** power, jnp.ones_like(rise))
    explained = (old.steepest + jnp.abs(centre.gradient) + jnp.abs(cut.gradient)) @ jnp.abs(move)
    # Where the gradient has not changed, a small miss is rounding inside the objective.
    miss = jnp.abs(rise - cut.gradient @ move)
    straight = c.MOST_CHANGE * jnp.abs(cut.gradient - centre.gradient) @ jnp.abs(move) < miss
    hidden = jnp.where(straight & ((miss < tolerance) | (rise == 0)), miss, 0)
    noise = jnp.maximum(hidden, jnp.abs(rise) - c.MOST_CHANGE * explained) - leeway
    steepest = jnp.maximum(decay * old.steepest, discount * slopes)
    if state.boundary is not None:  # a variable that a curved shape hems in needs no longer unit
        hemmed = (state.calls <= c.EUCLIDEAN_CALLS) & (state.boundary.turning != 0).any()
        steepest = jnp.maximum(steepest, jnp.where(hemmed, state.proposal.held, 0))
    if state.boundary is not None or not domain.has_own_rows:  # or see `units.through_rows`
        steepest = jnp.where(steepest > 0, steepest, state.proposal.held)
    return Sizes(
        slopes=jnp.maximum(decay * old.slopes, jnp.where(lower, slopes, 0)),
        steepest=steepest,
        travel=jnp.maximum(old.travel, jnp.where(lower, jnp.abs(move), 0)),
        start=old.start,
        promise=jnp.where(-rise > c.SERIOUS * predicted, predicted, old.promise),
        start_value=old.start_value,
        noise=decay * jnp.maximum(old.noise, noise),
    )


def rounding(state: AdaptiveState) -> Array:
    """The rounding error of a cut near the centre."""
    slopes = jnp.fmax(jnp.abs(state.centre.gradient), state.proposal.mass)
    if state.penalty is not None:
        slopes = jnp.fmax(slopes, state.foothold.gradient)
    values = state.centre.value
    if state.levels is not None:
        parts = state.pool.parts
        values = jnp.append(state.levels[:parts], jnp.maximum(state.levels[parts:], 0))
    return _rounding(state, values, slopes)


def own_rounding(state: AdaptiveState) -> Array:
    """That of the objective alone, which no weight of a relation inflates."""
    assert state.levels is not None
    slopes = jnp.abs(penalty.objective_gradient(state))
    return _rounding(state, state.levels[: state.pool.parts], slopes)


def _rounding(state: AdaptiveState, values: Array, slopes: Array) -> Array:
    size = 2 * jnp.abs(values).sum() + slopes @ jnp.abs(state.centre.point)
    return ROUNDINGS * jnp.finfo(size.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)


def height(state: AdaptiveState) -> Array:
    """A guess at how much the objective varies: its size, or if that is small, the start's."""
    return jnp.maximum(jnp.abs(state.centre.value), jnp.minimum(state.sizes.start_value, 1))


def length(state: AdaptiveState) -> Array:
    """A guess at the distance over which it does so: a variable's size, if the steps agree."""
    travel, position = (
        jnp.sqrt(jnp.mean((vector / state.metric.units) ** 2))
        for vector in (state.sizes.travel, state.centre.point)
    )
    return jnp.clip(position, travel / c.MARGIN, travel * c.MARGIN)


def smooth(state: AdaptiveState) -> Array:
    """Whether the slopes that cancel at the centre are too gentle to be those of a kink."""
    opposed = jnp.maximum(state.proposal.mass - state.proposal.held, 0)
    return c.MARGIN * length(state) * jnp.linalg.norm(state.metric.units * opposed) < height(state)


def unmoved(state: AdaptiveState) -> Array:
    """Whether a variable is where it began, as few are by chance."""
    travel = jnp.abs(state.centre.point - state.sizes.start) / state.metric.units
    return c.RAY * travel.size * travel.min() < travel.mean()


def period(state: AdaptiveState) -> float:
    """The calls in which a healthy descent gains a digit or more."""
    return c.PERIOD + 2 * state.trial.size


def slowness(state: AdaptiveState) -> Array:
    """How many times its error a proof may leave unproved, going by how long the run has been."""
    return (state.calls.astype(state.trial.dtype) / period(state)) ** 2
