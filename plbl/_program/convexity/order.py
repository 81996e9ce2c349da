"""Sorted entries, eigenvalues and singular values, whose largest few have a convex sum."""

from collections.abc import Mapping
from dataclasses import replace

from plbl._program.conditions import both
from plbl._program.convexity.facts import Facts, Order
from plbl._program.nodes import Node

SORTING = frozenset({"sort", "top_k", "eigh", "svd"})


def sorted_facts(node: Node, known: Mapping[Node, Facts]) -> Facts:
    """The result of one of `SORTING`."""
    f, params, last = known[node.operands[0]], node.params, len(node.shape) - 1
    # Sorting can move a NaN out of the entries that are kept.
    convex, concave = both(f.convex, f.total), both(f.concave, f.total)
    affine = both(convex, concave)
    signs = Facts(nonnegative=f.nonnegative, nonpositive=f.nonpositive)
    if node.op == "sort" and len(node.operands) == 1:
        return replace(signs, order=Order(params["dimension"], True, convex, concave))
    if node.op == "top_k" and node.index == 0:
        axis = params.get("axis", last) % len(node.shape)
        return replace(signs, order=Order(axis, False, convex, False))
    if params.get("subset_by_index") is not None:
        return Facts()
    if node.op == "svd" and node.index == 0:
        return Facts(nonnegative=True, order=Order(last, False, affine, False))
    if node.op == "eigh" and node.index == 1 and params["sort_eigenvalues"]:
        # Otherwise the value reads one triangle, and the derivative both.
        valid = both(affine, _is_symmetrised(node.operands[0]))
        return Facts(order=Order(last, True, valid, valid))
    return Facts()


def from_sorted(node: Node, f: Facts) -> Facts | None:
    """The result of an operation on a sorted array, if its order matters to that operation."""
    if f.order is None:
        return None
    order, params = f.order, node.params
    if node.op == "rev":
        flipped = order.axis in params["dimensions"]
        return replace(f, order=replace(order, ascending=order.ascending != flipped))
    if node.op == "slice" and (not params["strides"] or params["strides"][order.axis] == 1):
        first = params["start_indices"][order.axis] == 0
        last = params["limit_indices"][order.axis] == node.operands[0].shape[order.axis]
        largest, smallest = (last, first) if order.ascending else (first, last)
        order = replace(order, top=both(order.top, largest), bottom=both(order.bottom, smallest))
        if node.shape[order.axis] == 1:
            return replace(f, convex=order.top, concave=order.bottom, order=None)
        return replace(f, order=order)
    if node.op in ("reduce_sum", "reduce_max", "reduce_min") and order.axis in params["axes"]:
        convex = both(order.top, node.op != "reduce_min")
        concave = both(order.bottom, node.op != "reduce_max")
        return replace(f, convex=convex, concave=concave, order=None)
    return None


def _is_symmetrised(matrix: Node) -> bool:
    """Whether this is ``(a + a.T) / c`` for a number ``c``."""
    if matrix.op != "div" or matrix.operands[1].number is None or matrix.operands[0].op != "add":
        return False
    a, other = matrix.operands[0].operands
    rank = len(a.shape)
    swap = (*range(rank - 2), rank - 1, rank - 2)
    transposed = other.op == "transpose" and tuple(other.params["permutation"]) == swap
    return transposed and other.operands[0] is a and a.shape == other.shape
