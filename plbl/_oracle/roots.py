"""Norms whose argument is zero.

``sqrt(sum(y**2))`` has the gradient ``inf * 0`` at ``y = 0``, and no nudge helps where ``y``
vanishes on a whole region, as in the distance to a set. Zero is a subgradient there. It is not
one for a root in general (``-sqrt(x)`` is infinitely steep), so only roots that provably undo a
power at least as high are changed.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from plbl._oracle.jaxprs import Graph, bind

ROOTS = frozenset({"sqrt", "cbrt", "pow"})

_KEEP_DEGREE = frozenset(
    {"reduce_sum", "reduce_max", "cumsum", "broadcast_in_dim", "reshape", "squeeze", "transpose"}
    | {"convert_element_type", "slice", "real", "abs", "copy", "pvary"}
)
# The exponent 1 / p of a p-norm is rounded, perhaps to float32.
_EXPONENT_ROUNDING = 1e-6
# Bounds the search through a long chain of sums.
_MAX_TERMS = 1000


def is_norm(eqn: JaxprEqn, graph: Graph) -> bool:
    """Whether this equation takes a root that has a bounded slope where it is zero."""
    name = eqn.primitive.name
    result: Any = eqn.outvars[0].aval if name in ROOTS else None
    if result is None or not jnp.issubdtype(result.dtype, jnp.floating):
        return False
    exponent = (
        _literal(eqn.invars[1], graph) if name == "pow" else {"sqrt": 1 / 2, "cbrt": 1 / 3}[name]
    )
    if exponent is None or not 0 < exponent < 1:
        return False
    return exponent * _degree(eqn.invars[0], graph) >= 1 - _EXPONENT_ROUNDING


def flat_at_zero(eqn: JaxprEqn, inputs: list[Any]) -> Array:
    """The same root, with every derivative zero where its argument is."""
    total, *exponent = inputs
    zero = lax.eq(total, lax.full_like(total, 0))
    (root,) = bind(eqn, [lax.select(zero, lax.full_like(total, 1), total), *exponent])
    return lax.select(jnp.broadcast_to(zero, root.shape), lax.full_like(root, 0), root)


def _literal(atom: Any, graph: Graph) -> float | None:
    while (eqn := graph.producer(atom)) is not None:
        if eqn.primitive.name not in ("convert_element_type", "broadcast_in_dim", "pvary"):
            return None
        atom = eqn.invars[0]
    return float(atom.val) if isinstance(atom, Literal) and np.ndim(atom.val) == 0 else None


def _degree(total: Any, graph: Graph) -> float:
    """The lowest power in ``total`` if it is a weighted sum of powers of magnitudes, else 0."""
    lowest, pending = math.inf, [total]
    for _ in range(_MAX_TERMS):
        if not pending:
            return lowest
        atom = pending.pop()
        eqn = graph.producer(atom)
        if _literal(atom, graph) == 0:
            continue
        if eqn is None:
            return 0
        name, moving = eqn.primitive.name, [a for a in eqn.invars if graph.moves(a)]
        if power := _power(eqn, graph):
            lowest = min(lowest, power)
        elif name == "add" or name in _KEEP_DEGREE:
            pending.extend(eqn.invars)
        elif name in ("mul", "dot_general") and len(moving) == 1:
            pending.extend(moving)
        elif name == "div" and not graph.moves(eqn.invars[1]):
            pending.append(eqn.invars[0])
        else:
            return 0
    return 0


def _power(eqn: JaxprEqn, graph: Graph) -> float:
    """``p`` if the equation computes ``|y|**p`` or a sum of such, else 0."""
    name = eqn.primitive.name
    if name == "square":
        return 2
    if name in ("mul", "dot_general") and eqn.invars[0] is eqn.invars[1]:
        numbers = eqn.params.get("dimension_numbers", ())
        return 2 if all(left == right for left, right in numbers) else 0
    if name not in ("integer_pow", "pow"):
        return 0
    power = eqn.params["y"] if name == "integer_pow" else _literal(eqn.invars[1], graph)
    base = graph.producer(eqn.invars[0])
    if power is None or power <= 0:
        return 0
    return power if power % 2 == 0 or (base is not None and base.primitive.name == "abs") else 0
