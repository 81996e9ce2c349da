"""Oracle calls to a constrained optimum, beside SLSQP and PyGRANSO.

A point counts if its value is within 1e-6 (1 + |f*|) and its violation within 1e-6. Where no
optimum is known, `f*` is the least feasible value that any solver found, to 1e-4.
"""

import argparse
import contextlib
import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

from benchmarks.problems import designs, hock_schittkowski
from benchmarks.problems.hock_schittkowski import Problem
from benchmarks.timing import best_of

BUDGET, SECONDS, SEEDS = 3000, 10, 10


class Recorder:
    """The problem's functions for a peer, with the value and the violation at each new point."""

    def __init__(self, p: Problem) -> None:
        parts = p.fun, p.inequalities, p.equalities
        self._answer = jax.jit(lambda x: [f and (f(x), jax.jacobian(f)(x)) for f in parts])
        self.bounds = p.bounds or (np.full(p.x0.size, -np.inf), np.full(p.x0.size, np.inf))
        self.path: list[tuple[float, float]] = []
        self._seen: dict[bytes, Any] = {}

    def __call__(self, x: np.ndarray) -> Any:
        if x.tobytes() not in self._seen:
            (f, _), g, h = self._seen[x.tobytes()] = jax.tree.map(np.array, self._answer(x))
            excess = [
                self.bounds[0] - x,
                x - self.bounds[1],
                g[0] if g else 0,
                abs(h[0]) if h else 0,
            ]
            self.path.append((float(f), np.hstack(excess).max()))
        return self._seen[x.tobytes()]


def by_slsqp(p: Problem) -> np.ndarray:
    oracle = Recorder(p)
    constraints = [
        {
            "type": kind,
            "fun": lambda x, i=i: -oracle(x)[i][0],
            "jac": lambda x, i=i: -oracle(x)[i][1],
        }
        for i, (kind, given) in enumerate([("ineq", p.inequalities), ("eq", p.equalities)], 1)
        if given
    ]
    given = {"bounds": optimize.Bounds(*oracle.bounds), "constraints": constraints}
    options = {"ftol": 1e-14, "maxiter": BUDGET}
    optimize.minimize(
        lambda x: oracle(x)[0], p.x0, jac=True, method="SLSQP", **given, options=options
    )
    return np.array(oracle.path[:BUDGET])


def by_granso(server: subprocess.Popen, p: Problem) -> np.ndarray:
    """It takes no bounds, so they are inequalities."""

    def ask(message: Any) -> Any:
        print(json.dumps(message), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    oracle, began, axes = Recorder(p), time.monotonic(), np.eye(p.x0.size)
    offsets = np.r_[-oracle.bounds[0], oracle.bounds[1]]
    rows, offsets = np.vstack([-axes, axes])[offsets < np.inf], offsets[offsets < np.inf]
    point = ask([p.x0.tolist(), BUDGET])
    while point is not None:
        f, g, h = oracle(x := np.array(point))
        if offsets.size:
            g = (
                np.r_[g[0] if g else [], rows @ x - offsets],
                np.vstack([g[1] if g else axes[:0], rows]),
            )
        parts = [*f, *(g or [None] * 2), *(h or [None] * 2)]
        over = len(oracle.path) >= BUDGET or time.monotonic() - began > SECONDS
        point = ask(None if over else [None if part is None else part.tolist() for part in parts])
    return np.array(oracle.path)


def by_plbl(p: Problem) -> np.ndarray:
    path = []
    sol = p.solve(max_evals=BUDGET, callback=lambda best: path.append((best.fun, best.violation)))
    seconds = best_of(lambda: p.solve(max_evals=BUDGET), repeats=1)[2]
    ENDINGS.append((bool(sol.success), int(sol.nfev), seconds))
    return np.array(path)


ENDINGS: list[tuple[bool, int, float]] = []


def calls(p: Problem, solvers: dict[str, Callable[[Problem], np.ndarray]]) -> list[float]:
    """Each solver's calls until it is there, or infinity."""
    paths = [solver(p) for solver in solvers.values()]
    values = [np.where(path[:, 1] <= 1e-6, path[:, 0], np.inf) for path in paths]
    least, accuracy = (p.f_star, 1e-6) if p.f_star == p.f_star else (min(map(min, values)), 1e-4)
    reached = [(one <= least + accuracy * (1 + abs(least))) & (one < np.inf) for one in values]
    return [there.argmax() + 1.0 if there.any() else np.inf for there in reached]


def row(name: str, problems: list[Problem], solvers: dict[str, Any]) -> None:
    ENDINGS.clear()
    table = np.array([calls(p, solvers) for p in problems])
    successes, stops, seconds = np.transpose(ENDINGS)
    cells = []
    for solver, column in zip(solvers, table.T, strict=True):
        solved, both = np.isfinite(column), np.isfinite(column + table[:, 0])
        cell = f"{solver} {solved.sum()}/{len(column)}"
        if both.any():
            ratio = np.exp(np.log(table[both, 0] / column[both]).mean())
            cell += f", median {np.median(column[solved]):.0f}, plbl {ratio:.2f} times"
        cells.append(cell)
    ended = f"{successes.sum():.0f} converged, median stop {np.median(stops):.0f}"
    ended += f" and {1e3 * np.median(seconds):.0f} ms once compiled"
    print(f"{name}: {ended} | {' | '.join(cells)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["smooth", "nonsmooth"])
    parser.add_argument("--granso", metavar="PYTHON", help="of an environment with PyGRANSO")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers: dict[str, Any] = {"plbl": by_plbl, "SLSQP": by_slsqp}
    with contextlib.ExitStack() as stack:
        if options.granso:
            command = [options.granso, Path(__file__).parent / "peers/granso.py"]
            pipe = subprocess.PIPE
            server = stack.enter_context(
                subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
            )
            solvers["PyGRANSO"] = lambda p: by_granso(server, p)
        if options.suite == "smooth":
            row(
                "Hock and Schittkowski",
                list(map(hock_schittkowski.load, hock_schittkowski.OPTIMA)),
                solvers,
            )
        else:
            for design in designs.DESIGNS:
                row(design.__name__, list(map(design, range(SEEDS))), solvers)


if __name__ == "__main__":
    main()
