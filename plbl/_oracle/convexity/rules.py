"""The facts of each operation's result, from those of its operands."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from plbl._oracle.convexity import facts, graph, order, patterns
from plbl._oracle.convexity.conditions import Condition, both, either, holds
from plbl._oracle.convexity.facts import Facts
from plbl._oracle.convexity.graph import Node

_ZERO, _POSITIVE = facts.constant(True, True), facts.constant(True, False)

# Operations that move or add entries. Their operands other than floats are indices.
_SUMS = frozenset(
    {"add", "add_any", "reduce_sum", "cumsum", "reduce_window_sum", "scatter", "scatter-add"}
    | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice"}
    | {"concatenate", "stack", "split", "unstack", "dynamic_slice", "dynamic_update_slice"}
    | {"convert_element_type", "copy", "name", "pvary", "sharding_constraint", "reshard"}
)
# Operations that are linear in their first operand and in their last, with indices in between.
_PRODUCTS = frozenset(
    {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
)
_RULES: dict[str, Callable[..., Facts]] = {
    **dict.fromkeys(_SUMS, facts.summed),
    **dict.fromkeys(("max", "reduce_max", "cummax"), facts.maximum),
    **dict.fromkeys(("min", "reduce_min", "cummin"), facts.minimum),
    **dict.fromkeys(("exp", "exp2"), facts.exponential),
    "scatter-max": lambda a, b: facts.maximum(facts.summed(a, b)),
    "scatter-min": lambda a, b: facts.minimum(facts.summed(a, b)),
    "neg": facts.negated,
    "sub": lambda a, b: facts.summed(a, facts.negated(b)),
    "relu": lambda f: facts.maximum(f, _ZERO),
    "abs": facts.magnitude,
    "square": partial(facts.magnitude, exponent=2),
    "sqrt": partial(facts.power, exponent=0.5),
    "cosh": lambda f: facts.exponential(facts.magnitude(f)),
    "expm1": lambda f: Facts(f.convex, False, f.nonnegative, f.nonpositive),
    "log": facts.logarithm,
    "log1p": lambda f: replace(
        facts.logarithm(facts.summed(f, _POSITIVE)), nonnegative=f.nonnegative
    ),
    "logaddexp": lambda a, b: Facts(
        both(a.convex, b.convex), nonnegative=either(a.nonnegative, b.nonnegative)
    ),
}


def facts_of(value: Node) -> Facts:
    known: dict[Node, Facts] = {}
    for node in graph.ancestors(value):
        if node.moves:
            found = _derived(node, known) if graph.is_float(node) else Facts()
            total = both(found.total, *(known[operand].total for operand in node.operands))
            known[node] = replace(found, total=total)
        else:
            known[node] = facts.data(node)
    return known[value]


def _derived(node: Node, known: Mapping[Node, Facts]) -> Facts:
    if node.op == "x":
        return Facts(convex=True, concave=True)
    if any(map(_is_complex, node.operands)):
        return Facts()
    if found := patterns.recognised(node, known):
        return found
    # A comparison or an index that moves makes the result jump.
    if not node.operands or any(each.moves and not graph.is_float(each) for each in node.operands):
        return Facts()
    if node.op in order.SORTING:
        return order.sorted_facts(node, known)
    if found := order.from_sorted(node, known[node.operands[0]]):
        return found
    if node.op in _RULES:
        return _RULES[node.op](*(known[each] for each in node.operands if graph.is_float(each)))
    return _with_data(node, known)


def _with_data(node: Node, known: Mapping[Node, Facts]) -> Facts:
    """Operations whose rule depends on which operands are data, or on their parameters."""
    op, first, last = node.op, node.operands[0], node.operands[-1]
    f = known[first]
    if op in _PRODUCTS and first.moves != last.moves:
        return facts.scaled(f, known[last]) if first.moves else facts.scaled(known[last], f)
    if op == "div" and not last.moves:
        return facts.scaled(f, facts.divisor(last))
    if op == "xlogy" and not first.moves:
        log = facts.logarithm(known[last])
        return replace(facts.scaled(log, f), total=log.total)
    if op in ("select_n", "switch"):
        cases = node.operands[1:]
        unused = (_is_unused(first, index, len(cases)) for index in range(len(cases)))
        return facts.summed(*map(facts.unless, unused, (known[case] for case in cases)))
    if op == "gather":
        fill = node.params["fill_value"]
        if fill is None or math.isnan(fill):
            return facts.summed(f)
        return facts.summed(f, facts.constant(bool(fill >= 0), bool(fill <= 0)))
    if op == "clamp":
        above = facts.maximum(f, known[node.operands[1]])
        if first.number == -np.inf:
            above = known[node.operands[1]]
        return facts.summed(above) if last.number == np.inf else facts.minimum(above, known[last])
    if op == "integer_pow":
        return facts.power(f, node.params["y"])
    if op == "pow" and last.number is not None:
        # The exponent 1 / p of a p-norm is rounded.
        return facts.power(f, float(last.number), float(jnp.finfo(node.aval.dtype).eps))
    if op == "pow" and not last.moves:
        steep = holds(lambda p: p >= 1, last)
        convex = both(steep, f.convex, f.nonnegative)
        even = both(holds(lambda p: (p > 0) & (p % 2 == 0), last), facts.magnitude(f).convex)
        return Facts(either(convex, even), nonnegative=either(f.nonnegative, even))
    return Facts()


def _is_unused(which: Node, index: int, count: int) -> Condition:
    """That no entry selects this case. A number out of range selects the nearest one."""
    number = np.asarray(index, which.aval.dtype)
    if index in (0, count - 1):
        return holds(lambda chosen: chosen < number if index else chosen > number, which)
    return holds(lambda chosen: chosen != number, which)


def _is_complex(node: Node) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), jnp.complexfloating)
