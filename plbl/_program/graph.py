"""A jaxpr as one flat graph, with its calls inlined."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from plbl._jax import jaxprs, subprograms
from plbl._jax.jaxprs import ClosedJaxpr, JaxprEqn, Literal
from plbl._jax.varying import vary_like
from plbl._program.nodes import Apply, Node, Values, bind, serials

Nodes = tuple[Node, ...]

_FOLDS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "pvary", "convert_element_type"), np.asarray),
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"gt": np.greater, "ge": np.greater_equal, "lt": np.less, "le": np.less_equal},
    "sqrt": np.sqrt,
}


class Graph:
    """A program with every equation as it was written, but no `jit`, `relu` or `clamp`.

    The last two become maxima and minima. Loops, branches, custom rules and solves stay whole, as
    does a `jit` that `inlines` turns down. The first `moving` inputs depend on ``x``.
    """

    def __init__(
        self, jaxpr: ClosedJaxpr, moving: int = 1, inlines: Callable[[Any], bool] = lambda _: True
    ) -> None:
        self.jaxpr, self._inlines = jaxpr, inlines
        self.inputs = [Node("input", (), a, moves=i < moving) for i, a in enumerate(jaxpr.in_avals)]
        self.equations: list[Nodes] = []  # the results of each, in order
        self._last_effect: Nodes = ()
        self.outputs = self._inline(jaxpr, self.inputs)

    def values(self, x: Any, params: Sequence[Any]) -> Values:
        """The nodes' values, given the leading `params`. One that does not move needs no `x`."""
        given = zip(self.inputs, (x, *params), strict=False)
        return Values((node, vary_like(value, node.aval)) for node, value in given)

    def run(self, inputs: Sequence[Any], apply: Apply = bind) -> list[Any]:
        """The outputs, after every equation has gone through `apply`."""
        values = Values(zip(self.inputs, inputs, strict=True), apply)
        values.of(results[0] for results in self.equations)
        return values.of(self.outputs)

    def tangents(self, primals: int | None) -> set[Node]:
        """The inputs of a JVP rule after its first `primals`, and all that they reach."""
        found = set() if primals is None else set(self.inputs[primals:])
        for results in self.equations:
            if not found.isdisjoint(results[0].operands):
                found.update(results)
        return found

    def _inline(self, program: Any, inputs: Sequence[Node], caller: Any = None) -> Nodes:
        jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            nodes[var] = _constant("data", var.aval, value)

        def read(atom: Any) -> Node:
            literal = isinstance(atom, Literal)
            return _constant("literal", atom.aval, atom.val) if literal else nodes[atom]

        for eqn in jaxpr.eqns:
            source = eqn.source_info if not caller or jaxprs.user_line(eqn.source_info) else caller
            results = self._add(eqn, tuple(map(read, eqn.invars)), source)
            nodes.update(zip(eqn.outvars, results, strict=False))
        return tuple(map(read, jaxpr.outvars))

    def _call(self, fun: Callable[..., Any], operands: Nodes, source: Any) -> Nodes:
        return self._inline(jax.make_jaxpr(fun)(*(o.aval for o in operands)), operands, source)

    def _add(self, eqn: JaxprEqn, operands: Nodes, source: Any) -> Nodes:
        if _is_jit(eqn) and self._inlines(eqn):
            return self._inline(eqn.params["jaxpr"], operands, source)
        if len(operands) == 1 and subprograms.is_call_of(eqn, jax.nn.relu):
            return self._inline(eqn.params["call_jaxpr"], operands, source)
        if eqn.primitive.name == "clamp":
            lower, operand, upper = operands
            (raised,) = self._call(lax.max, (operand, lower), source)
            return self._call(lax.min, (raised, upper), source)
        return self._append(eqn, operands, source)

    def _append(self, eqn: JaxprEqn, operands: Nodes, source: Any) -> Nodes:
        results = results_of(eqn, operands, source)
        if eqn.effects:
            for node in results:
                # What is read from a mutable array may have come from x.
                node.moves, node.after = True, self._last_effect
            self._last_effect = results[:1]
        self.equations.append(results)
        return results


def graph_of_body(body: ClosedJaxpr) -> Graph:
    """That of a loop, a branch or a rule: any input may move, and it cannot gain constants."""
    return Graph(body, len(body.in_avals), inlines=lambda jit: not jit.params["jaxpr"].consts)


def _constant(op: str, aval: Any, value: Any) -> Node:
    is_number = op == "literal" and not np.ndim(value) and np.isrealobj(value)
    number = np.asarray(value, aval.dtype) if is_number else None
    return Node(op, aval=aval, number=number, compute=lambda: value)


def results_of(eqn: JaxprEqn, operands: Nodes, source: Any) -> Nodes:
    """A node for each result. An equation that has none, such as a print, gets a stand-in."""
    op, moves = eqn.primitive.name, any(each.moves for each in operands)
    untested = any(each.untested for each in operands)
    result = partial(Node, eqn=eqn, source=source, untested=untested, serial=next(serials))
    avals = [var.aval for var in eqn.outvars] or [jax.typeof(False)]
    first, *rest = (result(op, operands, aval, moves, index=i) for i, aval in enumerate(avals))
    numbers = [each.number for each in operands]
    known = op in _FOLDS and all(number is not None for number in numbers)
    if known and (first.is_float or first.has_dtype(bool) or op == "pvary"):
        with np.errstate(all="ignore"):
            first.number = np.asarray(_FOLDS[op](*numbers)).astype(first.aval.dtype)
    return first, *rest


def without_data(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Any]]:
    """Make inputs of a program's constants, and of those that its jitted functions close over."""
    if any(map(_holds_data, closed.eqns)):
        closed = jaxprs.retrace(closed, Graph(closed, inlines=_holds_data).run)
    return jaxprs.hoist_constants(closed)


def _is_jit(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "jit" and not jaxprs.is_solve(eqn)


def _holds_data(eqn: JaxprEqn) -> bool:
    body: Any = eqn.params.get("jaxpr")
    return _is_jit(eqn) and (bool(body.consts) or any(map(_holds_data, body.eqns)))
