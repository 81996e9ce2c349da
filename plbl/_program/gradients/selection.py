"""Maxima and minima written as a comparison and a selection.

JAX differentiates a maximum by testing ``operand == result``. XLA may compute the operand twice
with different rounding; then no operand passes the test, and the gradient is wrong far from any
tie. The forms here compare operands only with each other. They always pick exactly one piece,
never multiply an inactive one by zero, and pick a NaN if there is one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._program.nodes import Node, Values, bind


def _extremum(a: Any, b: Any, *, largest: bool, b_may_be_nan: bool = True) -> Array:
    b_wins = lax.le if largest else lax.ge
    shape = lax.broadcast_shapes(np.shape(a), np.shape(b))
    # A failed comparison already picks a NaN in `a`, so a known `b` needs no second test.
    take_b = b_wins(a, b)
    if b_may_be_nan:
        take_b = lax.bitwise_or(take_b, lax.ne(b, b))
    return lax.select(take_b, jnp.broadcast_to(b, shape), jnp.broadcast_to(a, shape))


def _winner(operand: Array, axes: Sequence[int], largest: bool) -> Array:
    """A mask that is true at exactly one extreme entry along ``axes``."""
    shape, axes = np.shape(operand), sorted(axes)
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    size = math.prod(shape[axis] for axis in axes)
    index_dtype = np.dtype(np.int32 if size < 2**31 else np.int64)
    search = lax.argmax if largest else lax.argmin
    operand = lax.stop_gradient(operand)
    if len(axes) == 1:
        best = search(operand, axes[0], index_dtype)
        position = lax.broadcasted_iota(index_dtype, shape, axes[0])
    else:
        merged = lax.reshape(operand, [*(shape[axis] for axis in kept), size], [*kept, *axes])
        best = search(merged, len(kept), index_dtype)
        position = lax.reshape(lax.iota(index_dtype, size), [shape[axis] for axis in axes])
        position = lax.broadcast_in_dim(position, shape, axes)
    return lax.eq(position, lax.broadcast_in_dim(best, shape, kept))


def _reduce(operand: Array, *, axes: Sequence[int], largest: bool, **_: Any) -> Array:
    chosen = lax.select(_winner(operand, axes, largest), operand, lax.full_like(operand, 0))
    return lax.reduce_sum(chosen, axes)


def _cumulative(operand: Array, *, axis: int, reverse: bool, largest: bool) -> Array:
    return lax.associative_scan(partial(_extremum, largest=largest), operand, reverse, axis)


def _scatter(operand: Array, indices: Array, updates: Array, largest: bool, **params: Any) -> Array:
    """Scatter the candidates' ranks, which are exact, and look the winners up."""
    candidates = lax.concatenate([jnp.ravel(operand), jnp.ravel(updates)], 0)
    # NaN sorts last under either sign, so it outranks every number.
    order = jnp.argsort(lax.stop_gradient(candidates if largest else -candidates))
    ranks = jnp.argsort(order)
    held, offered = jnp.split(ranks, [np.size(operand)])
    held, offered = held.reshape(np.shape(operand)), offered.reshape(np.shape(updates))
    best = lax.scatter_max(held, indices, offered, params["dimension_numbers"], mode=params["mode"])
    return candidates[order[best]]


# The rules of sort, top_k, abs and reduce_window already work from indices or from operands.
_RULES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("max", "min"), _extremum),
    **dict.fromkeys(("reduce_max", "reduce_min"), _reduce),
    **dict.fromkeys(("cummax", "cummin"), _cumulative),
    **dict.fromkeys(("scatter-max", "scatter-min"), _scatter),
}


def is_extremum(node: Node) -> bool:
    return (
        node.op in _RULES
        and node.is_float
        and all(operand.aval.size for operand in node.operands)
        and node.params.get("axes") != ()
    )


def extremum(node: Node, values: Values) -> Array:
    options, number = {**node.params, "largest": node.op.endswith("max")}, node.operands[-1].number
    if node.op in ("max", "min") and number is not None:
        options["b_may_be_nan"] = np.isnan(number)
    return _RULES[node.op](*values.of(node.operands), **options)


def equality(node: Node, values: Values) -> Sequence[Any]:
    """Evaluate ``==``, safely if it asks whether an operand attains its own extremum.

    That test is already in the program when the user differentiated a maximum themselves, with
    ``jax.value_and_grad`` or inside a custom rule. Its meaning in exact arithmetic is unchanged.
    """
    plain = bind(node, values)
    for operand, result in (node.operands, node.operands[::-1]):
        source = result.operands[0] if result.op in ("reshape", "broadcast_in_dim") else result
        if not is_extremum(source) or operand.op == "literal" or operand not in source.operands:
            continue
        value = values[operand]
        if source.op in ("max", "min") and source is result:
            other = values[source.operands[source.operands[0] is operand]]
            return [lax.ge(value, other) if source.op == "max" else lax.le(value, other)]
        if source.op in ("reduce_max", "reduce_min") and _restores_axes(source, result):
            winner = _winner(value, source.params["axes"], source.op == "reduce_max")
            return [plain[0] | (winner & lax.eq(value, value))]
    return plain


def _restores_axes(reduction: Node, result: Node) -> bool:
    """Whether a reduction's result lines up again with the entries that it came from."""
    shape, axes = reduction.operands[0].shape, reduction.params["axes"]
    if result is reduction:
        return len(axes) == len(shape)
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    return result.shape == kept and result.params.get("dimensions") is None
