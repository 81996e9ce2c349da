"""What pairs of cuts reveal about curvature: how far each may be bent up, or must be shifted down.

Bends and shifts only shape the steps. Certificates are made of the cuts as the oracle gave them.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Bundle, Cut
from plbl._jax.pytrees import assign, first, pytree, take
from plbl._methods.adaptive import constants as c


@pytree
class Curvature:
    bounds: Array  # the most that each cut can be bent and stay below the values seen
    bends: Array  # the part of that which its secant confirms
    concavity: Array  # the steepest negative curvature seen lately; for a sum, in each term
    nonconvex: Array
    flat: Array  # two points have had one gradient, so some piece is linear

    def shifts(self, step_size: Array, bundle: Bundle) -> Array:
        """A cut is held at least `shift * distance^2 / 2` below the centre's value."""
        return bundle.spread(self.concavity) + self.least_shift(step_size * bundle.count)

    def least_shift(self, step_size: Array) -> Array:
        curved = jnp.where(self.flat.any(), 0, c.SHIFT_CURVED / step_size)
        return jnp.where(self.nonconvex, c.SHIFT_NONCONVEX / step_size, curved)

    def put(self, slot: Array, bound: Array | float, bend: Array | float) -> "Curvature":
        bounds, bends = assign(self.bounds, slot, bound), assign(self.bends, slot, bend)
        return replace(self, bounds=bounds, bends=bends)


def lowered(errors: Array, least: Array | float, leeway: Array | float) -> Array:
    """The errors of cuts once any that pass above the centre are mirrored, and shifted by `least`.

    The centre's true value may be higher by the `leeway`, so an error may stay negative.
    """
    return jnp.maximum(jnp.abs(errors + leeway), least) - leeway


def unknown(cuts: int, like: Array, nonconvex: bool) -> Curvature:
    zeros = jnp.zeros(cuts, like.dtype)
    return Curvature(zeros, zeros, jnp.zeros_like(like), jnp.array(nonconvex), like != 0)


def compare(
    old: Curvature,
    bundle: Bundle,
    slot: Array,
    cut: Cut,
    units: Array,
    moved: Array,
    allowance: Array,
) -> tuple[Curvature, Array]:
    """Compare `cut`, which is in `slot`, with the others. Also says if some cut is above a value.

    Errors above `-allowance` count as the oracle's noise.
    """
    eps = jnp.finfo(cut.value.dtype).eps

    def terms(
        slope: Array, place: Array, gradient: Array, point: Array, units: Array, inverse: Array
    ) -> list[Array]:
        step, change = point - place, gradient - slope
        size = (jnp.abs(gradient) + jnp.abs(slope)) * (jnp.abs(point) + jnp.abs(place))
        return [(step * inverse) ** 2, step * change, (change * units) ** 2, slope * step, size]

    operands = bundle.points, cut.gradient, cut.point, units, 1 / units
    squared, along, changed, rises, sizes = bundle.gradients.sums(terms, operands, bundle.filled)
    noise = c.NOISE_ROUNDINGS * eps * (sizes + jnp.abs(cut.value) + jnp.abs(bundle.values))
    # Their errors at the new point, and its errors at theirs.
    theirs = cut.value - bundle.values - rises
    ours = along - theirs
    comparable = bundle.filled & (squared > 0)

    def bound(errors: Array) -> Array:
        return jnp.where(comparable, 2 * (errors + noise) / squared, jnp.inf)

    def bend(bound: Array, squared: Array, along: Array, changed: Array) -> Array:
        miss = (changed - 2 * bound * along + bound**2 * squared) / (c.ROUNDNESS**2 * changed)
        return jnp.where((bound > 0) & (miss < 1), bound * jnp.minimum(1 - miss, 1), 0)

    their_bounds, our_bounds = bound(theirs), bound(ours)
    tighter, tightest = their_bounds < old.bounds, first(-our_bounds)
    # A merged cut never touched the function, so its value says nothing of the new cut.
    lowest = jnp.where(bundle.merged, theirs, jnp.minimum(theirs, ours))
    concavity = -bound(lowest + allowance).min()
    same_slope = comparable & (
        changed <= (c.NOISE_ROUNDINGS * eps) ** 2 * jnp.sum((units * cut.gradient) ** 2)
    )
    learned = Curvature(
        bounds=jnp.where(tighter, their_bounds, old.bounds),
        bends=jnp.where(tighter, bend(their_bounds, squared, along, changed), old.bends),
        concavity=jnp.maximum(jnp.where(moved, c.FORGETTING, 1) * old.concavity, concavity),
        nonconvex=old.nonconvex | (concavity > 0),
        flat=old.flat | same_slope.any(),
    )
    own = [take(column, tightest) for column in (our_bounds, squared, along, changed)]
    return learned.put(slot, own[0], bend(*own)), concavity > 0
