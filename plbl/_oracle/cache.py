"""Traces of recently used functions, each dropped when its function is."""

import collections
import threading
import types
import weakref
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

from plbl._oracle.host import HostOracle

_Entry = TypeVar("_Entry")


def _owner(fun: Any) -> Any:
    """What a function lives as long as. Bound methods and wrappers are often made afresh."""
    if isinstance(fun, HostOracle):
        fun = fun.oracle
    return fun.__self__ if isinstance(fun, types.MethodType) else fun


class FunctionCache(Generic[_Entry]):
    """A least-recently-used map from a function and a key."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: collections.OrderedDict[Hashable, tuple[Any, _Entry]] = (
            collections.OrderedDict()
        )
        # Re-entrant, because the garbage collector can drop an entry while the lock is held.
        self._lock = threading.RLock()

    def get(self, fun: Any, key: Hashable) -> _Entry | None:
        slot = id(_owner(fun)), key
        with self._lock:
            found = self._entries.get(slot)
            if found is None:
                return None
            self._entries.move_to_end(slot)
            return found[1]

    def put(self, fun: Any, key: Hashable, entry: _Entry) -> None:
        owner = _owner(fun)
        slot = id(owner), key
        try:
            anchor = weakref.ref(owner, lambda _: self._drop(slot))
        except TypeError:
            anchor = owner
        with self._lock:
            self._entries[slot] = anchor, entry
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)

    def _drop(self, slot: Hashable) -> None:
        with self._lock:
            self._entries.pop(slot, None)
