"""Reductions with several results, which XLA compiles as they are written.

It cuts any other of more than `WINDOW` elements into windows, and within a kernel LLVM unrolls
every one. A solve in 100 variables has some 140, and they would be most of its compile time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from plbl._jax import jaxprs
from plbl._jax.subprograms import bind_rewritten

WINDOW = 32
# Longer sums keep their windows, which keep their rounding error down.
LONGEST = 512

_JOINS: dict[str, Callable[[Array, Array], Array]] = {
    "dot_general": lax.add,
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def sums_along(terms: Sequence[Array], axis: int) -> Sequence[Array]:
    """The sums of arrays of one shape, in one pass over what they are made from."""
    return _together(terms, [np.zeros((), term.dtype) for term in terms], lax.add, axis)


def _together(terms: Sequence[Array], starts: Any, join: Any, axis: int) -> Sequence[Array]:
    results: Sequence[Array] = lax.reduce(
        tuple(terms), tuple(starts), lambda a, b: tuple(map(join, a, b)), (axis,)
    )
    return results


def without_windows(closed: ClosedJaxpr) -> ClosedJaxpr:
    """With each short vector reduced as its two halves. The result is not to be differentiated."""
    if not any(map(_is_windowed, jaxprs.equations(closed))):
        return closed
    return jaxprs.retrace(closed, lambda inputs: jaxprs.evaluate(closed, inputs, _bind))


def _is_windowed(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _JOINS:
        return False
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    short = all(type_.ndim == 1 and WINDOW < type_.size <= LONGEST for type_ in types[:-1])
    return short and types[-1].ndim == 0


def _bind(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Array]:
    name = equation.primitive.name
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return jaxprs.evaluate(equation.params["call_jaxpr"], inputs, _bind)
    if not _is_windowed(equation):
        return bind_rewritten(equation, inputs, without_windows)
    vector, join = inputs[0] * inputs[1] if name == "dot_general" else inputs[0], _JOINS[name]
    start = _identity(name, vector.dtype)
    halves = jnp.split(lax.pad(vector, start, [(0, vector.size % 2, 0)]), 2)
    return [join(*_together(halves, [start, start], join, 0))]


def _identity(name: str, dtype: Any) -> np.ndarray:
    if name == "reduce_and":
        return ~np.zeros((), dtype)
    if name not in ("reduce_max", "reduce_min"):
        return np.zeros((), dtype)
    ends: Any = (False, True) if dtype == np.bool_ else (-np.inf, np.inf)
    if jnp.issubdtype(dtype, jnp.integer):
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.array(ends[name == "reduce_min"], dtype)
