"""The fixed-size buffer of cuts."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from plbl._core.stack import Stack
from plbl._jax.pytrees import assign, is_float, only, pytree, take
from plbl._oracle.relations import Relations
from plbl._oracle.terms import Terms

# A value, and a product with a gradient, are taken to be right to this many roundings.
ROUNDINGS = 2


@pytree
class Cut:
    """The oracle's answer at a point: `f(y) >= value + gradient @ (y - point)` if f is convex."""

    point: Array
    value: Array
    gradient: Array
    aux: Any
    terms: Terms | None = None  # of a sum, on their way from the oracle to the method
    relations: Relations | None = None
    local: Any = None  # what an objective that has been read says besides, likewise on its way

    @property
    def violation(self) -> Array:
        return jnp.zeros_like(self.value) if self.relations is None else self.relations.violation

    @property
    def excess(self) -> Array:
        """The part of the `violation` that another point could be sure to remove."""
        return self.violation if self.relations is None else self.relations.excess(self.point)


@pytree
class View:
    """The cuts as seen from a point with a known value."""

    errors: Array  # how far each lies below the value there; infinite in empty slots
    rounding: Array  # the uncertainty of that: a far cut with a huge value says little here
    squared_distances: Array


@pytree
class Bundle:
    """Cuts in slots. A cut keeps its own point, so errors never accumulate rounding."""

    points: Stack
    values: Array
    gradients: Stack
    aux: Any
    stamps: Array  # when each cut was last of use; negative in an empty slot
    merged: Array  # which cuts are averages of others, and so no oracle answer at their point

    @classmethod
    def empty(cls, size: int, like: Cut) -> "Bundle":
        cuts = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(size, *leaf.shape)), like)
        return cls.of(cuts, jnp.full(size, -1, jnp.int32))

    @classmethod
    def of(cls, cuts: Cut, stamps: Array) -> "Bundle":
        """The bundle of the oracle's own `cuts`, stacked along a leading axis."""
        points, gradients = Stack.of(cuts.point), Stack.of(cuts.gradient)
        return cls(points, cuts.value, gradients, cuts.aux, stamps, jnp.zeros_like(stamps, bool))

    @property
    def cuts(self) -> Cut:
        """The cuts, along a leading axis."""
        return Cut(self.points.matrix, self.values, self.gradients.matrix, self.aux)

    @property
    def size(self) -> int:
        return self.stamps.shape[0]

    @property
    def filled(self) -> Array:
        return self.stamps >= 0

    @property
    def heights(self) -> Array:
        """The objective's value at the point of each cut."""
        return self.values

    @property
    def shared(self) -> int:
        """The slots that any cut may take, which are all of them unless it is for a sum."""
        return self.size

    @property
    def count(self) -> Array | int:
        """How many models there are."""
        return 1

    def spread(self, per_model: Array) -> Array:
        """For each cut, its model's entry of `per_model`."""
        return per_model

    def mask(self, slots: Array) -> Array:
        """The mask of a slot for each model."""
        return only(slots, self.stamps)

    def total(self, multipliers: Array) -> Array:
        """The step size that the cuts' `multipliers` sum to."""
        return multipliers[: self.size].sum()

    def weights(self, multipliers: Array) -> Array:
        """The cuts' shares in the mean that these `multipliers` give."""
        return multipliers[: self.size] / self.total(multipliers)

    def largest(self, numbers: Array) -> Array:
        """For each cut, the largest of the `numbers` of its model's cuts, or zero."""
        return numbers.max(initial=0)

    def highest(self, numbers: Array) -> Array:
        """The value of the model, if these are the `numbers` of the cuts."""
        return jnp.where(self.filled, numbers, -jnp.inf).max()

    def cut(self, slot: Array) -> Cut:
        value, aux = jax.tree.map(lambda leaf: take(leaf, slot), (self.values, self.aux))
        return Cut(self.points.at(slot), value, self.gradients.at(slot), aux)

    def put(self, slot: Array, cut: Cut, stamp: Array, *, merged: bool = False) -> "Bundle":
        return Bundle(
            points=self.points.put(slot, cut.point),
            values=assign(self.values, slot, cut.value),
            gradients=self.gradients.put(slot, cut.gradient),
            aux=jax.tree.map(lambda leaf, new: assign(leaf, slot, new), self.aux, cut.aux),
            stamps=assign(self.stamps, slot, stamp),
            merged=assign(self.merged, slot, merged),
        )

    def seen_from(self, point: Array, value: Array, units: Array | None = None) -> "View":
        """Distances are Euclidean, or measured in the `units` of the variables."""

        def terms(gradient: Array, own: Array, point: Array, inverse: Array) -> list[Array]:
            offset = point - own
            span = jnp.abs(point) + jnp.abs(offset)
            return [gradient * offset, jnp.abs(gradient) * span, (offset * inverse) ** 2]

        operands = self.points, point, jnp.ones_like(point) if units is None else 1 / units
        rises, sizes, squared = self.gradients.sums(terms, operands, self.filled)
        # XLA fails on a large sum that is left alone in a kernel, so two of them stay together.
        rises = jnp.where(sizes == 0, 0, rises)
        sizes += jnp.abs(self.values) + jnp.abs(value)
        return View(
            errors=jnp.where(self.filled, (value - self.values) - rises, jnp.inf),
            rounding=ROUNDINGS * jnp.finfo(point.dtype).eps * sizes,
            squared_distances=squared,
        )

    def touch(self, active: Array, stamp: Array) -> Self:
        return replace(self, stamps=jnp.where(active & self.filled, stamp, self.stamps))

    def merge(self, kept: Array, freed: Array, share: Array) -> "Bundle":
        """Replace cut `kept` by its mean with cut `freed`, which has the weight `share` in it."""
        first, second = self.cut(kept), self.cut(freed)

        def mix(a: Array, b: Array) -> Array:
            return a + share.astype(a.dtype) * (b - a) if is_float(a) else a

        mean = jax.tree.map(mix, first, second)
        # The mean of two planes passes below the mean of their points of contact.
        sag = (
            share * (1 - share) * (second.gradient - first.gradient) @ (second.point - first.point)
        )
        mean = replace(mean, value=mean.value - sag)
        bundle = self.put(kept, mean, self.stamps[kept], merged=True)
        return replace(bundle, stamps=assign(bundle.stamps, freed, -1))

    def average_aux(self, weights: Array, fallback: Any) -> Any:
        """The float leaves of `aux` averaged by `weights`; `fallback` gives the other leaves."""
        total = weights.sum()

        def average(stacked: Array, single: Array) -> Array:
            if not is_float(single):
                return single
            share = (weights / total).astype(single.dtype).reshape(-1, *[1] * single.ndim)
            return jnp.where(total > 0, jnp.where(share > 0, share * stacked, 0).sum(0), single)

        return jax.tree.map(average, self.aux, fallback)
