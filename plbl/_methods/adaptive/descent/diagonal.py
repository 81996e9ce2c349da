"""A scale for each variable, from the secants of an epoch of steps.

BFGS learns one direction per call, so among many variables it would take as many calls to make up
for their units. Each secant says a little about all of them at once.
"""

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.numerics import deviations

# The updates in the first epoch. Each later one is as long as all before it.
FIRST_EPOCH = 16
# Slopes are averaged by this root, so that a unit shows, which is there at every call, and a spike
# in one call does not.
SLOPE_ROOT = 0.25
# One epoch changes a scale by at most this factor.
MOST_RESCALING = 10.0
# The logarithms of one random gradient's entries spread by less than this.
CHANCE_SPREAD = 1.5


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
            self.slopes + jnp.nan_to_num(slopes / slopes.sum()) ** (SLOPE_ROOT / 2),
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
    most = jnp.log(MOST_RESCALING)
    limit = jnp.clip(deviations(secants.slopes) / SLOPE_ROOT, -most, most)
    excess = jnp.clip(excess, jnp.minimum(limit, 0), jnp.maximum(limit, 0))
    # The mean of an epoch's calls varies by chance far less than a single call does.
    evidence = FIRST_EPOCH * jnp.mean(excess**2) / CHANCE_SPREAD**2
    scales = scales * jnp.exp(-excess * evidence / (1 + evidence))
    return scales / jnp.sqrt(jnp.mean(scales**2)), evidence > 1
