"""Proving an objective convex from the way it is composed.

The rules are those of disciplined convex programming. Each array is known to be convex, concave,
nonnegative or nonpositive in all its entries, under a condition on the data. Sums and
rearrangements keep these facts, a factor of one sign keeps or swaps them, maxima keep convexity,
and a convex function keeps it where it increases, or if its argument is affine. Norms follow from
tracking which root of an array is still convex, and sums of the largest entries or eigenvalues
from tracking order. A few formulas that are convex only as a whole, such as Huber's loss, are
recognised by their form. The rules hold in exact arithmetic, on the set where the value is finite,
which is then convex too. They are sufficient and not necessary: what they do not cover is unproved.
"""

from collections.abc import Sequence

from jax import Array

from plbl._jax.jaxprs import ClosedJaxpr
from plbl._oracle.convexity import graph, rules
from plbl._oracle.objective import Objective

__all__ = ["is_convex", "proves_convex"]


def proves_convex(objective: Objective) -> Array | bool:
    """True only if the problem is convex in ``x``, for the data in ``objective.params``.

    Its value and its inequalities are then convex, and its equalities affine. The answer is a
    Python bool if the program alone decides it, and otherwise a boolean scalar.
    """
    verdict = _proves(objective, affine=False)
    for part in objective.program.parts:
        other = _proves(objective.own(part), affine=part.equal)
        verdict = False if verdict is False or other is False else verdict & other
    return verdict


def _proves(objective: Objective, affine: bool) -> Array | bool:
    program = objective.program
    if program.source is None or program.calls_host:
        return False
    try:
        return is_convex(program.source, objective.params, affine)
    except Exception:
        # A proof only saves work, so an equation of a form not foreseen must not end the solve.
        return False


def is_convex(closed: ClosedJaxpr, params: Sequence[Array], affine: bool = False) -> Array | bool:
    """Whether the first result is proved convex in the first input, with ``params`` as the rest."""
    facts = rules.facts_of(graph.build(closed, params))
    verdict = facts.affine if affine else facts.convex
    return verdict if isinstance(verdict, bool) else graph.evaluate(verdict)
