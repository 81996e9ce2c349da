"""Which problems the stress run has. A family, a `Case` and a seed name one of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import plbl
from benchmarks.stress import changed, nonconvex, planted, plateaus, regressions
from benchmarks.stress.case import Case, Units
from benchmarks.stress.degenerate import FORMS, Degenerate
from benchmarks.stress.paper import METHODS, Paper
from benchmarks.stress.read import READABLE_SHAPES, Read
from benchmarks.stress.relations import Relations
from benchmarks.stress.sums import Sums

DTYPES = "float64", "float32"
# The families of one source and `Case` share a compiled solve. Each source has FAMILIES, LAYOUTS,
# share, draw, objective, constraint and judge, and may have `options` for `minimize`.
TOTALS: dict[Any, int] = {planted: 16_000, regressions: 34_000, nonconvex: 50_000}
TOTALS |= {Sums(kind): 2_400 for kind in ("convex", "nonconvex", "inexact", "whole")}
TOTALS |= {Relations(warped): 4_800 for warped in (False, True)}
TOTALS |= {changed: 1_600, plateaus: 3_000}
TOTALS |= {Paper(method, planted): 800 for method in METHODS}
TOTALS |= {Paper(method, regressions): 1_600 for method in METHODS}
TOTALS |= {Read(regressions, loss): 6_800 for loss in regressions.LOSSES}
TOTALS |= {Read(planted, shape): 2_400 for shape in READABLE_SHAPES}
TOTALS |= {Degenerate(form): 8_000 for form in FORMS}
SOURCES = {family: source for source in TOTALS for family in source.FAMILIES}


class Batch(NamedTuple):
    family: str
    case: Case
    seeds: Sequence[int]


class Problem(NamedTuple):
    fun: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    constraint: Any


def group(family: str) -> str:
    source = SOURCES[family]
    if isinstance(source, Paper):
        return source.method
    kinds = {Sums: "sums", Relations: "constrained", nonconvex: "nonconvex", changed: "warm"}
    kinds |= {Read: "read", Degenerate: "read", plateaus: "plateaus"}
    return kinds.get(source, kinds.get(type(source), "convex"))


def options(source: Any, case: Case, p: Any) -> dict[str, Any]:
    own = source.options(case, p) if hasattr(source, "options") else {}
    return {"method": plbl.AdaptiveLevel(cuts=case.cuts), **own}


def problem(family: str, case: Case, seed: int, units: Units = "drawn") -> Problem:
    """One problem, for `plbl.minimize(fun, x0, args, constraint=constraint)` and its `options`."""
    source = SOURCES[family]
    p = source.draw(family, case, seed, units)
    return Problem(source.objective, p.start, (p,), source.constraint(case, p))


def batches(share: float = 1.0, first: int = 0) -> list[Batch]:
    """That share of all the problems, with each batch's seeds counted from `first`."""
    return [
        Batch(family, case, range(first, first + count))
        for source, total in TOTALS.items()
        for family, case, count in _divide(source, round(total * share))
        if count
    ]


def _divide(source: Any, total: int) -> list[tuple[str, Case, int]]:
    shares = {
        (family, case): weight * source.share(family, case)
        for dtype in DTYPES
        for (size, region, cuts), weight in source.LAYOUTS.items()
        for case in [Case(size, dtype, region, cuts)]
        for family in source.FAMILIES
    }
    ends = np.cumsum([0, *shares.values()])
    counts = np.diff(np.round(ends * total / ends[-1]))
    return [(*key, int(count)) for key, count in zip(shares, counts, strict=True)]
