"""Gathers and scatters whose derivatives hold for any indices.

``x[i]`` promises that ``i`` is in range, and an option promises that no index repeats. JAX's
derivatives rely on such promises, and XLA's values do not: out of range, a gather reads the nearest
entry and its transpose, a scatter, writes nothing. So each promise is replaced by what XLA does.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._jax import jaxprs
from plbl._jax.jaxprs import JaxprEqn

INDEXED = frozenset({"gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul"})
_Mode = lax.GatherScatterMode


def _without_promises(eqn: JaxprEqn) -> dict[str, Any]:
    """The options under which a gather or a scatter has the same values, and assumes nothing."""
    mode = eqn.params["mode"]
    if mode == _Mode.PROMISE_IN_BOUNDS:
        mode = _Mode.CLIP if eqn.primitive.name == "gather" else _Mode.FILL_OR_DROP
    return {"mode": mode, "indices_are_sorted": False, "unique_indices": False}


def indexed(eqn: JaxprEqn, inputs: list[Any], linear_in_updates: bool) -> Sequence[Any]:
    """Evaluate one of `INDEXED`."""
    name, options = eqn.primitive.name, _without_promises(eqn)
    if not eqn.params["unique_indices"] or (name == "scatter" and eqn.params["update_jaxpr"]):
        return jaxprs.bind(eqn, inputs, **options)
    # One window cannot overlap another, and a product of tangents would not be linear.
    if _has_one_window(eqn) or (name == "scatter-mul" and linear_in_updates):
        return jaxprs.bind(eqn, inputs, **options | {"unique_indices": True})
    # Without the promise JAX cannot transpose an assignment, nor differentiate a product.
    if name in ("scatter", "scatter-mul"):
        rule: Any = _assign if name == "scatter" else _multiply
        return [rule(*inputs, eqn.params["dimension_numbers"], options["mode"])]
    return jaxprs.bind(eqn, inputs, **options)


def _has_one_window(eqn: Any) -> bool:
    """Whether each member of a batch has at most one index."""
    numbers, shape = eqn.params["dimension_numbers"], eqn.invars[1].aval.shape
    gathers = eqn.primitive.name == "gather"
    batch = (
        numbers.start_indices_batching_dims if gathers else numbers.scatter_indices_batching_dims
    )
    return math.prod(size for axis, size in enumerate(shape[:-1]) if axis not in batch) <= 1


def _positions(array: Array) -> Array:
    return jnp.arange(np.size(array)).reshape(np.shape(array))


def _assign(operand: Array, indices: Array, updates: Array, numbers: Any, mode: Any) -> Array:
    """Scatter the entries' positions, and read each result from the position that it ends with."""
    offered = np.size(operand) + _positions(updates)
    sources = lax.scatter(_positions(operand), indices, offered, numbers, mode=mode)
    return lax.concatenate([jnp.ravel(operand), jnp.ravel(updates)], 0)[sources]


def _multiply(operand: Array, indices: Array, updates: Array, numbers: Any, mode: Any) -> Array:
    """Sort the factors by the entry that they go to, and take the product of each run."""
    collapsed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (np.shape(updates)[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in collapsed else next(window) for axis in range(np.ndim(operand))]
    transposed = lax.GatherDimensionNumbers(*numbers)
    targets = lax.gather(_positions(operand), indices, transposed, sizes, mode=mode, fill_value=-1)
    order = jnp.argsort(targets.ravel())

    def extend(left: Any, right: Any) -> tuple[Array, Array]:
        return right[0], jnp.where(left[0] == right[0], left[1], 1) * right[1]

    _, products = lax.associative_scan(extend, (targets.ravel()[order], jnp.ravel(updates)[order]))
    ranks = jnp.argsort(order).reshape(np.shape(updates))
    last = lax.scatter_max(jnp.full(np.shape(operand), -1), indices, ranks, numbers, mode=mode)
    return operand * products.at[last].get(mode="fill", fill_value=1, wrap_negative_indices=False)


def select_in_range(which: Any, *cases: Any) -> Array:
    """``select_n``, whose value takes the nearest case for a number out of range, too."""
    return lax.select_n(jnp.clip(which, 0, len(cases) - 1), *cases)
