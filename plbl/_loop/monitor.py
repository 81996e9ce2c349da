"""The caller's callback and time limit, which are consulted on the host after each oracle call."""

import dataclasses
import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.callbacks import call_host
from plbl._jax.pytrees import pytree, static
from plbl._jax.references import reference
from plbl._oracle import calls
from plbl._oracle.layout import Layout


@dataclasses.dataclass(frozen=True)
class Standing:
    """What a callback is given.

    Attributes:
        x: The best point so far, like `x0`, in NumPy arrays.
        fun: Its value; infinite until a finite one is seen.
        nfev: The oracle calls so far.
        gap: The method's bound on the gap, infinite while there is none.
        violation: That of the inequalities and equalities at `x`.
    """

    x: Any
    fun: float
    nfev: int
    gap: float
    violation: float


@dataclasses.dataclass(frozen=True)
class Listener:
    """A callback. Equal listeners share a compiled solve."""

    layout: Layout
    key: Hashable
    callback: Callable[[], Callable[[Standing], Any]] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, callback: Callable[[Standing], Any], layout: Layout) -> "Listener":
        calls.note_host_use()
        if (slot := calls.reserve()) is None:
            return cls(layout, reference(callback), lambda: callback)
        calls.put(slot, callback)
        return cls(layout, slot, partial(calls.get, slot))


@pytree
class Monitor:
    max_seconds: Array
    listener: Listener | None = static()

    def interrupts(
        self, began: float, point: Any, value: Any, violation: Any, nfev: Any, gap: Any
    ) -> bool:
        """Whether to end a solve that `began` then. This runs on the host."""
        if self.listener is not None:
            x = self.listener.layout.unravel(np.array(point))
            standing = Standing(x, float(value), int(nfev), float(gap), float(violation))
            if self.listener.callback()(standing):
                return True
        return now() - began >= float(self.max_seconds)

    def start(self, after: Array) -> Array:
        """The time, in a compiled program. Each lane reads it, if they differ in `after`."""
        return call_host(_read_clock, [jax.ShapeDtypeStruct((2,), np.uint32)], [after])[0]

    def poll(self, running: Array, began: Array, point: Array, *news: Array) -> Array:
        """`interrupts`, in a compiled program. In lockstep, lanes that are done poll too."""
        point = point if self.listener else point[:0]
        inputs = [running, self.max_seconds, began, point, *news]
        return call_host(_Poll(self.listener), [jax.ShapeDtypeStruct((), jnp.bool_)], inputs)[0]


now = time.monotonic


def _read_clock(_: list[Any]) -> list[np.ndarray]:
    """In words, as float32 is too short for it."""
    return [np.array([now()]).view(np.uint32)]


@dataclasses.dataclass(frozen=True)
class _Poll:
    listener: Listener | None

    def __call__(self, inputs: list[Any]) -> list[np.ndarray]:
        running, max_seconds, words, *news = map(np.array, inputs)
        monitor = Monitor(max_seconds, self.listener)  # type: ignore[arg-type]
        return [np.array(bool(running) and monitor.interrupts(words.view(np.float64)[0], *news))]
