"""The graph that kinks are read from, with the degree in `x` of each node that is smooth."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from plbl._jax import jaxprs
from plbl._program import norms
from plbl._program.convexity import patterns
from plbl._program.gradients.indexing import unpromised
from plbl._program.graph import Graph, Nodes, graph_of_body
from plbl._program.kinks.formulas import COMPARISONS, MOST_NESTED, is_elementwise
from plbl._program.nodes import Node
from plbl._program.simplify import Simplified

CURVED = math.inf  # smooth, and no quadratic
# Operations that are linear in all of their float operands together.
_LINEAR = norms.SUMS | {"sub", "neg", "gather", "select_n"}
_CURVES = frozenset({"exp", "exp2", "expm1", "cosh", "log", "log1p", "logaddexp", "xlogy"})


def is_linear(node: Node, moving: Sequence[bool]) -> bool:
    """Whether the operation is affine in those of its operands that are `moving`."""
    if any(moves and not a.is_float for a, moves in zip(node.operands, moving, strict=True)):
        return False
    if node.op in norms.PRODUCTS:
        return sum(moving) == 1
    if node.op == "scan":
        return _is_linear_scan(node, list(moving))
    return node.is_float and (node.op in _LINEAR or (node.op == "div" and not moving[1]))


def _is_linear_scan(node: Node, moving: list[bool]) -> bool:
    body, carry = graph_of_body(node.params["jaxpr"]), jaxprs.carry_of(node.eqn)
    while True:
        reached = {each for each, moves in zip(body.inputs, moving, strict=True) if moves}
        for results in body.equations:
            flags = [each in reached for each in results[0].operands]
            if any(flags) and not is_linear(results[0], flags):
                return False
            reached.update(results if any(flags) else ())
        carried = [i for i, result in zip(carry, body.outputs, strict=False) if result in reached]
        if all(moving[i] for i in carried):
            return True
        moving = [moves or i in carried for i, moves in enumerate(moving)]


class Degrees(Simplified):
    """Each kink is spelled so that it has one base, where that can be done.

    Attributes:
        degrees: One, two or `CURVED`, for the nodes that are smooth by their composition.
        bases: For an elementwise formula of one affine node, that node.
    """

    def __init__(self, graph: Graph) -> None:
        x = graph.inputs[0]
        self.degrees: dict[Node, float] = {x: 1}
        self.bases: dict[Node, Node] = {x: x}
        self.dtype = x.aval.dtype
        self._differences: dict[Nodes, Node] = {}
        self._compared: dict[Node, Nodes] = {}
        super().__init__(graph)

    def degree(self, node: Node) -> float | None:
        return self.degrees.get(node) if node.moves else 0

    def is_coarse(self, node: Node) -> bool:
        """Whether the node rounds more than `x` does, and so has steps that the form would not."""
        narrow = node.is_float and node.aval.dtype.itemsize < self.dtype.itemsize
        return narrow or node.has_dtype(jnp.complexfloating)

    def _expanded(self, eqn: Any, operands: Nodes, source: Any) -> Nodes:
        if respelled := self._respelled(eqn, operands, source):
            return respelled
        if kept := unpromised(eqn.primitive.name, eqn.params):  # derivatives go through this graph
            eqn = eqn.replace(params=eqn.params | kept)
        known = len(self.equations)
        results = super()._expanded(eqn, operands, source)
        if self.equations[known:] == [results]:
            for node in filter(lambda node: node.moves and not self.is_coarse(node), results):
                self._note(node)
        return results

    def _note(self, node: Node) -> None:
        if (degree := self.composed(node)) is not None:
            self.degrees[node] = degree
        bases = {self.bases.get(each) for each in node.operands if each.moves}
        if is_elementwise(node) and len(bases) == 1 and (base := bases.pop()):
            self.bases[node] = base
        elif degree == 1:
            self.bases[node] = node
        if node.op == "sub" and degree == 1:
            self._differences[node.operands] = node

    def composed(self, node: Node) -> float | None:
        """The degree that a node has by those of its operands."""
        if scores := patterns.scores_of(node):
            return CURVED if self.degree(scores) else None
        degrees = [degree for degree in map(self.degree, node.operands) if degree is not None]
        if len(degrees) < len(node.operands) or not node.is_float:
            return None
        if is_linear(node, [each.moves for each in node.operands]):
            return max(degrees)
        if node.op in ("mul", "dot_general", "square"):
            return 2 if sum(degrees) == len(degrees) else CURVED
        if node.op not in ("sqrt", "pow", "integer_pow"):
            return CURVED if node.op in _CURVES else None
        # The root of anything else may be a norm, which has a kink at zero.
        base, power = node.operands[0], norms.power(node)
        lifted = base.op == "add" and any((each.number or 0) > 0 for each in base.operands)
        if power and power[1] == 2 and degrees[0] == 1:
            return 2
        return CURVED if power and (power[1] >= 2 or degrees[0] == 1 or lifted) else None

    def _respelled(self, eqn: Any, operands: Nodes, source: Any) -> Nodes | None:
        name, first = eqn.primitive.name, operands[0] if operands else None
        if first is None or not any(each.moves for each in operands):
            return None
        if name in ("reduce_max", "reduce_min") and (rows := _stacked(first, eqn.params["axes"])):
            extremum = jnp.maximum if name == "reduce_max" else jnp.minimum
            found = rows[:1]
            for row in rows[1:]:
                found = self._call(extremum, (*found, row), source)
            return found
        if name in ("reshape", "transpose", "slice") and first.op == "abs" and first in self.bases:
            return self._call(lax.abs, self._append(eqn, first.operands, source), source)
        if name == "select_n" and first.op in COMPARISONS and len(operands) == 3:
            compared = self._compared.get(first, first.operands)
            if set(compared) == set(operands[1:]):
                larger = (first.op in ("gt", "ge")) == (compared[0] is operands[2])
                return self._call(lax.max if larger else lax.min, compared, source)
        if len(operands) != 2 or not all(self.degrees.get(each) == 1 for each in operands):
            return None
        if len({self.bases[each] for each in operands}) == 1:
            return None
        if name == "sub" and (opposite := self._differences.get(operands[::-1])):
            return self._call(lax.neg, (opposite,), source)
        if name in COMPARISONS:
            test = self._call(lambda a, b: COMPARISONS[name](lax.sub(a, b), 0), operands, source)
            self._compared[test[0]] = operands
            return test
        if name in ("max", "min") and eqn.outvars[0].aval.size > 1:
            extremum = jnp.maximum if name == "max" else jnp.minimum
            return self._call(lambda a, b: b + extremum(lax.sub(a, b), 0), operands, source)
        return None


def _stacked(node: Node, axes: tuple[int, ...]) -> Nodes:
    """The few arrays that `node` stacks along these `axes`, unless they are single numbers."""
    if len(node.shape) < 2 or len(node.operands) > math.log2(MOST_NESTED + 1) + 1:
        return ()
    if node.op == "stack" and axes == (node.params["axis"],):
        return node.operands
    if node.op != "concatenate" or axes != (node.params["dimension"],):
        return ()
    shape = tuple(size for axis, size in enumerate(node.shape) if axis not in axes)
    rows = tuple(a.operands[0] for a in node.operands if a.op == "broadcast_in_dim")
    whole = len(rows) == len(node.operands) == node.shape[axes[0]]
    return rows if whole and all(row.shape == shape for row in rows) else ()
