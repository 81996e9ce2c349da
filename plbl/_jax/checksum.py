"""A checksum of a problem: of its numbers, and of the programs and classes that hold them."""

import zlib
from collections.abc import Hashable, Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from plbl._jax.fingerprint import fingerprint

# 2**32 over the golden ratio: its multiples spread the positions evenly over the words.
_STRIDE = np.uint32(0x9E3779B9)
# NumPy passes over an array once for each operation, so it takes pieces that fit in the cache.
_PIECE = 2**15


def scramble(words: Any) -> Any:
    """The mixing step of MurmurHash3: each bit of a uint32 changes about half of the others."""
    words = (words ^ words // 2**16) * np.uint32(0x85EBCA6B)
    words = (words ^ words // 2**13) * np.uint32(0xC2B2AE35)
    return words ^ words // 2**16


def checksum_of(tree: Any, xp: Any = jnp) -> Any:
    """A uint32 that a change in `tree` leaves the same about once in 2**32 times.

        sum of scramble(word + stride * position)

    Without the scrambling, masks with one count and one sum of positions would collide. With NumPy
    for `xp` the result is the same, and nothing is compiled.
    """
    leaves, structure = jax.tree.flatten(tree)
    total = xp.full(1, _digest(structure, hash(structure)), "uint32")
    for leaf in leaves:
        if jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        leaf = xp.asarray(leaf)
        for part in (leaf.real, leaf.imag) if xp.iscomplexobj(leaf) else (leaf,):
            words = (part.astype("float32") if part.dtype.itemsize < 4 else part).ravel()
            words, total = words.view("uint32"), scramble(total)
            length = _PIECE if xp is np else max(words.size, 1)
            for first in range(0, words.size, length):
                piece = words[first : first + length]
                positions = xp.arange(first + 1, first + 1 + piece.size, dtype="uint32")
                total = total + xp.sum(scramble(piece + _STRIDE * positions), dtype="uint32")
    return total[0]


@lru_cache(64)
def _digest(structure: Any, _: int) -> np.uint32:
    """The same in any process, and under any transformation. Only its hash tells classes apart."""
    return np.uint32(zlib.crc32(" ".join(_describe(structure)).encode()))


def _describe(part: Hashable) -> Iterator[str]:
    """Words for all of `part` that has a value. Other objects, such as functions, have none."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        yield from _describe((part.node_data(), *part.children()))
    elif isinstance(part, tuple | list):
        yield str(len(part))
        for each in part:
            yield from _describe(each)
    elif hasattr(part, "oracles"):  # a traced program, with the numbers that are written into it
        yield from _describe(fingerprint(tuple(part.oracles), depth=0))
    elif isinstance(part, type):
        yield part.__name__
    elif isinstance(part, Primitive | int | float | str | bytes | np.generic):
        yield repr(part)
