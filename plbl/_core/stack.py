"""Vectors in slots, with products that cost only as much as the slots in use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from plbl._jax.kernel import LARGE_MATRIX, LIBRARY_REDUCTION
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import assign, pytree, static, take
from plbl._jax.reductions import sums_along

T = TypeVar("T")

# A stack of fewer numbers is multiplied whole, which costs less than a loop over its blocks.
WHOLE = 2**17
# A block has this many slots. Its products are spelt out slot by slot, which XLA compiles to one
# pass over the block where it lies; a product with a slice would copy the slice first.
BLOCK = 8
# The search for the next block with anything live looks this many ahead.
WINDOW = 32


@pytree
class Stack:
    """A small one keeps its slots as columns, which a single kernel works on several at a time. A
    large one keeps them as rows, and skips the blocks of rows that hold nothing `live`."""

    array: Array
    slots: int = static()
    axis: int = static()  # of the slots

    @classmethod
    def of(cls, matrix: Array, *, as_rows: bool = False) -> "Stack":
        """The stack of the rows of `matrix`."""
        slots = len(matrix)
        if matrix.size < LIBRARY_REDUCTION and not as_rows:
            return cls(matrix.T, slots, 1)
        padding = -slots % BLOCK if matrix.size >= WHOLE else 0
        return cls(jnp.pad(matrix, ((0, padding), (0, 0))), slots, 0)

    @classmethod
    def zeros(cls, slots: int, length: int, dtype: DTypeLike, *, as_rows: bool = False) -> "Stack":
        return cls.of(jnp.zeros((slots, length), dtype), as_rows=as_rows)

    @property
    def matrix(self) -> Array:
        """The vectors as rows."""
        return self.array.T if self.axis else self.array[: self.slots]

    @property
    def length(self) -> int:
        return self.array.shape[1 - self.axis]

    @property
    def _whole(self) -> bool:
        return self.slots * self.length < WHOLE

    def at(self, slot: Array) -> Array:
        return take(self.array, slot, self.axis)

    def put(self, slot: Array, vector: Array) -> "Stack":
        return replace(self, array=assign(self.array, slot, vector, self.axis))

    def at_each(self, slots: Array) -> Array:
        """The vectors in `slots`, as rows."""
        return jnp.moveaxis(jnp.take(self.array, slots, self.axis, mode="clip"), self.axis, 0)

    def put_each(self, slots: Array, rows: Array) -> "Stack":
        """A slot past the end is none."""
        if self.axis:
            return replace(self, array=self.array.at[:, slots].set(rows.T, mode="drop"))
        return replace(self, array=self.array.at[slots].set(rows, mode="drop"))

    def keeping(self, entries: Array) -> "Stack":
        """With zeros in the other entries of every vector."""
        return replace(self, array=jnp.where(jnp.expand_dims(entries, self.axis), self.array, 0))

    def entries(self, index: Array) -> Array:
        """Entry `index` of each vector."""
        return take(self.array, index, 1 - self.axis)[: self.slots]

    def without(self, slot: Array) -> "Stack":
        return self._zeroed(slot, self.axis)

    def without_entries(self, index: Array) -> "Stack":
        return self._zeroed(index, 1 - self.axis)

    def _zeroed(self, index: Array, axis: int) -> "Stack":
        """A mask joins the pass that has just updated a small stack."""
        if self._whole:
            kept = jnp.arange(self.array.shape[axis], dtype=jnp.int32) != index
            factors = jnp.expand_dims(kept.astype(self.array.dtype), 1 - axis)
            return replace(self, array=self.array * factors)
        zeros = jnp.zeros(self.array.shape[1 - axis], self.array.dtype)
        return replace(self, array=assign(self.array, index, zeros, axis))

    def dot(self, vector: Array, live: Array) -> Array:
        """Each vector times `vector`. What it gives for a slot that is not `live` is arbitrary."""
        if self._whole:
            return vector @ self.array if self.axis else self.array @ vector
        return self._per_slot(lambda block: [_dots(block.rows(self.array), vector)], 1, live)[0]

    def norms(self, live: Array) -> Array:
        return _norms(*self.sums(lambda vector: [vector**2, jnp.abs(vector)], (), live))

    def sums(
        self,
        terms: Callable[..., Sequence[Array]],
        operands: Sequence["Stack | Array"],
        live: Array,
    ) -> Sequence[Array]:
        """Each slot's sum of each of `terms(vector, *operands)`, which works entry by entry."""
        return _vectorised(partial(_slot_sums, terms), self.array)(self, operands, live)

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the vectors."""
        return self._combine(weights, lambda part: [part], 1)[0]

    def combine_with_size(self, weights: Array) -> Sequence[Array]:
        """The weighted sum of the vectors, and that of their absolute values."""
        return self._combine(weights, lambda part: [part, jnp.abs(part)], 2)

    def project_out(self, vector: Array, live: Array) -> tuple[Array, Array]:
        """The coordinates of `vector` along orthonormal slots, and what is left of it."""
        if self._whole:
            coordinates = self.dot(vector, live)
            return coordinates, vector - self.combine(coordinates)

        def visit(block: _Block, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = block.rows(self.array)
            along = _dots(rows, carry[1])
            return block.into(carry[0], along), carry[1] - _mix(along, rows)

        coordinates, rest = self._fold(visit, (jnp.zeros_like(self.array[:, 0]), vector), live)
        return coordinates[: self.slots], rest

    def update(
        self, weights: Array, vector: Array, live: Array, scale: Array | float = 1
    ) -> "Stack":
        """Add its weight times `vector` to each live slot, and then `scale` it."""
        weights = self._padded(weights)

        def visit(block: _Block, array: Array) -> Array:
            pair = block.of(weights), vector
            change = jnp.outer(*(pair[::-1] if self.axis else pair))
            return block.into(array, scale * (block.of(array) + change))

        return replace(self, array=self._fold(visit, self.array, live))

    def _combine(
        self, weights: Array, forms: Callable[[Array], list[Array]], count: int
    ) -> Sequence[Array]:
        if self._whole:
            return [form @ weights if self.axis else weights @ form for form in forms(self.array)]
        padded = self._padded(weights)

        def visit(block: _Block, totals: list[Array]) -> list[Array]:
            kinds = zip(*map(forms, block.rows(self.array)), strict=True)
            pairs = zip(totals, kinds, strict=True)
            return [total + _mix(block.of(padded), rows) for total, rows in pairs]

        return self._fold(visit, [jnp.zeros(self.length, weights.dtype)] * count, weights != 0)

    def _per_slot(
        self, function: Callable[["_Block"], Sequence[Array]], count: int, live: Array
    ) -> Sequence[Array]:
        def visit(block: _Block, results: list[Array]) -> list[Array]:
            return [block.into(*pair) for pair in zip(results, function(block), strict=True)]

        zeros = jnp.zeros(self.array.shape[self.axis], self.array.dtype)
        return [result[: self.slots] for result in self._fold(visit, [zeros] * count, live)]

    def _fold(self, visit: Callable[["_Block", T], T], start: T, live: Array) -> T:
        if self._whole:
            return visit(_Block(None), start)
        wanted = self._padded(live).reshape(-1, BLOCK).any(axis=1)
        indices, ahead = (jnp.arange(size, dtype=jnp.int32) for size in (wanted.size, WINDOW))
        begin, end = (
            jnp.where(wanted, indices, wanted.size),
            jnp.where(wanted, indices + 1, 0).max(),
        )
        wanted = jnp.pad(wanted, (0, WINDOW))

        def step(carry: tuple[Array, T]) -> tuple[Array, T]:
            here, state = carry
            seen = lax.dynamic_slice_in_dim(wanted, here + 1, WINDOW, allow_negative_indices=False)
            following = here + 1 + jnp.where(seen, ahead, WINDOW).min()
            return following, visit(_Block(BLOCK * here), state)

        return lax.while_loop(lambda carry: carry[0] < end, step, (begin.min(), start))[1]

    def _padded(self, per_slot: Array) -> Array:
        return jnp.pad(per_slot, (0, self.array.shape[self.axis] - self.slots))


@dataclass(frozen=True)
class _Block:
    start: Array | None  # None for the block of all the slots

    def of(self, array: Array) -> Array:
        if self.start is None:
            return array
        return lax.dynamic_slice_in_dim(array, self.start, BLOCK, allow_negative_indices=False)

    def rows(self, array: Array) -> list[Array]:
        assert self.start is not None
        return [take(array, self.start + row) for row in range(BLOCK)]

    def into(self, array: Array, part: Array) -> Array:
        if self.start is None:
            return part
        return lax.dynamic_update_slice_in_dim(
            array, part, self.start, 0, allow_negative_indices=False
        )


def row_norms(matrix: Array) -> Array:
    return _norms(
        *_vectorised(lambda rows: sums_along([rows**2, jnp.abs(rows)], 1), matrix)(matrix)
    )


def _slot_sums(
    terms: Callable[..., Sequence[Array]],
    stack: Stack,
    operands: Sequence[Stack | Array],
    live: Array,
) -> Sequence[Array]:
    def sum_up(block: _Block) -> Sequence[Array]:
        parts = [
            block.of(one.array) if isinstance(one, Stack) else jnp.expand_dims(one, stack.axis)
            for one in (stack, *operands)
        ]
        return sums_along(terms(*parts), 1 - stack.axis)

    entry = jnp.zeros((1, 1), stack.array.dtype)
    return stack._per_slot(sum_up, len(terms(*[entry] * (1 + len(operands)))), live)


def _vectorised(sums: Callable[..., T], over: Array) -> Callable[..., T]:
    """XLA sums several arrays at once on vectors only within a kernel, and a solve with a large
    matrix is no kernel as a whole."""
    return as_lane(sums) if over.size >= LARGE_MATRIX else sums


def _norms(squares: Array, sizes: Array) -> Array:
    """XLA hands a sum by itself to a library, and first writes out all of its terms."""
    return jnp.where(sizes == 0, 0, jnp.sqrt(squares))


def _dots(rows: Sequence[Array], vector: Array) -> Array:
    return jnp.stack(sums_along([row * vector for row in rows], 0))


def _mix(weights: Array, rows: Sequence[Array]) -> Array:
    return reduce(jnp.add, (weights[index] * row for index, row in enumerate(rows)))
