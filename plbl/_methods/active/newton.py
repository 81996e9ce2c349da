"""The damping of Newton's steps, for a smooth part that is no quadratic."""

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import SOLVE_ROUNDINGS
from plbl._methods.active.pivots import End, Pivoting, scaled
from plbl._methods.active.rounds import Aim, Round
from plbl._methods.base import Observation
from plbl._program.kinks import Hessian

# It falls after a step that kept this share of its promise: by a factor in this range, and the more
# the less it had to do with the step.
GOOD_RATIO, LEAST_RELIEF, MOST_RELIEF = 0.6, 3.0, 1e3
# It rises by this factor where it was too small to tell from the rounding.
RAY_RAISE = 100.0
# After a step that failed it rises by at least the first, and shortens the step by the second.
LEAST_RAISE, MOST_SHORTENING = 4.0, 10.0


def damped(
    metric: Hessian, old: Round, pivoting: Pivoting, promise: Array, observed: Observation
) -> tuple[Array, Array]:
    """Whether the step of the `old` round is accepted, and the damping for the next."""
    value, weights, share = observed.cut.value, metric.weights, observed.fraction
    fall, promise = old.centre.value - value, share * promise
    judged, noise = ~observed.first & old.aims_at(Aim.OBJECTIVE), SOLVE_ROUNDINGS * old.rounding
    accepted = ~judged | (fall >= jnp.where(promise > noise, 0, -noise))
    # The curvature that the model missed.
    missed = 2 * jnp.minimum(promise - fall, MOST_SHORTENING * promise)
    squared = weights @ (share * pivoting.image) ** 2
    missed /= squared
    relief = jnp.fmin(jnp.fmax(promise / (old.damping * squared), LEAST_RELIEF), MOST_RELIEF)
    relief = jnp.where(promise > noise, relief, MOST_RELIEF)
    raised = jnp.fmax(LEAST_RAISE * old.damping, jnp.where(missed < jnp.inf, missed, 0))
    lowered = jnp.maximum(old.damping / relief, jnp.finfo(fall.dtype).tiny ** 0.9)
    damping = jnp.where(fall + noise >= GOOD_RATIO * promise, lowered, old.damping)
    damping = jnp.where(accepted, damping, raised)
    damping = jnp.where(pivoting.end == End.RAY.value, RAY_RAISE * old.damping, damping)

    # At first, a step on the damping alone would take away about all of the value.
    mass = observed.local.smooth.mass
    diagonal = metric.diagonal(crossed=False)[: mass.size]
    first = jnp.where(diagonal > 0, mass**2 / diagonal, 0).max() / jnp.abs(value)
    first = jnp.where((first > 0) & (first < jnp.inf), first, 1)
    return accepted, jnp.where(observed.first, first, jnp.where(judged, damping, old.damping))


def moves_curved_part(metric: Hessian, units: Array, direction: Array) -> Array:
    """Whether it does, so that the model says nothing of a ray along `direction`."""
    extent = scaled(jnp.abs(direction), units).max()
    noise = SOLVE_ROUNDINGS * jnp.finfo(extent.dtype).eps * extent * abs(metric.root).at(units)
    return (metric.weights * jnp.abs(metric.root.at(direction)) > noise).any()
