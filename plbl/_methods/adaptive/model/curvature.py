"""What pairs of cuts reveal about curvature.

A cut at `y` whose error at `z` is `e` can be given a curvature of at most `2e / |z - y|^2`. If that
is negative, `f` is nonconvex, and cuts are shifted down by it. Both only shape the steps:
certificates are made of the cuts as the oracle gave them.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Bundle
from plbl._jax.pytrees import assign, first, pytree, take
from plbl._methods.adaptive.common.messages import Call
from plbl._methods.adaptive.common.numerics import noise

# A cut gets a curvature only if the secant that bounds it is this close to that of a sphere.
ROUNDNESS = 0.3
# The concavity may belong to a region left behind, so it decays by this at each serious step.
CONCAVITY_DECAY = 0.5
# The least downshift, in units of the proximal term. A trace of it keeps far cuts of a curved
# function from hiding its nonconvexity; a polyhedral function needs none.
SHIFT_CURVED, SHIFT_NONCONVEX = 0.003, 0.2


@pytree
class Pairs:
    """Each stored cut beside a new one of the same function."""

    squared: Array  # the distance between their points
    along: Array  # the change in gradient, times the step between those
    unlike: Array  # the caller's measure of that change
    theirs: Array  # the stored cut's error at the new point
    rounding: Array

    @classmethod
    def of(
        cls, bundle: Bundle, point: Array, value: Array, gradient: Any, units: Array, unlike: Any
    ) -> "Pairs":
        """`unlike(change, old, units)` is summed over the entries of the gradients."""

        def terms(
            old: Array, place: Array, new: Array, point: Array, *scales: Array
        ) -> list[Array]:
            step, change = point - place, new - old
            size = (jnp.abs(new) + jnp.abs(old)) * (jnp.abs(point) + jnp.abs(place))
            measure = unlike(change, old, scales[0])
            return [(step * scales[1]) ** 2, step * change, measure, old * step, size]

        operands = bundle.points, gradient, point, units, 1 / units
        *secant, rises, sizes = bundle.gradients.sums(terms, operands, bundle.filled)
        rounding = noise(sizes) * (sizes + jnp.abs(value) + jnp.abs(bundle.values))
        return cls(*secant, theirs=value - bundle.values - rises, rounding=rounding)  # type: ignore[misc]

    @property
    def ours(self) -> Array:
        """The new cut's error at the stored point."""
        return self.along - self.theirs

    def concavities(self, bundle: Bundle, allowance: Array) -> Array:
        """A merged cut never touched the function, so its value says nothing of the new cut."""
        lowest = jnp.where(bundle.merged, self.theirs, jnp.minimum(self.theirs, self.ours))
        found = -2 * (lowest + allowance + self.rounding) / self.squared
        return jnp.where(bundle.filled & (self.squared > 0), found, 0)


@pytree
class Curvature:
    bounds: Array  # the most that each cut can have and stay below the values seen
    confirmed: Array  # the part of that which its secant confirms
    concavity: Array  # the steepest negative curvature seen lately; for a sum, in each term
    nonconvex: Array
    linear: Array  # two points have had one gradient, so some piece is linear; likewise

    @classmethod
    def unknown(cls, cuts: int, like: Array, nonconvex: bool) -> "Curvature":
        zeros = jnp.zeros(cuts, like.dtype)
        return cls(zeros, zeros, jnp.zeros_like(like), jnp.array(nonconvex), like != 0)

    def downshifts(self, step_size: Array, bundle: Bundle) -> Array:
        """A cut is held at least `downshift * distance^2 / 2` below the centre's value."""
        return bundle.spread(self.concavity) + self.least_downshift(step_size * bundle.count)

    def least_downshift(self, step_size: Array) -> Array:
        curved = jnp.where(self.linear.any(), 0, SHIFT_CURVED / step_size)
        return jnp.where(self.nonconvex, SHIFT_NONCONVEX / step_size, curved)

    def put(self, slot: Array, bound: Array | float, confirmed: Array | float) -> "Curvature":
        bounds = assign(self.bounds, slot, bound)
        return replace(self, bounds=bounds, confirmed=assign(self.confirmed, slot, confirmed))

    def forget(self, concavity: Array, curvatures: Array) -> "Curvature":
        return replace(
            self,
            bounds=jnp.where(curvatures, 0, self.bounds),
            confirmed=jnp.where(curvatures, 0, self.confirmed),
            concavity=jnp.where(concavity, 0, self.concavity),
        )

    def having_met(self, concavity: Array, linear: Array, serious: Array) -> "Curvature":
        return replace(
            self,
            concavity=jnp.maximum(
                jnp.where(serious, CONCAVITY_DECAY, 1) * self.concavity, concavity
            ),
            nonconvex=self.nonconvex | (concavity > 0).any(),
            linear=self.linear | linear,
        )

    def compare(
        self, bundle: Bundle, slot: Array, call: Call, units: Array, allowance: Array
    ) -> tuple["Curvature", Array, Array]:
        """Compare the call's cut, in `slot`, with the others.

        Also says if one is above a value, and how far off the same gradient was seen. Errors above
        `-allowance` count as the oracle's noise.
        """
        cut = call.cut
        new = cut.point, cut.value, cut.gradient
        pairs = Pairs.of(bundle, *new, units, lambda change, _, units: (change * units) ** 2)
        squared, along, changed = pairs.squared, pairs.along, pairs.unlike
        comparable = bundle.filled & (squared > 0)

        def bound(errors: Array) -> Array:
            return jnp.where(comparable, 2 * (errors + pairs.rounding) / squared, jnp.inf)

        def confirm(bound: Array, squared: Array, along: Array, changed: Array) -> Array:
            """On a sphere of this curvature, `change = bound * step`."""
            miss = (changed - 2 * bound * along + bound**2 * squared) / (ROUNDNESS**2 * changed)
            return jnp.where((bound > 0) & (miss < 1), bound * jnp.minimum(1 - miss, 1), 0)

        their_bounds, our_bounds = bound(pairs.theirs), bound(pairs.ours)
        tighter, tightest = their_bounds < self.bounds, first(-our_bounds)
        concavity = pairs.concavities(bundle, allowance).max()
        same = comparable & (changed <= noise(along) ** 2 * jnp.sum((units * cut.gradient) ** 2))
        confirmed = confirm(their_bounds, squared, along, changed)
        learned = replace(
            self.having_met(concavity, same.any(), call.serious),
            bounds=jnp.where(tighter, their_bounds, self.bounds),
            confirmed=jnp.where(tighter, confirmed, self.confirmed),
        )
        own = [take(column, tightest) for column in (our_bounds, squared, along, changed)]
        straight = jnp.sqrt(jnp.where(same & ~bundle.merged, squared, 0).max())
        return learned.put(slot, own[0], confirm(*own)), concavity > 0, straight
