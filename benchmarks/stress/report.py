"""The stress run's table, totals and lists of seeds."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

import plbl
from benchmarks.stress.case import select
from benchmarks.stress.catalogue import DTYPES, Batch, group
from benchmarks.stress.paper import LIKE
from benchmarks.stress.promise import ALLOWED_TOLERANCES
from benchmarks.stress.solving import Result, join

Examined = list[tuple[Batch, Result]]
LIGHT_WEIGHT = 100
HEADER = (
    f"{'':30}{'':>9}{'':>7}{'converged, of':>16}{'false':>8}{'worst':>9}{'false':>7}{'calls':>13}\n"
    f"{'':30}{'problems':>9}{'attain':>7}{'all':>8}{'attain':>8}{'success':>8}{'error':>9}"
    f"{'certs':>7}{'median':>7}{'mean':>6}  other statuses"
)


def false_successes(result: Result) -> np.ndarray:
    return result["error"] > ALLOWED_TOLERANCES


def attainable_failures(result: Result) -> np.ndarray:
    return result["attainable"] & ~result["converged"]


def table(examined: Examined) -> None:
    families, kinds = defaultdict(list), defaultdict(list)
    for (family, case, _), result in examined:
        families[family, case.dtype].append(result)
        kinds[group(family), case.dtype].append(result)
        if family.endswith(LIKE):
            kinds[f"{group(family)}, like units", case.dtype].append(result)
    print(HEADER)
    for dtype in DTYPES:
        for (family, precision), results in sorted(families.items(), key=lambda item: item[0]):
            if precision == dtype:
                print(_row(f"{dtype} {family}", join(results)))
    print()
    for (kind, dtype), results in kinds.items():
        print(_row(f"{dtype} {kind}", join(results)))
    if convex_results := kinds["convex", "float64"] + kinds["convex", "float32"]:
        print(_row("convex", join(convex_results)))
    if kinds["nonconvex", "float64"]:
        result = join(kinds["nonconvex", "float64"])
        light = select(result, result["weight"] <= LIGHT_WEIGHT)
        if len(light["seed"]):
            print(_row(f"float64 nonconvex, weight<={LIGHT_WEIGHT}", light))
    print(_row("all", join([result for _, result in examined])))


def seeds(title: str, examined: Examined, chosen: Callable[[Result], Any], most: int) -> None:
    """List up to `most` chosen seeds of each batch, with their errors or statuses."""
    print(f"\n{title}: {sum(chosen(result).sum() for _, result in examined)}")
    for (family, case, _), result in examined:
        found = np.flatnonzero(chosen(result))
        if len(found) and most:
            shown = ", ".join(_label(select(result, i)) for i in found[:most])
            more = f" and {len(found) - most} more" if len(found) > most else ""
            print(f"  {family!r}, {case}: {shown}{more}")


def _label(one: Result) -> str:
    note = f"{one['error']:.3g} tol" if one["converged"] else plbl.Status(one["status"]).name
    return f"{one['seed']} ({note})"


def _share(flags: np.ndarray) -> str:
    return f"{flags.mean():.2%}" if len(flags) else "-"


def _row(name: str, result: Result) -> str:
    converged, attainable, calls = result["converged"], result["attainable"], result["calls"]
    others = Counter(result["status"][~converged].tolist()).most_common()
    return (
        f"{name:30}{len(calls):9}{attainable.sum():7}{_share(converged):>8}"
        f"{_share(converged[attainable]):>8}{false_successes(result).sum():8}"
        f"{result['error'].max():9.2g}{result['false certificate'].sum():7}"
        f"{np.median(calls):7.0f}{calls.mean():6.0f}  "
        + ", ".join(f"{count} {plbl.Status(status).name}" for status, count in others)
    )
