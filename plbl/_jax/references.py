"""Keys for Python objects that a compiled program holds on to, and reads each time it runs.

Being equal today is not enough for those: the program keeps the first object, which may change.
"""

import types
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax.tree_util import PyTreeDef

_IMMUTABLE = (type(None), bool, int, str, bytes, frozenset)


class Identity:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


@dataclass(frozen=True)
class _Local:
    """A number that is another in each process, so that no checksum may read it."""

    number: int


def hashable(value: Any) -> Hashable:
    """`value`, or its `Identity` if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def reference(value: Any) -> Hashable:
    """A key that two objects share only if either can stand for the other, now and later."""
    if type(value) in _IMMUTABLE:
        return type(value).__name__, value
    if type(value) is PyTreeDef:  # only its hash tells two dataclasses apart
        return value, _Local(hash(value))
    if type(value) is float:
        return float, value.hex()
    if type(value) is tuple:
        return tuple, *map(reference, value)
    if type(value) is partial:
        return partial, reference((value.func, value.args, *value.keywords.items()))
    if isinstance(value, types.MethodType):
        return types.MethodType, reference(value.__func__), Identity(value.__self__)
    if isinstance(value, types.FunctionType):
        defaults = reference((value.__defaults__, *(value.__kwdefaults__ or {}).items()))
        cells = tuple(map(Identity, value.__closure__ or ()))
        return value.__code__, Identity(value.__globals__), defaults, cells
    return Identity(value)


def wrapped_reference(wrapper: Any) -> Hashable:
    """The `reference` of a function that JAX has wrapped afresh. Its wrappers never change."""
    if not str(getattr(wrapper, "__module__", "")).startswith("jax."):
        return reference(wrapper)
    if isinstance(wrapper, types.FunctionType):
        kind: Any = wrapper.__code__
        parts = [cell.cell_contents for cell in wrapper.__closure__ or ()]
    elif hasattr(wrapper, "__dataclass_fields__"):
        kind, parts = type(wrapper), [getattr(wrapper, f) for f in wrapper.__dataclass_fields__]
    else:
        return reference(wrapper)
    return kind, *map(_part, parts)


def _part(part: Any) -> Hashable:
    if isinstance(part, Keyed):
        return part
    if type(part) is dict:
        return reference(tuple(part.items()))
    return frozenset(part) if type(part) is set else reference(part)


class Keyed:
    """A callback whose own equality says whether it can stand for another."""
