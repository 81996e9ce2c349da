"""The buffer of cuts for a sum: each cut is of one term, and the terms share the slots.

The objective's own terms come first. Each side `g <= 0` of a relation is a further term, the larger
of zero and a multiple of `g`. That zero is a cut too, which keeps one of the first slots.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Bundle, Cut
from plbl._core.stack import Stack
from plbl._jax.pytrees import is_float, pytree, static
from plbl._oracle.terms import Terms, grouped

# Besides the usual slots, each term adds room for its cut at the centre, one that the last step
# used, a new one, and a spare. It adds more while all of theirs take few numbers.
FEWEST_CUTS, MOST_CUTS, FEW_NUMBERS = 4, 12, 2**18


def own_slots(terms: int, dimension: int) -> int:
    """How many slots the terms add."""
    return terms * min(max(FEW_NUMBERS // (terms * dimension), FEWEST_CUTS), MOST_CUTS)


@pytree
class Pool(Bundle):
    """Its stamps go by the clock of their own term, so a busy term does not age the others."""

    owners: Array  # the term of each cut
    totals: Array  # the sum's value at the cut's point
    calls: Array  # and the number of that call
    clocks: Array  # how many cuts each term has had
    fused: Array  # the whole objective has become the first term, and its others have no cuts
    sides: int = static()
    summed: bool = static()  # the objective is given as terms, and so is its `aux`

    @classmethod
    def blank(cls, shared: int, terms: int, sides: int, like: Cut) -> "Pool":
        """`terms` is zero for an objective that is given whole."""
        parts = max(terms, 1)
        aux = jax.tree.map(lambda leaf: grouped(leaf, terms)[0] if terms else leaf, like.aux)
        size = shared + sides + own_slots(parts + sides, like.point.size)
        slots = jnp.arange(size, dtype=jnp.int32)
        bundle, zeros = (
            Bundle.empty(size, Cut(like.point, like.value, like.gradient, aux)),
            slots < sides,
        )
        return cls(
            points=bundle.points,
            values=bundle.values,
            gradients=bundle.gradients,
            aux=bundle.aux,
            stamps=zeros.astype(jnp.int32) - 1,
            merged=zeros,
            owners=jnp.where(zeros, parts + slots, 0),
            totals=bundle.values,
            calls=bundle.stamps,
            clocks=jnp.zeros(parts + sides, jnp.int32),
            fused=jnp.array(False),
            sides=sides,
            summed=terms > 0,
        )

    @property
    def parts(self) -> int:
        """How many terms are the objective's."""
        return self.terms - self.sides

    @property
    def zeros(self) -> Array:
        return jnp.arange(self.size) < self.sides

    @property
    def terms(self) -> int:
        return self.clocks.size

    @property
    def shared(self) -> int:
        return self.size - self.sides - own_slots(self.terms, self.points.length)

    @property
    def alive(self) -> Array:
        """The terms that have cuts."""
        index = jnp.arange(self.terms)
        return ~self.fused | (index == 0) | (index >= self.parts)

    @property
    def count(self) -> Array:
        return self.alive.sum(dtype=self.values.dtype)

    @property
    def heights(self) -> Array:
        return self.totals

    def spread(self, per_term: Array) -> Array:
        return per_term.at[self.owners].get(mode="promise_in_bounds")

    def sums(self, numbers: Array) -> Array:
        """Each term's sum of the `numbers` of its cuts."""
        zeros = jnp.zeros((self.terms, *numbers.shape[1:]), numbers.dtype)
        return zeros.at[self.owners].add(numbers, mode="promise_in_bounds")

    def most(self, numbers: Array, least: float = -jnp.inf) -> Array:
        """And the largest of them, or `least`."""
        floor = jnp.full(self.terms, least, numbers.dtype)
        numbers = jnp.where(self.filled, numbers, least)
        return floor.at[self.owners].max(numbers, mode="promise_in_bounds")

    def has(self, chosen: Array) -> Array:
        """Which terms have one of the `chosen` cuts."""
        return self.one_of(chosen) >= 0

    def one_of(self, chosen: Array) -> Array:
        """The slot of one of each term's `chosen` cuts, or -1."""
        return self.most(jnp.where(chosen, jnp.arange(self.size, dtype=jnp.int32), -1), -1)

    def mask(self, slots: Array) -> Array:
        """A negative slot is none."""
        return jnp.zeros(self.size, bool).at[self._or_nowhere(slots)].set(True, mode="drop")

    def total(self, multipliers: Array) -> Array:
        return multipliers[: self.size].sum() / self.count

    def weights(self, multipliers: Array) -> Array:
        """They are NaN if a term has none, since a mean without it would bound another sum."""
        own = jnp.where(self.filled, multipliers[: self.size], 0)
        return jnp.where(self.filled, own / self.spread(self.sums(own)), 0)

    def largest(self, numbers: Array) -> Array:
        return self.spread(self.most(numbers, 0))

    def highest(self, numbers: Array) -> Array:
        return jnp.where(self.alive, self.most(numbers), 0).sum()

    def put_each(self, slots: Array, cut: Cut, terms: Terms, call: Array) -> "Pool":
        """Put the cut of each term, taken at the point of `cut`, in its slot."""
        slots = self._or_nowhere(slots)

        def put(array: Array, new: Any) -> Array:
            return array.at[slots].set(new, mode="drop")

        def put_aux(old: Array, new: Array) -> Array:
            rows = grouped(new, self.parts) if self.summed else new[None]
            return old.at[slots[: self.parts]].set(rows, mode="drop")

        aux = jax.tree.map(put_aux, self.aux, cut.aux)
        return replace(
            self,
            points=self.points.put_each(slots, jnp.broadcast_to(cut.point, terms.gradients.shape)),
            values=put(self.values, terms.values),
            gradients=self.gradients.put_each(slots, terms.gradients),
            aux=aux,
            stamps=put(self.stamps, self.clocks),
            merged=put(self.merged, False),
            owners=put(self.owners, jnp.arange(self.terms, dtype=jnp.int32)),
            totals=put(self.totals, cut.value),
            calls=put(self.calls, call),
        )

    def grounded(self, centre: Cut, central: Array) -> "Pool":
        """With the zero cuts taken at the `centre`, as the `central` cuts are."""
        points = jnp.broadcast_to(centre.point, (self.sides, centre.point.size))
        return replace(
            self,
            points=self.points.put_each(jnp.arange(self.sides, dtype=jnp.int32), points),
            totals=jnp.where(self.zeros | central, centre.value, self.totals),
        )

    def scaled(self, factors: Array) -> "Pool":
        """With each term times its factor. That is exact for powers of two."""
        factors = self.spread(factors)
        gradients = Stack.of(factors[:, None] * self.gradients.matrix)
        return replace(self, values=factors * self.values, gradients=gradients)

    def merge_each(self, weights: Array) -> tuple["Pool", Array]:
        """Replace each term's cuts that have `weights` by their mean, and say where that is."""
        slots, used = self.one_of(weights > 0), weights > 0
        kept, shares = self.mask(slots), jnp.where(used, self.weights(weights), 0)

        def mean(array: Array) -> Array:
            if not is_float(array):
                return array
            here = kept.reshape(-1, *[1] * (array.ndim - 1))
            return jnp.where(here, self.spread(self._weighted(shares, array)), array)

        cuts = self.cuts
        points = self.spread(self._weighted(shares, cuts.point))
        planes = cuts.value + (cuts.gradient * (points - cuts.point)).sum(axis=1)
        merged = replace(
            self,
            points=Stack.of(mean(cuts.point)),
            values=jnp.where(kept, mean(planes), self.values),
            gradients=Stack.of(mean(cuts.gradient)),
            aux=jax.tree.map(mean, self.aux),
            stamps=jnp.where(used & ~kept, -1, self.stamps),
            merged=self.merged | (kept & (shares < 1)),
        )
        return merged, slots

    def latest_points(self, multipliers: Array, count: int) -> Array:
        """The points of the last `count` calls that have a cut with a weight."""
        calls = jnp.where((multipliers[: self.size] > 0) & self.filled, self.calls, -1)
        order = jnp.argsort(-calls)
        distinct = (calls[order] >= 0) & (calls[order] != jnp.roll(calls[order], 1))
        return self.points.at_each(order[jnp.nonzero(distinct, size=count)[0]])

    def average_aux(self, weights: Array, fallback: Any) -> Any:
        weights = self.weights(weights)
        sound = jnp.isfinite(weights).all() & self.filled.any() & ~self.fused

        def average(stacked: Array, single: Array) -> Array:
            if not is_float(single):
                return single
            rows = self._weighted(weights, stacked)
            mean = rows.reshape(-1, *single.shape[1:])[: len(single)] if self.summed else rows[0]
            return jnp.where(sound, mean, single)

        return jax.tree.map(average, self.aux, fallback)

    def _weighted(self, weights: Array, array: Array) -> Array:
        shares = weights.astype(array.dtype).reshape(-1, *[1] * (array.ndim - 1))
        return self.sums(jnp.where(shares != 0, shares * array, 0))

    def _or_nowhere(self, slots: Array) -> Array:
        return jnp.where(slots < 0, 2 * self.size + 8, slots)
