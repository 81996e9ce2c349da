"""A scale for each variable, from the secants of an epoch of steps.

BFGS learns one direction per call, so among many variables it would take as many calls to make up
for their units. Each secant says a little about all of them at once.
"""

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree
from plbl._methods.adaptive import constants as c


@pytree
class Secants:
    """Sums over the steps, entry by entry, of products of the move and the change in gradient."""

    scales: Array  # the metric's diagonal when the epoch began
    moves: Array
    changes: Array
    products: Array
    slopes: Array  # and of a root of the gradients, each of length one in those scales

    @classmethod
    def none(cls, scales: Array) -> "Secants":
        zeros = jnp.zeros_like(scales)
        return cls(scales, zeros, zeros, zeros, zeros)

    def plus(self, move: Array, change: Array, gradient: Array) -> "Secants":
        slopes = (self.scales * gradient) ** 2
        weight = jnp.where(move @ change > 0, 1 / (move @ change), 0)
        return Secants(
            self.scales,
            self.moves + weight * move**2,
            self.changes + weight * change**2,
            self.products + weight * move * change,
            self.slopes + jnp.nan_to_num(slopes / slopes.sum()) ** (c.PERSISTENT / 2),
        )


def rescaled(secants: Secants) -> tuple[Array, Array]:
    """Better scales, and whether they differ by more than chance would make them.

    Where a variable's slope follows its own move, their ratio is its curvature. Where it follows
    the others', as across a kink, the size of its changes is the measure.
    """
    scales = secants.scales
    moves, changes = secants.moves / scales**2, secants.changes * scales**2
    own = jnp.where(moves * changes > 0, secants.products**2 / (moves * changes), 0)
    ratios = deviations(jnp.where(moves > 0, changes / moves, 0))
    excess = own * ratios / 4 + (1 - own) * deviations(changes) / 2
    # A slope that has not changed may only not have met its kink yet. So its size must agree.
    most = jnp.log(c.MOST_CHANGE)
    limit = jnp.clip(deviations(secants.slopes) / c.PERSISTENT, -most, most)
    excess = jnp.clip(excess, jnp.minimum(limit, 0), jnp.maximum(limit, 0))
    # The mean of an epoch's calls varies by chance far less than a single call does.
    evidence = c.EUCLIDEAN_CALLS * jnp.mean(excess**2) / c.UNLIKE**2
    scales = scales * jnp.exp(-excess * evidence / (1 + evidence))
    return scales / jnp.sqrt(jnp.mean(scales**2)), evidence > 1


def deviations(sizes: Array) -> Array:
    """The logarithms of `sizes` less their mean. Zeros are left out, and get zero."""
    known = sizes > 0
    logs = jnp.log(jnp.where(known, sizes, 1))
    return jnp.where(known, logs - logs.sum() / known.sum(dtype=logs.dtype), 0)
