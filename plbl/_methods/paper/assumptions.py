"""The fields of the paper's methods: what each may hold, and checks of that."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.tracers import is_traced

T = TypeVar("T")

TRIGGERS = "path", "pairs"
_POSITIVE = "positive and finite", lambda value: (value > 0) & (value < np.inf)
# What each numeric field has to be, in words and as a test.
RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "f_star": ("finite", lambda value: abs(value) < np.inf),
    "radius": ("non-negative and finite", lambda value: (value >= 0) & (value < np.inf)),
    **dict.fromkeys(("mu", "mu0", "rho", "rho0", "eps"), _POSITIVE),
}


def check(method: Any, *, batched: bool) -> None:
    """Raise on a wrong field. Where it may still be `batched`, arrays are left to the solve."""
    owner = type(method).__name__
    trigger = getattr(method, "trigger", TRIGGERS[0])
    if not isinstance(trigger, str) or trigger not in TRIGGERS:
        raise ValueError(f'{owner} needs trigger to be "path" or "pairs", but got {trigger!r}.')
    for field in _numeric(method):
        value = getattr(method, field.name)
        if value is None and field.default is None:
            continue
        several = getattr(value, "ndim", 0) > 0
        if not isinstance(value, numbers.Real | np.ndarray | Array) or (several and not batched):
            raise TypeError(
                f"{owner} needs {field.name} to be a single real number, but got {value!r}. For "
                "several, use vmap."
            )
        words, holds = RANGES[field.name]
        if not (is_traced(value) or several or holds(float(value))):
            raise ValueError(f"{owner} needs {field.name} to be {words}, but got {value}.")


def cast(method: T, like: Array) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(like.dtype), method)


def in_range(method: Any) -> Array:
    """`check` for traced values."""
    values = {field.name: getattr(method, field.name) for field in _numeric(method)}
    tests = [RANGES[name][1](value) for name, value in values.items() if value is not None]
    return jnp.array([True, *tests]).all()


def values(method: Any) -> list[Any]:
    """The numeric fields, with zero for None."""
    given = (getattr(method, field.name) for field in _numeric(method))
    return [0 if value is None else value for value in given]


def _numeric(method: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(method) if field.name in RANGES]
