"""Oracle calls on the standard problems, beside ten other solvers, and on unscaled data.

Run `python -m benchmarks.calls`. It prints the tables and, if it has every problem, draws the
performance profile. `docs/benchmarks.md` says how the counts in `peers/calls.csv` were taken.
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
from jax import Array

import plbl
from benchmarks.problems.families import real_data
from benchmarks.problems.suite import LEFT_OUT, PROBLEMS, Problem
from benchmarks.timing import best_of

ACCURACY = 1e-6
UNSOLVED = 10_000
COPIES = 4
REFERENCE = "MPBNGC"
PEER_CALLS = Path(__file__).parent / "peers/calls.csv"
FIGURE = Path(__file__).parents[1] / "docs/figures/profile.png"


@dataclass(frozen=True)
class Runs:
    """A problem's standard run, and then those on its copies."""

    to_accuracy: np.ndarray
    to_stop: np.ndarray
    status: np.ndarray
    error: np.ndarray
    nonconvex: np.ndarray

    @property
    def to_success(self) -> np.ndarray:
        """The calls to the stop, where that was a success at the optimum."""
        solved = (self.status == plbl.Status.CONVERGED) & (np.abs(self.error) <= ACCURACY)
        return np.where(solved, self.to_stop, UNSOLVED)


def calls_to_accuracy(values: np.ndarray, f_star: float) -> np.ndarray:
    """Values far below `f_star`, which two unbounded problems have, do not count."""
    reached = np.abs(values - f_star) <= ACCURACY * (1 + abs(f_star))
    return np.where(reached.any(axis=-1), reached.argmax(axis=-1) + 1, UNSOLVED)


def _copies(problem: Problem, count: int, spread: float) -> tuple[np.ndarray, ...]:
    """Rotations, shifts and starts. The first is the problem as published."""
    size, rng = problem.x0.size, np.random.default_rng(0)
    rotations = np.r_[np.eye(size)[None], np.linalg.qr(rng.normal(size=(count, size, size)))[0]]
    shifts = np.r_[np.zeros((1, size)), 3 * rng.normal(size=(count, size))]
    starts = problem.x0[None] + spread * np.r_[shifts[:1], rng.normal(size=(count, size))]
    return rotations, shifts, np.einsum("kij,ki->kj", rotations, starts) + shifts


def _solve(
    problems: list[Problem], index: Array, rotation: Array, shift: Array, start: Array
) -> Any:
    def fun(x: Array) -> Array:
        return jax.lax.switch(index, [problem.fun for problem in problems], rotation @ (x - shift))

    sol = plbl.minimize(fun, start, method=plbl.AdaptiveLevel(), history=True, max_evals=UNSOLVED)
    return sol.history.fun, sol.nfev, sol.status, sol.fun, sol.info.nonconvex


def run(
    problems: dict[str, Problem], copies: int, spread: float = 0, jit: Callable[..., Any] = jax.jit
) -> dict[str, Runs]:
    """Solve each problem and rotated, shifted copies, whose starts are moved by about `spread`."""
    results = {}
    for size in {problem.x0.size for problem in problems.values()}:  # one compilation each
        group = {name: problem for name, problem in problems.items() if problem.x0.size == size}
        solve = jit(jax.vmap(partial(_solve, list(group.values())), in_axes=(None, 0, 0, 0)))
        for index, (name, problem) in enumerate(group.items()):
            values, nfev, status, best, nonconvex = jax.device_get(
                solve(index, *_copies(problem, copies, spread))
            )
            error = (best - problem.f_star) / (1 + abs(problem.f_star))
            results[name] = Runs(
                calls_to_accuracy(values, problem.f_star), nfev, status, error, nonconvex
            )
    return {name: results[name] for name in problems}


@cache
def peers() -> dict[str, dict[str, int]]:
    """Calls by solver and problem, for the problems at hand."""
    with PEER_CALLS.open() as file:
        rows = [row for row in csv.DictReader(file) if row["problem"] in PROBLEMS]
    solvers = [name for name in rows[0] if name != "problem"]
    return {s: {row["problem"]: int(row[s] or UNSOLVED) for row in rows} for s in solvers}


def ratios(calls: dict[str, Any], convex: bool) -> list[float]:
    """Each run's calls over MPBNGC's, where both solve the problem. A failure has no count."""
    reference = peers()[REFERENCE]
    return [
        count / reference[name]
        for name, counts in calls.items()
        for count in np.ravel(counts)
        if PROBLEMS[name].convex == convex and max(count, reference[name]) < UNSOLVED
    ]


def summary(calls: dict[str, Any], convex: bool) -> str:
    """The geometric mean of `ratios`, how many runs it is over, and how many were solved."""
    both = ratios(calls, convex)
    counts = np.ravel([calls[name] for name in calls if PROBLEMS[name].convex == convex])
    mean = geometric_mean(both) if both else np.nan
    return f"{mean:7.2f} {len(both):5} {np.sum(counts < UNSOLVED):4} of {counts.size:<2}"


def data_calls() -> dict[str, list[tuple[int, int, float]]]:
    """The calls to 1e-6 and to the stop, and a repeated solve's seconds: standardised, then not."""
    calls: dict[str, list[tuple[int, int, float]]] = {}
    for standardised in (True, False):
        for name, (family, arrays) in real_data(standardised=standardised).items():
            solve = partial(
                plbl.minimize,
                family.fun,
                np.zeros(arrays[0].shape[1]),
                arrays,
                method=plbl.AdaptiveLevel(),
            )
            sol, exact = solve(history=True), solve(rtol=1e-10, atol=0)
            reached = calls_to_accuracy(np.asarray(sol.history.fun), float(exact.fun))
            calls.setdefault(name, []).append((int(reached), int(sol.nfev), best_of(solve)[2]))
    return calls


def draw_profile(solvers: dict[str, dict[str, int]]) -> None:
    import matplotlib.pyplot as plt

    calls = np.array([[counts[name] for name in PROBLEMS] for counts in solvers.values()], float)
    factors = np.where(calls < UNSOLVED, calls / calls.min(axis=0), np.inf)
    grid = np.geomspace(1, 100, 400)
    _, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for name, row in zip(solvers, factors, strict=True):
        style = {"color": "black", "linewidth": 2.5} if name == "plbl" else {"linewidth": 1}
        axes.semilogx(grid, (row[None] <= grid[:, None]).mean(axis=1), label=name, **style)
    axes.set(
        xlabel="oracle calls, as a multiple of the best solver's", xlim=(1, 100), ylim=(0, 1.02)
    )
    axes.set(ylabel=f"share of the {len(PROBLEMS)} problems solved to 1e-6")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    plt.savefig(FIGURE, dpi=110)


def _shown(count: int) -> str:
    return str(count) if count < UNSOLVED else "-"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    results, others = run(PROBLEMS, COPIES), peers()
    print(f"{'':21} to 1e-6  to stop  {REFERENCE}  status     copies, to 1e-6")
    for name, runs in results.items():
        first, *copies = map(_shown, runs.to_accuracy)
        counts = f"{first:>7} {runs.to_stop[0]:8} {_shown(others[REFERENCE][name]):>7}"
        print(f"{name:21} {counts}  {plbl.Status(runs.status[0]).name:10}", *copies)
    ours = {name: int(runs.to_accuracy[0]) for name, runs in results.items()}
    rows = {
        "plbl": ours,
        "plbl, copies": {name: runs.to_accuracy[1:] for name, runs in results.items()},
        "plbl, to its stop": {name: runs.to_success[0] for name, runs in results.items()},
    }
    print(f"\ncalls over {REFERENCE}'s to 1e-6: the geometric mean over the runs that both solve")
    print(f"{'':21} {'convex':>7}  both     solved  {'others':>7}  both     solved")
    for name, calls in (rows | others).items():
        print(f"{name:21} {summary(calls, True)}  {summary(calls, False)}")
    print("\ncalls to 1e-6 (and to the stop)")
    for name, fits in data_calls().items():
        scaled, raw = (f"{near} ({stop}), {1e3 * seconds:.0f} ms" for near, stop, seconds in fits)
        print(f"{name:14} standardised {scaled}; unscaled {raw}")
    if not LEFT_OUT:
        draw_profile({"plbl": ours} | others)
    else:
        print(f"\nThe profile was not drawn, as it needs {', '.join(LEFT_OUT)} too.")


if __name__ == "__main__":
    main()
