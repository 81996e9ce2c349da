"""Search for false successes among 203,400 seeded problems or a slice."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.stress import catalogue, report, solving, units
from benchmarks.stress.paper import METHODS

GROUPS = (
    "convex",
    "regression",
    "nonconvex",
    "plateaus",
    "sums",
    "constrained",
    "warm",
    "read",
    "paper",
    *METHODS,
)


def parse() -> argparse.Namespace:
    families = ", ".join(catalogue.SOURCES)
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Families: {families}.")
    add = parser.add_argument
    add("--share", type=float, default=1.0, help="of each family's problems")
    add("--families", nargs="+", help=f"parts of names, or any of {GROUPS}")
    add("--dtype", choices=catalogue.DTYPES)
    add("--sizes", nargs="+", type=int)
    add("--regions", nargs="+", choices=["free", "box", "polyhedron", "ball", "half-space"])
    add("--first-seed", type=int, default=0)
    add("--max-evals", type=int, default=solving.MAX_EVALS)
    add("--quick-compile", action="store_true", help="compile as the tests do")
    add("--units", action="store_true", help="compare each problem with itself in other units")
    add("--list", type=int, default=5, metavar="N", help="seeds to list for a family and case")
    add("--keep", type=Path, metavar="FOLDER", help="store results there, and go on from them")
    return parser.parse_args()


def wanted(options: argparse.Namespace, batch: catalogue.Batch) -> bool:
    family, case, _ = batch
    groups = [catalogue.group(family)]
    groups += ["regression"] * (family in catalogue.regressions.FAMILIES)
    groups += ["paper"] * (groups[0] in METHODS)
    return (
        any(name in (groups if name in GROUPS else family) for name in options.families or [""])
        and options.dtype in (None, case.dtype)
        and case.size in (options.sizes or [case.size])
        and (not options.regions or (case.region or "free") in options.regions)
        and not (options.units and (case.region == "ball" or case.cuts or groups[0] == "warm"))
    )


def kept(
    folder: Path, batch: catalogue.Batch, work: Callable[[], solving.Result]
) -> solving.Result:
    """The result of `work`, from `folder` if an earlier run with the same options left it there."""
    path = folder / f"{batch.family} {batch.case} {batch.seeds}.npz".replace("/", " ")
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, **work())
    with np.load(path) as stored:
        return dict(stored)


def main() -> None:
    options, began = parse(), time.process_time()
    jax.config.update("jax_enable_x64", True)
    flags = {"xla_backend_optimization_level": 0} if options.quick_compile else None
    jit = partial(jax.jit, compiler_options=flags)
    examine = partial(solving.examine, jit=jit, max_evals=options.max_evals)
    chosen = [b for b in catalogue.batches(options.share, options.first_seed) if wanted(options, b)]
    if not chosen:
        sys.exit("No problem matches. --help lists the families.")
    examined = []
    for batch in chosen:
        if sys.stderr.isatty():
            print(f"{len(examined)} of {len(chosen)} batches", end="\r", file=sys.stderr)
        work = partial(units.compare, batch, examine) if options.units else partial(examine, batch)
        examined.append((batch, kept(options.keep, batch, work) if options.keep else work()))
    (units if options.units else report).table(examined)
    lists = {"False successes": report.false_successes}
    if options.units:
        lists["Successes lost"] = lambda result: result["lost"]
        lists["Values changed"] = lambda result: result["changed"]
        lists["Calls more than doubled"] = lambda result: result["ratio"] > 2
    else:
        lists["False certificates"] = lambda result: result["false certificate"]
        lists["Attainable failures"] = report.attainable_failures
    for title, flagged in lists.items():
        report.seeds(title, examined, flagged, options.list)
    print(f"\n{time.process_time() - began:.0f} s of processor time")


if __name__ == "__main__":
    main()
