"""The same problems with each variable multiplied by a factor from 1e-8 to 1e8."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from benchmarks.stress import report
from benchmarks.stress.case import select
from benchmarks.stress.catalogue import Batch, group
from benchmarks.stress.promise import ALLOWED_TOLERANCES
from benchmarks.stress.solving import Result, join


def compare(batch: Batch, examine: Callable[..., Result]) -> Result:
    """The scaled problems' result, with what changed from the plain ones."""
    plain, scaled = examine(batch, units="plain"), examine(batch, units="scaled")
    attainable = plain["attainable"] & scaled["attainable"]
    both = attainable & plain["converged"] & scaled["converged"]
    allowed = ALLOWED_TOLERANCES * np.maximum(plain["tolerance"], scaled["tolerance"])
    return scaled | {
        "attainable": attainable,
        "lost": attainable & plain["converged"] & ~scaled["converged"],
        "gained": attainable & ~plain["converged"] & scaled["converged"],
        "changed": both & (np.abs(scaled["value"] - plain["value"]) > allowed),
        "ratio": np.where(both, scaled["calls"] / plain["calls"], np.nan),
    }


def table(compared: report.Examined) -> None:
    groups = defaultdict(list)
    for (family, case, _), result in compared:
        kind = group(family)
        region = {None: "free", "half-space": "polyhedron"}.get(case.region, case.region)
        for start, chosen in ("zero", result["from zero"]), ("other", ~result["from zero"]):
            groups[f"{case.dtype} {kind:9} {region:10} {start}"].append(select(result, chosen))
    print("Changes are among attainable problems, and ratios among those solved both ways.")
    print(f"{'':51}{'success':>13}{'value':>8}{'false':>8}{'ratio of calls':>29}")
    print(
        f"{'':29}{'start':6}{'problems':>9}{'attain':>7}{'lost':>6}{'gained':>7}{'changed':>8}"
        f"{'success':>8}{'median':>8}{'99%':>7}{'worst':>7}{'over 2':>7}"
    )
    for name in sorted(groups):
        print(_row(name, join(groups[name])))
    print(_row("all", join([result for _, result in compared])))


def _row(name: str, result: Result) -> str:
    ratios = result["ratio"][np.isfinite(result["ratio"])]
    median, high, worst = np.percentile(ratios, [50, 99, 100]) if len(ratios) else [np.nan] * 3
    return (
        f"{name:35}{len(result['seed']):9}{result['attainable'].sum():7}{result['lost'].sum():6}"
        f"{result['gained'].sum():7}{result['changed'].sum():8}"
        f"{report.false_successes(result).sum():8}"
        f"{median:8.2f}{high:7.2f}{worst:7.2f}{(ratios > 2).sum():7}"
    )
