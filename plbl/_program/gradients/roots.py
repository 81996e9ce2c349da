"""Norms whose argument is zero.

``sqrt(sum(y**2))`` has the gradient ``inf * 0`` at ``y = 0``, and no nudge helps where ``y``
vanishes on a whole region, as in the distance to a set. Zero is a subgradient there. It is not
one for a root in general (``-sqrt(x)`` is infinitely steep), so only roots that provably undo a
power at least as high are changed.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from plbl._jax import jaxprs
from plbl._program import norms
from plbl._program.conditions import both
from plbl._program.nodes import Node, Values, ancestors, bind
from plbl._program.norms import OTHER, Powers

ROOTS = frozenset({"sqrt", "cbrt", "pow"})
# The exponent 1 / p of a p-norm is rounded, perhaps to float32.
_EXPONENT_ROUNDING = 1e-6


def root(node: Node, values: Values, known: dict[Node, Powers]) -> Sequence[Any]:
    """Evaluate one of `ROOTS`, with every derivative zero where it is a norm of zero."""
    found = norms.power(node)
    exponent = found[1] if found else 1 / 3 if node.op == "cbrt" else math.nan
    for each in ancestors(node.operands[0], lambda n: () if n in known else norms.terms(n)):
        if each not in known:
            known[each] = _term(each) or norms.of_terms(each, known.__getitem__) or OTHER
    degree, valid = known[node.operands[0]]
    if valid is False or not (0 < exponent < 1 and exponent * degree >= 1 - _EXPONENT_ROUNDING):
        return bind(node, values)
    total, *rest = values.of(node.operands)
    zero = lax.eq(total, lax.full_like(total, 0))
    if valid is not True:
        # With a negative weight the terms can cancel, and then the slope is infinite.
        zero &= values[valid]
    (result,) = jaxprs.bind(node.eqn, [lax.select(zero, lax.full_like(total, 1), total), *rest])
    return [lax.select(jnp.broadcast_to(zero, result.shape), lax.full_like(result, 0), result)]


def _term(node: Node) -> Powers | None:
    """A number or a power, as a sum of one term."""
    if node.number is not None:
        # Zero adds nothing, and NaN (a variance of no entries) never lets the sum be zero.
        return OTHER if node.number and not math.isnan(node.number) else Powers(math.inf, True)
    if node.op == "real" and node.operands[0].op == "mul":
        z, conjugate = node.operands[0].operands
        return Powers(2, conjugate.op == "conj" and conjugate.operands[0] is z)
    if not node.is_float or not (found := norms.power(node)):
        return None
    base, exponent, signs = found
    of_magnitude = exponent % 2 == 0 or base.op == "abs"
    return Powers(exponent, both(of_magnitude, *(each.nonnegative for each in signs)))
