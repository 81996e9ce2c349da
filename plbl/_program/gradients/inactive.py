"""Keeping NaN out of gradients when it arises in a branch that was not taken.

Reverse mode sends a zero into the unselected branch of a ``where`` or a maximum, and a singular
operation there turns it into ``0 * inf``. Reading every such product as zero would be unsound: in
``-sqrt(x) * sqrt(y)`` at the origin the zero is a coincidence and the NaN is the truth. So a first
pass finds the entries that the selections discard, and the second stops derivatives at just those.
Both passes compute the same values, which lets XLA share them.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from plbl._jax import jaxprs
from plbl._jax.jaxprs import ClosedJaxpr, JaxprEqn, Literal
from plbl._jax.varying import axes_of
from plbl._program.graph import Graph, Nodes, graph_of_body
from plbl._program.nodes import Node, Values, bind

# For each node, the entries that may reach an output. None stands for all of them.
Masks = dict[Node, Array | None]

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


def guard(closed: ClosedJaxpr, suspect_inputs: bool, primals: int | None) -> ClosedJaxpr:
    """Stop derivatives at the entries that no output uses, wherever they could turn into NaN.

    With ``suspect_inputs`` the data may hold NaN too, so that even a square needs guarding. Inputs
    after the first ``primals`` are the tangents of a custom rule. JAX has to transpose whatever
    is done with those, which it cannot do for ``stop_gradient``, so that is left as it is.
    """
    graph = graph_of_body(closed)
    linear = graph.tangents(primals)
    hazards = {each[0]: each for each in _hazards(graph, suspect_inputs) if each[0] not in linear}
    # The first pass would repeat an effect or a host call.
    if not hazards or closed.effects or jaxprs.calls_host(closed):
        return closed

    def guarded(inputs: Sequence[Any]) -> list[Any]:
        # No selection depends on a tangent, so any value will do for one.
        fixed = (
            (node, zero_from_primal(value) if node in linear else lax.stop_gradient(value))
            for node, value in zip(graph.inputs, inputs, strict=True)
        )
        used = _used_entries(graph, Values(fixed))

        def apply(node: Node, values: Values) -> Sequence[Any]:
            return _gated(hazards[node], values, used) if node in hazards else bind(node, values)

        return graph.run(inputs, apply)

    return jaxprs.retrace(closed, guarded)


def _has_slope(node: Node) -> bool:
    return node.op != "literal" and node.has_dtype(jnp.inexact)


def _is_maskable(operand: Node, results: Nodes) -> bool:
    """Under ``shard_map``, an operand that devices share cannot take one device's mask."""
    return _has_slope(operand) and all(axes_of(r.aval) <= axes_of(operand.aval) for r in results)


def _is_singular(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "div":
        return not isinstance(eqn.invars[1], Literal)
    return name in _SINGULAR or (name == "integer_pow" and eqn.params["y"] < 0)


def _hazards(graph: Graph, suspect_inputs: bool) -> Iterator[Nodes]:
    """The equations that a selection may discard, and whose slope may be non-finite."""
    always_used, sometimes_used = set(graph.outputs), set[Node]()
    for results in reversed(graph.equations):
        operands = list(filter(_has_slope, results[0].operands))
        always_used.update(each for each in operands if not _is_maskable(each, results))
        if not always_used.isdisjoint(results):
            (sometimes_used if results[0].op == "select_n" else always_used).update(operands)
        elif not sometimes_used.isdisjoint(results):
            sometimes_used.update(operands)

    tainted: set[Node] = set()
    for results in graph.equations:
        node = results[0]
        inner = list(jaxprs.equations(tuple(node.params.values())))
        if any(map(_is_singular, [node.eqn, *inner])) or any(
            _has_slope(each) and each in tainted for each in node.operands
        ):
            tainted.update(results)
            hazard = bool(inner) or node.op in _NONLINEAR or node.op == "dot_general"
        else:
            hazard = suspect_inputs and node.op in _NONLINEAR
        if hazard and always_used.isdisjoint(results) and not sometimes_used.isdisjoint(results):
            yield results


def _used_entries(graph: Graph, values: Values) -> Masks:
    used: Masks = dict.fromkeys(filter(_has_slope, graph.outputs))
    for results in reversed(graph.equations):
        if used.keys().isdisjoint(results):
            continue
        node, masks = results[0], [used.get(each, np.False_) for each in results]
        for operand, mask in zip(node.operands, _pull_back(node, values, masks), strict=True):
            if _has_slope(operand):
                earlier = used.get(operand, np.False_)
                known = mask is not None and earlier is not None and _is_maskable(operand, results)
                used[operand] = mask | earlier if known else None
    return used


def _pull_back(node: Node, values: Values, masks: list[Any]) -> list[Any]:
    """The used entries of an equation's operands, given those of its results."""
    if node.op == "select_n":
        which = jnp.broadcast_to(values[node.operands[0]], node.shape)
        taken = [which == np.asarray(i, which.dtype) for i in range(len(node.operands) - 1)]
        return [None, *(mask if masks[0] is None else mask & masks[0] for mask in taken)]
    if any(mask is None for mask in masks):
        return [None] * len(node.operands)
    if node.op in _ELEMENTWISE:
        return [_shrink(masks[0], operand.shape) for operand in node.operands]
    if node.op in _ROUTING and node.is_float:
        operands = values.of(node.operands)
        results, transpose = jax.vjp(lambda *xs: list(jaxprs.bind(node.eqn, xs)), *operands)
        counts = transpose(list(map(_indicator, masks, results)))
        return [count > 0 if count.dtype == results[0].dtype else None for count in counts]
    anything = reduce(jnp.logical_or, map(jnp.any, masks))
    return [jnp.broadcast_to(anything, operand.shape) for operand in node.operands]


def _indicator(mask: Array, like: Array) -> Array:
    return jnp.where(mask, lax.full_like(like, 1), lax.full_like(like, 0))


def _shrink(mask: Array, shape: tuple[int, ...]) -> Array:
    """Undo the broadcasting of an elementwise operation's operand."""
    if mask.shape == shape:
        return mask
    if not shape:
        return mask.any()
    return mask.any([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _gated(results: Nodes, values: Values, used: Masks) -> Sequence[Any]:
    """Apply an equation, passing no derivative to its operands where its results go unused."""
    node, known = results[0], [mask for mask in map(used.get, results) if mask is not None]
    elementwise = node.op in _ELEMENTWISE
    mask = known[0] if elementwise else reduce(jnp.logical_or, map(jnp.any, known))

    def gate(operand: Node) -> Any:
        if not _is_maskable(operand, results):
            return values[operand]
        # Broadcasting first keeps one discarded entry's NaN out of a sum shared with the others.
        value = jnp.broadcast_to(values[operand], mask.shape) if elementwise else values[operand]
        return lax.select(mask, value, lax.stop_gradient(value))

    return jaxprs.bind(node.eqn, list(map(gate, node.operands)))
