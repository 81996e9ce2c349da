"""The paper's figure, the effect of the number of cuts on Maxquad, and each method's oracle calls.

Run `python -m benchmarks.paper`. It prints two tables and writes `docs/figures/paper.png`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import plbl
from benchmarks.problems.suite import PROBLEMS, Problem

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "paper.png"
BUDGET = 20_000
TOLERANCE = 1e-6


def kinked_bowl(x: Array) -> Array:
    return x @ x + abs(x[0])


BOWL = Problem(kinked_bowl, np.array([0.01, 1.0]), 0.0)
# The published optimum has eight digits, and the figure needs more.
MAXQUAD = Problem(PROBLEMS["Maxquad"].fun, PROBLEMS["Maxquad"].x0, -0.8414083345964)
GROWTH = 2.0, 1.304

METHODS: dict[str, Callable[[float, float], Any]] = {
    "BL(f_star, cuts=1)": lambda f_star, mu: plbl.BL(f_star, cuts=1),
    "BL(f_star, cuts=2)": lambda f_star, mu: plbl.BL(f_star, cuts=2),
    "BL(f_star, cuts=5)": lambda f_star, mu: plbl.BL(f_star, cuts=5),
    "ApxBL(f_star, 1e-3)": lambda f_star, mu: plbl.ApxBL(f_star, 1e-3, cuts=10),
    "BLMu(mu)": lambda f_star, mu: plbl.BLMu(mu, cuts=10),
    'BLMu(mu, "pairs")': lambda f_star, mu: plbl.BLMu(mu, "pairs", cuts=10),
    "PfBLMu()": lambda f_star, mu: plbl.PfBLMu(cuts=10),
    "PfBLMu(1000)": lambda f_star, mu: plbl.PfBLMu(1e3, cuts=10),
    'PfBLMu(1000, "pairs")': lambda f_star, mu: plbl.PfBLMu(1e3, "pairs", cuts=10),
    "IPPM(1)": lambda f_star, mu: plbl.IPPM(1.0, cuts=10),
    "PfIPPM(1)": lambda f_star, mu: plbl.PfIPPM(1.0, cuts=10),
}


def run(problem: Problem, method: Any, tolerance: float = TOLERANCE) -> plbl.Solution:
    options: dict[str, Any] = {"rtol": tolerance, "atol": tolerance, "max_evals": BUDGET}
    return plbl.minimize(problem.fun, problem.x0, method=method, history=True, **options)


def gaps(problem: Problem, sol: Any) -> np.ndarray:
    return np.minimum.accumulate(np.asarray(sol.history.fun)[: int(sol.nfev)]) - problem.f_star


def calls(problem: Problem, sol: plbl.Solution) -> str:
    """The calls until the value is within the tolerance, and until the method stops."""
    reached = gaps(problem, sol) <= TOLERANCE * (1 + abs(problem.f_star))
    stopped = f"{sol.nfev:,}" if sol.success else plbl.Status(int(sol.status)).name
    return f"{reached.argmax() + 1:,} / {stopped}" if reached.any() else f"over {BUDGET:,}"


def print_calls() -> None:
    print("| Method | `‖x‖² + abs(x₁)` | Maxquad |\n|---|---|---|")
    for name, build in METHODS.items():
        cells = [
            calls(problem, run(problem, build(problem.f_star, mu)))
            for problem, mu in zip((BOWL, MAXQUAD), GROWTH, strict=True)
        ]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def draw_paths(axes: Any) -> None:
    across, along = np.meshgrid(np.linspace(-0.45, 0.45, 201), np.linspace(-0.05, 1.05, 201))
    axes.contour(across, along, across**2 + along**2 + abs(across), 12, colors="0.85", zorder=0)
    for cuts, label in (1, "Polyak steps (1 cut)"), (2, "BL, 2 cuts"):
        sol: Any = run(BOWL, plbl.BL(0.0, cuts=cuts))
        axes.plot(*np.asarray(sol.history.x)[:19].T, ".-", label=label)
    axes.set(title="‖x‖² + |x₁|, first 19 calls", xlabel="x₁", ylabel="x₂")
    axes.legend(loc="lower left")


def draw_rates(axes: Any) -> None:
    print("\n| Cuts | Calls | Spacing | Length | Smoothness |\n|---|---|---|---|---|")
    for cuts in range(1, 6):
        sol = run(MAXQUAD, plbl.BL(MAXQUAD.f_star, cuts=cuts))
        curve = gaps(MAXQUAD, sol)
        axes.loglog(np.arange(1, curve.size + 1), curve, label=f"cuts={cuts}")
        pairs = plbl.matching_pairs(sol.history, cuts=cuts)
        statistics = f"{pairs.spacing:.2f} | {pairs.length:.2f} | {pairs.smoothness:,.0f}"
        print(f"| {cuts} | {calls(MAXQUAD, sol)} | {statistics} |", flush=True)
    axes.set(title="BL on Maxquad, where 4 pieces meet", xlabel="oracle calls", ylabel="f − f*")
    axes.legend()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_calls()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    draw_paths(left)
    draw_rates(right)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    main()
