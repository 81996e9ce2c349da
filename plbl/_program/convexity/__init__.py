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

from plbl._program.convexity import rules
from plbl._program.graph import Graph
from plbl._program.simplify import Simplified


def is_convex(graph: Graph, params: Sequence[Array], affine: bool = False) -> Array | bool:
    """Whether the first output is proved convex in ``x``, with ``params`` as the data."""
    facts = rules.facts_of(Simplified(graph).outputs[0])
    verdict = facts.affine if affine else facts.convex
    return verdict if isinstance(verdict, bool) else graph.values(None, params)[verdict]
