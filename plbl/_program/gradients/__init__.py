"""Rewriting a program, at every depth, into one whose derivatives are valid cuts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from plbl._jax import jaxprs, subprograms
from plbl._jax.jaxprs import ClosedJaxpr
from plbl._program.gradients import inactive, indexing, roots, selection
from plbl._program.graph import Graph, graph_of_body
from plbl._program.nodes import Node, Values, bind
from plbl._program.norms import Powers


def rewrite(graph: Graph, primals: int | None = None) -> ClosedJaxpr:
    """The same values, with safe derivatives.

    In a custom JVP rule, the inputs after the first ``primals`` may be tangents.
    """
    linear = graph.tangents(primals)
    powers: dict[Node, Powers] = {}

    def apply(node: Node, values: Values) -> Sequence[Any]:
        if jaxprs.is_solve(node.eqn):
            # Its own objective has been rewritten already.
            return bind(node, values)
        if selection.is_extremum(node):
            return [selection.extremum(node, values)]
        if indexing.is_indexed(node):
            return indexing.indexed(node, values, linear)
        if node.op == "eq":
            return selection.equality(node, values)
        if node.op in roots.ROOTS:
            return roots.root(node, values, powers)
        nested = partial(_rewrite_body, primals=0 if node in linear else None)
        return subprograms.bind_rewritten(node.eqn, values.of(node.operands), nested)

    selected = jaxprs.retrace(graph.jaxpr, partial(graph.run, apply=apply))
    # A selection among floats in the user's own program is how missing data is masked.
    masks_data = any(node.op == "select_n" and node.is_float for node, *_ in graph.equations)
    return inactive.guard(jaxprs.copy_constants(selected), masks_data, primals)


def _rewrite_body(closed: ClosedJaxpr, *, primals: int | None = None) -> ClosedJaxpr:
    return rewrite(graph_of_body(closed), primals)
