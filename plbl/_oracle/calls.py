"""Calls that run code on the host: lending them their objects, and waiting for them to end.

A host oracle and its arguments cannot be copied, as arrays are. So the call waits until the solve
is done with them. Meanwhile they sit in a numbered slot, and the compiled solve knows only the
number, so that the next call can put other objects there and compile nothing.
"""

import contextvars
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from plbl._jax.callbacks import as_raised
from plbl._jax.settings import within_solver
from plbl._jax.tracers import is_staging, wait_for

P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass
class _Call:
    slots: list[int] = dataclasses.field(default_factory=list)
    uses_host: bool = False


_current: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)
_slots: dict[int, Any] = {}
_lock = threading.Lock()


def waits_for_host(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function that traces and runs an objective wait until the host's part is over."""

    @functools.wraps(function)
    def waiting(*args: P.args, **kwargs: P.kwargs) -> T:
        # A staged call runs later and many times, so its program must hold the objects itself.
        call = None if is_staging() else _Call()
        token = _current.set(call)
        try:
            with within_solver():
                result = function(*args, **kwargs)
            if call is not None and call.uses_host:
                wait_for(result)
            return result
        except Exception as error:
            if (original := as_raised(error)) is error:
                raise
            raise original from original.__cause__
        finally:
            _current.reset(token)
            for slot in call.slots if call else ():
                del _slots[slot]

    return waiting


def note_host_use() -> None:
    if (call := _current.get()) is not None:
        call.uses_host = True


def reserve() -> int | None:
    """A slot that lasts until the call ends; None outside a call that waits."""
    if (call := _current.get()) is None or is_staging():
        return None
    with _lock:
        slot = next(slot for slot in itertools.count() if slot not in _slots)
        _slots[slot] = None
    call.slots.append(slot)
    return slot


def put(slot: int, objects: Any) -> None:
    _slots[slot] = objects


def get(slot: int) -> Any:
    return _slots[slot]
