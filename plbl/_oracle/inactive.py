"""Keeping NaN out of gradients when it arises in a branch that was not taken.

Reverse mode sends a zero into the unselected branch of a ``where`` or a maximum, and a singular
operation there turns it into ``0 * inf``. Reading every such product as zero would be unsound: in
``-sqrt(x) * sqrt(y)`` at the origin the zero is a coincidence and the NaN is the truth. So a first
pass finds the entries that the selections discard, and the second stops derivatives at just those.
Both passes compute the same values, which lets XLA share them.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from plbl._oracle import jaxprs

# Operations whose value or slope can be infinite or NaN at a moderate, finite input.
_SINGULAR = frozenset(
    {"sqrt", "rsqrt", "cbrt", "pow", "div", "log", "log1p", "exp", "exp2", "expm1", "sinh", "cosh"}
    | {"asin", "acos", "acosh", "atanh", "atan2", "lgamma", "digamma", "erf_inv"}
)
_NONLINEAR = _SINGULAR | {"mul", "integer_pow", "square", "sin", "cos", "tan", "tanh", "logistic"}
_ELEMENTWISE = _NONLINEAR | {"add", "add_any", "sub", "neg", "abs", "convert_element_type", "copy"}
# Operations that move or add entries, so that their transpose tells which entries were used.
_ROUTING = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate", "stack"}
    | {"reduce_sum", "cumsum", "pad", "gather", "dynamic_slice", "split", "unstack"}
)


def guard(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Stop derivatives at the entries that no output uses, wherever they could turn into NaN."""
    hazards = _hazards(closed)
    # The first pass would repeat an effect or a host call.
    if not hazards or closed.effects or jaxprs.calls_host(closed):
        return closed

    def guarded(*inputs: Any) -> list[Any]:
        used = _used_entries(closed, jaxprs.all_values(closed, lax.stop_gradient(inputs)))

        def step(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if id(eqn) in hazards:
                return _gated(eqn, operands, [used.get(var) for var in eqn.outvars])
            return jaxprs.bind(eqn, operands)

        return jaxprs.evaluate(closed, inputs, step)

    return jax.make_jaxpr(guarded)(*closed.in_avals)


def _is_float(atom: Any) -> bool:
    return not isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _is_singular(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "div":
        return not isinstance(eqn.invars[1], Literal)
    return name in _SINGULAR or (name == "integer_pow" and eqn.params["y"] < 0)


def _hazards(closed: ClosedJaxpr) -> set[int]:
    """The ids of the equations that a selection may discard and whose slope may be non-finite."""
    always_used = {atom for atom in closed.jaxpr.outvars if isinstance(atom, Var)}
    sometimes_used: set[Var] = set()
    discardable = set()
    for eqn in reversed(closed.eqns):
        operands: list[Any] = [atom for atom in eqn.invars if _is_float(atom)]
        if not always_used.isdisjoint(eqn.outvars):
            (sometimes_used if eqn.primitive.name == "select_n" else always_used).update(operands)
        elif not sometimes_used.isdisjoint(eqn.outvars):
            sometimes_used.update(operands)
            discardable.add(id(eqn))

    hazards, tainted = set(), set()
    for eqn in closed.eqns:
        inner = list(jaxprs.equations(tuple(eqn.params.values())))
        if any(map(_is_singular, [eqn, *inner])) or any(
            _is_float(atom) and atom in tainted for atom in eqn.invars
        ):
            tainted.update(eqn.outvars)
            if inner or eqn.primitive.name in _NONLINEAR or eqn.primitive.name == "dot_general":
                hazards.add(id(eqn))
    return hazards & discardable


def _used_entries(closed: ClosedJaxpr, values: jaxprs.Values) -> dict[Var, Array | None]:
    """For each variable, a mask that covers the entries which reach an output. None covers all."""
    used: dict[Any, Array | None] = {atom: None for atom in closed.jaxpr.outvars if _is_float(atom)}
    for eqn in reversed(closed.eqns):
        if not any(var in used for var in eqn.outvars):
            continue
        masks = [used.get(var, np.False_) for var in eqn.outvars]
        operands = [values.read(atom) for atom in eqn.invars]
        for atom, mask in zip(eqn.invars, _pull_back(eqn, operands, masks), strict=True):
            if not _is_float(atom):
                continue
            earlier = used.get(atom, mask)
            used[atom] = None if mask is None or earlier is None else mask | earlier
    return used


def _pull_back(eqn: Any, operands: list[Any], masks: list[Any]) -> list[Any]:
    """The used entries of an equation's operands, given those of its results."""
    name = eqn.primitive.name
    if name == "select_n":
        which = operands[0]
        cases = [which == np.asarray(i, which.dtype) for i in range(len(operands) - 1)]
        cases = [jnp.broadcast_to(case, np.shape(operands[1])) for case in cases]
        return [None, *(case if masks[0] is None else case & masks[0] for case in cases)]
    if any(mask is None for mask in masks):
        return [None] * len(operands)
    if name in _ELEMENTWISE:
        return [_shrink(masks[0], np.shape(operand)) for operand in operands]
    if name in _ROUTING and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        results, transpose = jax.vjp(lambda *xs: list(jaxprs.bind(eqn, xs)), *operands)
        counts = transpose(
            [
                lax.select(
                    jnp.broadcast_to(mask, result.shape),
                    lax.full_like(result, 1),
                    lax.full_like(result, 0),
                )
                for mask, result in zip(masks, results, strict=True)
            ]
        )
        return [
            count > 0 if _is_float(atom) else None
            for atom, count in zip(eqn.invars, counts, strict=True)
        ]
    anything = reduce(jnp.logical_or, map(jnp.any, masks))
    return [jnp.broadcast_to(anything, np.shape(operand)) for operand in operands]


def _shrink(mask: Array, shape: tuple[int, ...]) -> Array:
    """Undo the broadcasting of an elementwise operation's operand."""
    if mask.shape == shape:
        return mask
    if not shape:
        return mask.any()
    return mask.any([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _gate(mask: Array, value: Any) -> Array:
    return lax.select(jnp.broadcast_to(mask, value.shape), value, lax.stop_gradient(value))


def _gated(eqn: Any, operands: list[Any], masks: list[Any]) -> Sequence[Any]:
    known = [mask for mask in masks if mask is not None]
    if eqn.primitive.name in _ELEMENTWISE:
        # Broadcasting first keeps one discarded entry's NaN out of a sum shared with the others.
        mask = known[0]
        operands = [
            _gate(mask, jnp.broadcast_to(operand, mask.shape)) if _is_float(atom) else operand
            for atom, operand in zip(eqn.invars, operands, strict=True)
        ]
    else:
        mask = reduce(jnp.logical_or, map(jnp.any, known))
        operands = [
            _gate(mask, operand) if _is_float(atom) else operand
            for atom, operand in zip(eqn.invars, operands, strict=True)
        ]
    return jaxprs.bind(eqn, operands)
