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

from plbl._jax.jaxprs import Graph, JaxprEqn, Literal, Values, bind


def _extremum(a: Any, b: Any, *, largest: bool) -> Array:
    b_wins = lax.le if largest else lax.ge
    shape = lax.broadcast_shapes(np.shape(a), np.shape(b))
    # A failed comparison already picks a NaN in `a`, so a known `b` needs no second test.
    take_b = b_wins(a, b)
    if isinstance(b, Array) or np.isnan(b).any():
        take_b = lax.bitwise_or(take_b, lax.ne(b, b))
    return lax.select(take_b, jnp.broadcast_to(b, shape), jnp.broadcast_to(a, shape))


def _clamp(lower: Any, operand: Any, upper: Any) -> Array:
    return _extremum(_extremum(operand, lower, largest=True), upper, largest=False)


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


def _scatter(
    operand: Array, indices: Array, updates: Array, *, largest: bool, **params: Any
) -> Array:
    """Scatter the candidates' ranks, which are exact, and look the winners up."""
    candidates = lax.concatenate([jnp.ravel(operand), jnp.ravel(updates)], 0)
    # NaN sorts last under either sign, so it outranks every number.
    order = jnp.argsort(lax.stop_gradient(candidates if largest else -candidates))
    ranks = jnp.argsort(order)
    split = np.size(operand)
    best = lax.scatter_max(
        ranks[:split].reshape(np.shape(operand)),
        indices,
        ranks[split:].reshape(np.shape(updates)),
        params["dimension_numbers"],
        mode=params["mode"],
    )
    return candidates[order[best]]


# The rules of sort, top_k, abs and reduce_window already work from indices or from operands.
RULES: dict[str, Callable[..., Array]] = {
    "max": partial(_extremum, largest=True),
    "min": partial(_extremum, largest=False),
    "clamp": _clamp,
    "reduce_max": partial(_reduce, largest=True),
    "reduce_min": partial(_reduce, largest=False),
    "cummax": partial(_cumulative, largest=True),
    "cummin": partial(_cumulative, largest=False),
    "scatter-max": partial(_scatter, largest=True),
    "scatter-min": partial(_scatter, largest=False),
}


def is_extremum(eqn: JaxprEqn) -> bool:
    """Whether `RULES` should replace this equation."""
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    return (
        eqn.primitive.name in RULES
        and jnp.issubdtype(avals[0].dtype, jnp.floating)
        and all(aval.size for aval in avals)
        and eqn.params.get("axes") != ()
    )


def equality(eqn: JaxprEqn, graph: Graph, values: Values) -> Sequence[Any]:
    """Evaluate ``==``, safely if it asks whether an operand attains its own extremum.

    That test is already in the program when the user differentiated a maximum themselves, with
    ``jax.value_and_grad`` or inside a custom rule. Its meaning in exact arithmetic is unchanged.
    """
    plain = bind(eqn, [values.read(atom) for atom in eqn.invars])
    for operand, result in (eqn.invars, eqn.invars[::-1]):
        source = graph.producer(result)
        reshaped = None
        if source is not None and source.primitive.name in ("reshape", "broadcast_in_dim"):
            reshaped, source = source, graph.producer(source.invars[0])
        if source is None or not is_extremum(source) or isinstance(operand, Literal):
            continue
        if not any(atom is operand for atom in source.invars):
            continue
        name, value = source.primitive.name, values[operand]
        if name in ("max", "min") and reshaped is None:
            other = values.read(source.invars[source.invars[0] is operand])
            return [lax.ge(value, other) if name == "max" else lax.le(value, other)]
        if name in ("reduce_max", "reduce_min") and _restores_axes(source, reshaped):
            winner = _winner(value, source.params["axes"], name == "reduce_max")
            return [plain[0] | (winner & lax.eq(value, value))]
    return plain


def _restores_axes(reduction: Any, reshaped: Any) -> bool:
    """Whether a reduction's result lines up again with the entries that it came from."""
    shape, axes = reduction.invars[0].aval.shape, reduction.params["axes"]
    if reshaped is None:
        return len(axes) == len(shape)
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    return reshaped.outvars[0].aval.shape == kept and reshaped.params.get("dimensions") is None
