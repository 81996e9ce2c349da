"""Calling the host from a compiled program, with no loss of precision or of exceptions."""

import dataclasses
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from plbl._jax.references import Keyed
from plbl._jax.settings import Settings
from plbl._jax.varying import vary, varying_axes

OnHost = Callable[[list[Any]], Sequence[np.ndarray]]

# XLA passes on only the text of an exception. The latest are kept here, by a mark in that text.
_raised: deque[tuple[str, BaseException]] = deque(maxlen=16)
_serials = itertools.count()


def call_host(function: OnHost, results: Sequence[Any], inputs: Sequence[Array]) -> list[Array]:
    """`function(inputs)`, whose `results` have these shapes. Equal functions share a program."""
    words = jax.pure_callback(
        _InWords(function, tuple(a.dtype for a in inputs), Settings.current()),
        [jax.ShapeDtypeStruct((*r.shape, 2), np.uint32) if _is_wide(r) else r for r in results],
        *(lax.bitcast_convert_type(a, np.uint32) if _is_wide(a) else a for a in inputs),
        vmap_method="sequential",
    )
    return [
        vary(lax.bitcast_convert_type(a, r.dtype) if _is_wide(r) else a, varying_axes(inputs))
        for a, r in zip(words, results, strict=True)
    ]


def as_raised(error: BaseException) -> BaseException:
    """The host function's own exception, if `error` is XLA's report of one."""
    for mark, original in tuple(_raised):
        if mark in str(error):
            _raised.remove((mark, original))
            return original
    return error


@dataclasses.dataclass(frozen=True)
class _InWords(Keyed):
    """A function whose 64-bit arrays travel as pairs of 32-bit words.

    JAX narrows them otherwise, when x64 is enabled by a context manager: that setting is local to
    a thread, and callbacks may run on another.
    """

    function: OnHost
    dtypes: tuple[np.dtype, ...]
    settings: Settings

    def __call__(self, *inputs: Any) -> list[np.ndarray]:
        arrays = [
            np.array(a).view(dtype)[..., 0] if _is_wide(dtype) else a
            for a, dtype in zip(inputs, self.dtypes, strict=True)
        ]
        try:
            with self.settings.applied():
                results = self.function(arrays)
        except BaseException as error:
            mark = f"(host exception {next(_serials)})"
            _raised.append((mark, error))
            raise RuntimeError(f"{type(error).__name__}: {error} {mark}") from error
        return [
            np.ascontiguousarray(a[..., None]).view(np.uint32) if _is_wide(a) else a
            for a in results
        ]


def _is_wide(typed: Any) -> bool:
    return getattr(typed, "dtype", typed) in (np.float64, np.int64, np.uint64)
