"""Conditions on the data. Only those that a result rests on are ever computed."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from plbl._program.nodes import Node

Condition = bool | Node


class Sign(NamedTuple):
    """When all the entries of an array have one sign."""

    nonnegative: Condition
    nonpositive: Condition


def holds(test: Callable[..., Any], *nodes: Node) -> Condition:
    """That an elementwise test of some arrays is true throughout. False if they are not at hand."""
    if all(node.number is not None for node in nodes):
        with np.errstate(all="ignore"):
            return bool(test(*(node.number for node in nodes)))
    if any(node.moves or node.untested for node in nodes):
        return False
    return Node("all", nodes, compute=lambda *values: jnp.all(test(*map(jnp.asarray, values))))


def sign(node: Node, strict: bool = False) -> Sign:
    """That of data. A divisor's is `strict`, since ``1 / -0.0`` is negative."""
    if not (node.is_float or node.has_dtype(jnp.integer)):
        return Sign(False, False)
    if strict:
        return Sign(holds(lambda c: c > 0, node), holds(lambda c: c < 0, node))
    return Sign(holds(lambda c: c >= 0, node), holds(lambda c: c <= 0, node))


def unused(which: Node, count: int) -> list[Condition]:
    """For each of so many cases, that no entry selects it. Out of range, the nearest is taken."""
    # Each test is written as `case OP which`.
    tests = [operator.lt, *[operator.ne] * (count - 2), operator.gt]
    cases = np.arange(count).astype(which.aval.dtype)
    return [both(count > 1, holds(partial(tests[i], cases[i]), which)) for i in range(count)]


def both(*conditions: Condition) -> Condition:
    return _joined(conditions, operator.and_, decisive=False)


def either(*conditions: Condition) -> Condition:
    return _joined(conditions, operator.or_, decisive=True)


def _joined(
    conditions: tuple[Condition, ...], join: Callable[[Any, Any], Any], decisive: bool
) -> Condition:
    if decisive in conditions:
        return decisive
    undecided = tuple(dict.fromkeys(each for each in conditions if isinstance(each, Node)))
    # A long chain of operations tends to ask the same of its data again and again.
    implied = {part for each in undecided if each.op == join.__name__ for part in each.operands}
    undecided = tuple(each for each in undecided if each not in implied)
    if len(undecided) > 1:
        return Node(join.__name__, undecided, compute=lambda *values: reduce(join, values))
    return undecided[0] if undecided else not decisive
