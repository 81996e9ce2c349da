"""How long a plain call takes, beside optimistix's BFGS, CVXPY and `jax.jit`.

Run `python -m benchmarks.first_answer` on an otherwise idle machine. First calls are timed in fresh
processes with no cache on disk, after the imports, and the medians of three are printed.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import optimistix

import plbl
from benchmarks.peers import solvers
from benchmarks.problems import many
from benchmarks.problems.families import FAMILIES, MEDIAN, SVM, VARIABLES, Data, Family
from benchmarks.timing import best_of, timed

STAGES = "The first solve", "A second objective", "One row fewer"
LONG = {
    "ChainedMifflin2, n = 20": partial(many.standard("ChainedMifflin2"), 20),
    "Total variation, n = 100": partial(many.total_variation, 100),
    "Lasso, n = 500": partial(many.lasso, 500),
}


def one_problem(family: Family) -> Data:
    return tuple(array[0] for array in family.draw(np.random.default_rng(0), 1))


def ours(family: Family, data: Data) -> Any:
    return plbl.minimize(family.fun, np.zeros(VARIABLES), data).x


def bfgs(family: Family, data: Data) -> Any:
    solver, start = optimistix.BFGS(rtol=1e-9, atol=1e-9), np.zeros(VARIABLES)
    fun = lambda x, data: family.fun(x, *data)  # noqa: E731
    return optimistix.minimise(fun, solver, start, data, max_steps=1000, throw=False).value


def stages(solve: Callable[[Family, Data], Any]) -> list[float]:
    fewer = tuple(array[1:] for array in one_problem(SVM))
    problems = (MEDIAN, one_problem(MEDIAN)), (SVM, one_problem(SVM)), (SVM, fewer)
    return [timed(solve, *problem)[1] for problem in problems]


def gradient() -> list[float]:
    features, targets = one_problem(MEDIAN)
    return [timed(jax.grad(lambda y: ours(MEDIAN, (features, y)).sum()), targets)[1]]


FRESH = {"plbl": partial(stages, ours), "optimistix": partial(stages, bfgs), "gradient": gradient}


def in_a_process(name: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.first_answer", name]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return list(map(float, subprocess.check_output(command, env=environment).split()))


def row(name: str, seconds: float, peer: str, theirs: float) -> None:
    print(
        f"| {name} | {seconds:.3g} | {peer} | {theirs:.3g} | {seconds / theirs:.2f} |", flush=True
    )


def main() -> None:
    print("| | plbl, s | Beside | s | Ratio |\n|---|---|---|---|---|")
    rounds = [[in_a_process(name) for name in FRESH] for _ in range(3)]
    own, theirs, (derived,) = (np.median(times, axis=0) for times in zip(*rounds, strict=True))
    for stage, seconds, other in zip(STAGES, own, theirs, strict=True):
        row(stage, seconds, "optimistix", other)
    row("The first `jax.grad`", derived, "the first solve", own[0])
    for name, family in FAMILIES.items():
        data = one_problem(family)
        conic = best_of(solvers.conic, cp.CLARABEL, family, 1e-6, *data, repeats=20)[2]
        row(f"Again: {name}", best_of(ours, family, data, repeats=20)[2], "CVXPY", conic)
    for name, make in LONG.items():
        instance = make()
        sol, *plain = best_of(instance.solve)
        whole, *jitted = best_of(jax.jit(instance.solve))
        row(f"{name}: first", plain[0], "`jax.jit`", jitted[0])
        calls = int(sol.nfev)
        row(f"Again, for {calls:,} calls", plain[1], "`jax.jit`", jitted[1] * calls / whole.nfev)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(*FRESH[sys.argv[1]]()) if sys.argv[1:] else main()
