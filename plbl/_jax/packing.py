"""A pytree in a few arrays, since a call of a compiled program pays for each that it takes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import jax
from jax import Array, lax

from plbl._jax.pytrees import telling_classes_apart

# A larger leaf stays an array of its own, which a program can update in place.
LARGEST_PACKED = 1024
_PACKED = "bool", "int32", "float32", "float64"


@telling_classes_apart
@dataclass(frozen=True)
class Packing:
    """Joins the small leaves of each dtype, in pytrees of one structure."""

    treedef: Any
    types: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, treedef = jax.tree.flatten(tree)
        types = (
            jax.ShapeDtypeStruct(type_.shape, type_.dtype) for type_ in map(jax.typeof, leaves)
        )
        return cls(treedef, tuple(types))

    @property
    def shapes(self) -> Any:
        return self.treedef.unflatten(self.types)

    @property
    def packed_shapes(self) -> list[jax.ShapeDtypeStruct]:
        def joined(types: list[jax.ShapeDtypeStruct]) -> jax.ShapeDtypeStruct:
            size = sum(type_.size for type_ in types)
            return jax.ShapeDtypeStruct((size,), types[0].dtype) if types[1:] else types[0]

        return [joined([self.types[i] for i in group]) for group in self._groups]

    @cached_property
    def _groups(self) -> list[list[int]]:
        groups = defaultdict(list)
        for index, type_ in enumerate(self.types):
            small = type_.size <= LARGEST_PACKED and str(type_.dtype) in _PACKED
            groups[str(type_.dtype) if small else str(index)].append(index)
        return list(groups.values())

    def pack(self, tree: Any) -> list[Array]:
        leaves = self.treedef.flatten_up_to(tree)
        return [
            lax.concatenate([lax.reshape(leaves[i], (self.types[i].size,)) for i in group], 0)
            if group[1:]
            else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, arrays: Sequence[Array]) -> Any:
        leaves = {}
        for group, array in zip(self._groups, arrays, strict=True):
            types = [self.types[index] for index in group]
            ends = accumulate(type_.size for type_ in types)
            for index, type_, end in zip(group, types, ends, strict=True):
                part = lax.slice(array, (end - type_.size,), (end,)) if group[1:] else array
                leaves[index] = lax.reshape(part, type_.shape) if group[1:] else part
        return self.treedef.unflatten(leaves[index] for index in range(len(leaves)))
