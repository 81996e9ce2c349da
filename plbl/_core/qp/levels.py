"""The levels that cuts stay below: one for all of them, or one for each term of a sum.

The multipliers of a level's cuts sum to the step size, so its heaviest member, the leader, stands
for it, and the factors are those of the other members' differences from it. Every row of the
inverse sums to zero over a level's cuts, so any member can lead at any time.
"""

import jax.numpy as jnp
from jax import Array

from plbl._core.stack import Stack
from plbl._jax.pytrees import first, only, pytree, static, take


def is_cut(cuts: int, like: Array) -> Array:
    return jnp.arange(like.size, dtype=jnp.int32) < cuts


@pytree
class Leader:
    """That of the only level. Where there is none, it acts as a zero."""

    cuts: int = static()
    slot: Array
    present: Array

    def of(self, index: Array) -> "Leader":
        """The one that leads cut `index`."""
        return self

    def normal(self, normals: Stack) -> Array | float:
        """The sum of the leaders' normals."""
        return jnp.where(self.present, normals.at(self.slot), 0) if self.cuts else 0.0

    def level(self, values: Array) -> Array:
        """And of their `values`."""
        return take(values, self.slot)

    def spread(self, values: Array) -> Array | float:
        """Its leader's entry of `values` in the place of every cut."""
        if not self.cuts:
            return 0.0
        return jnp.where(is_cut(self.cuts, values), take(values, self.slot), 0)

    def complete(self, coefficients: Array, total: Array | float) -> Array:
        """Give each leader the coefficient with which those of its level sum to `total`."""
        if not self.cuts:
            return coefficients
        own = only(self.slot, coefficients) & self.present
        others = jnp.where(is_cut(self.cuts, own) & ~own, coefficients, 0).sum()
        return jnp.where(own, total - others, coefficients)

    def balance(self, coefficients: Array, index: Array) -> Array:
        """`complete`, so that the coefficients add up to constraint `index`."""
        return self.complete(coefficients, (index < self.cuts).astype(coefficients.dtype))


@pytree
class Leaders:
    """The same for several levels."""

    groups: Array  # the level of each cut
    slots: Array  # its leader, or -1

    @property
    def _own(self) -> Array:
        return self.slots == jnp.arange(self.slots.size, dtype=jnp.int32)

    def of(self, index: Array) -> Leader:
        slot = take(self.slots, jnp.minimum(index, self.slots.size - 1))
        return Leader(self.slots.size, jnp.maximum(slot, 0), slot >= 0)

    def normal(self, normals: Stack) -> Array:
        own = self._own.astype(normals.array.dtype)
        return normals.combine(jnp.pad(own, (0, normals.slots - own.size)))

    def level(self, values: Array) -> Array:
        return jnp.where(self._own, values[: self.slots.size], 0).sum()

    def spread(self, values: Array) -> Array:
        found = values.at[jnp.maximum(self.slots, 0)].get(mode="promise_in_bounds")
        return jnp.pad(jnp.where(self.slots >= 0, found, 0), (0, values.size - found.size))

    def complete(self, coefficients: Array, total: Array | float) -> Array:
        cuts, rest = jnp.split(coefficients, [self.slots.size])
        others = sums(self.groups, jnp.where(self._own, 0, cuts))
        return jnp.concatenate([jnp.where(self._own, total - others, cuts), rest])

    def balance(self, coefficients: Array, index: Array) -> Array:
        same = self.groups == take(self.groups, jnp.minimum(index, self.groups.size - 1))
        total = same & (index < self.groups.size)
        return self.complete(coefficients, total.astype(coefficients.dtype))


def leaders(cuts: int, groups: Array | None, member: Array, multipliers: Array) -> Leader | Leaders:
    if not cuts:
        return Leader(0, jnp.int32(0), jnp.array(False))
    weights = jnp.where(member[:cuts], multipliers[:cuts], -1)
    if groups is None:
        slot = first(weights)
        return Leader(cuts, slot, take(member, slot))
    heaviest = member[:cuts] & (weights == _most(groups, weights))
    return Leaders(groups, _most(groups, jnp.where(heaviest, jnp.arange(cuts, dtype="int32"), -1)))


def sums(groups: Array | None, values: Array) -> Array:
    """For each cut, the sum of the `values` of its level."""
    if groups is None:
        return values.sum(dtype=values.dtype)
    totals = jnp.zeros_like(values).at[groups].add(values, mode="promise_in_bounds")
    return totals.at[groups].get(mode="promise_in_bounds")


def _most(groups: Array, values: Array) -> Array:
    most = jnp.full_like(values, -1).at[groups].max(values, mode="promise_in_bounds")
    return most.at[groups].get(mode="promise_in_bounds")
