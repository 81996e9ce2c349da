"""Cuts apart from any method's buffers, as a file holds them for later releases."""

from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Bundle
from plbl._core.pool import Pool
from plbl._jax.pytrees import pytree

B = TypeVar("B", bound=Bundle)


@pytree
class StoredCuts:
    """Those of the objective, with the last to have been of use first. The names are a format."""

    points: Array
    values: Array
    gradients: Array
    terms: Array  # the part of the objective that each is a cut of, or -1 in a spare row
    parts: Array  # into how many runs of neighbouring terms the objective was split

    @classmethod
    def none(cls, point: Array) -> "StoredCuts":
        rows = jnp.zeros((0, point.size), point.dtype)
        return cls(rows, rows[:, 0], rows, jnp.zeros(0, jnp.int32), jnp.int32(1))

    @classmethod
    def of(cls, bundle: Bundle, wanted: Array) -> "StoredCuts":
        terms, parts, ages = jnp.zeros_like(bundle.stamps), jnp.int32(1), -bundle.stamps
        if isinstance(bundle, Pool):
            terms, parts = bundle.owners, jnp.where(bundle.fused, parts, bundle.parts)
            ages += bundle.spread(bundle.clocks)
        kept, cuts = wanted & bundle.filled & (terms < parts), bundle.cuts
        order = jnp.lexsort((ages, ~kept))
        rows = cuts.point, cuts.value, cuts.gradient, jnp.where(kept, terms, -1)
        return cls(*(row[order] for row in rows), parts=parts)  # type: ignore[misc]

    def into(self, bundle: B, height: Array) -> B:
        """A blank `bundle` with as many as leave room for two calls, taken at about that `height`.

        They count as merged, since no oracle of this solve has given them.
        """
        pool = bundle if isinstance(bundle, Pool) else None
        room = bundle.size - (pool.sides + 2 * pool.terms if pool else 2)
        count = max(min(room, self.values.size), 0)
        slots = bundle.size - 1 - jnp.arange(count, dtype=jnp.int32)
        terms = self.terms[:count]
        kept = (terms >= 0) & (self.parts == (pool.parts if pool else 1))
        slots = jnp.where(kept, slots, jnp.iinfo(jnp.int32).max)  # which is nowhere

        def put(array: Array, new: Array | int) -> Array:
            return array.at[slots].set(new, mode="drop")

        more = (
            {"owners": put(pool.owners, terms), "totals": put(pool.totals, height)} if pool else {}
        )
        return replace(
            bundle,
            points=bundle.points.put_each(slots, self.points[:count]),
            values=put(bundle.values, self.values[:count]),
            gradients=bundle.gradients.put_each(slots, self.gradients[:count]),
            stamps=put(bundle.stamps, 0),
            merged=put(bundle.merged, True),
            **more,
        )
