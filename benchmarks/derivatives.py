"""How accurate the derivatives of a solve are, and what they cost.

    python -m benchmarks.derivatives accuracy [--float32]
    python -m benchmarks.derivatives timing

If cvxpylayers is installed, the timing includes it.
"""

import argparse
import importlib.util
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks import derivative_families as problems
from benchmarks import families
from benchmarks.timing import best_of

SIZES = 5, 15, 30
# Each family meets three of the sets, one at each size.
SETS = {
    "lasso": ("l1ball", "polyhedron", "box"),
    "quantile": ("simplex", "box", "ball"),
    "svm": ("box", "ball", "polyhedron"),
    "minimax": ("ball", "l1ball", "simplex"),
}
TIMED = {"minimax": families.MINIMAX, "median regression": families.MEDIAN, "svm": families.SVM}
LAYER_BATCH = 32


def errors(family: str, kind: str | None, size: int, count: int) -> tuple[Any, Any, int]:
    """Those of the minimiser's Jacobian and the minimum's gradient, and the instances drawn."""
    data, jacobians, gradients, drawn = problems.regular(family, kind, size, count)

    def answer(theta: Array, data: problems.Data) -> tuple[Array, Array]:
        solution = problems.solve(family, kind, data, theta)
        return solution.x, solution.fun

    derive = jax.jit(jax.vmap(partial(jax.jacrev(answer), jnp.zeros(problems.PARAMETERS))))
    found = derive(data)
    return problems.error(found[0], jacobians), problems.error(found[1], gradients), drawn


def accuracy(count: int, tolerance: float) -> None:
    print(f"| Family | Sets | Instances | Degenerate, left out | Within {tolerance:g} | NaN | Wrong "
          "| Median error | Worst error | Value: NaN | Value: worst error |")  # fmt: skip
    print("|---" * 11 + "|")
    for family in problems.FAMILIES:
        for kinds in ((None,) * len(SIZES), SETS[family]):
            runs = [errors(family, *case, count) for case in zip(kinds, SIZES, strict=True)]
            x, value = (np.concatenate([run[part] for run in runs]) for part in (0, 1))
            cells = (
                family,
                ", ".join(filter(None, kinds)) or "none",
                x.size,
                sum(run[2] for run in runs) - x.size,
                (x <= tolerance).sum(),
                np.isnan(x).sum(),
                (x > tolerance).sum(),
                f"{np.nanmedian(x):.0e}",
                f"{np.nanmax(x):.0e}",
                np.isnan(value).sum(),
                f"{np.nanmax(value):.0e}",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def timing(batch: int) -> None:
    print("| Family | Solve, µs | Gradient through x, µs | Ratio | Gradient of fun, µs | Ratio "
          "| NaN | First call, s: solve, gradient |")  # fmt: skip
    print("|---" * 8 + "|")
    for name, family in TIMED.items():
        *data, last = map(jnp.asarray, family.draw(np.random.default_rng(0), batch))
        fun, fixed, moving = family.fun, (*data, last), len(data) if name != "svm" else 0

        def loss(field: str, *args: Array, fun: Any = fun) -> Array:
            solve = lambda *args: plbl.minimize(fun, jnp.zeros(families.VARIABLES), args)  # noqa: E731
            return jnp.square(getattr(jax.vmap(solve)(*args), field)).sum()

        _, compile_solve, solve = best_of(jax.jit(partial(loss, "x")), *fixed)
        through_x, compile_x, x = best_of(jax.jit(jax.grad(partial(loss, "x"), moving)), *fixed)
        _, _, value = best_of(jax.jit(jax.grad(partial(loss, "fun"), moving)), *fixed)
        failed = np.isnan(through_x).reshape(batch, -1).any(axis=1).sum()
        each = 1e6 / batch
        print(
            f"| {name} | {solve * each:.0f} | {x * each:.0f} | {x / solve:.2f} | {value * each:.0f} "
            f"| {value / solve:.2f} | {failed} of {batch} | {compile_solve:.1f}, {compile_x:.1f} |",
            flush=True,
        )
    if importlib.util.find_spec("cvxpylayers"):
        beside_cvxpylayers()


def beside_cvxpylayers() -> None:
    """Median regression, whose Jacobian is the inverse of the rows that it interpolates."""
    from cvxpylayers.jax import CvxpyLayer

    features, targets = families.MEDIAN.draw(np.random.default_rng(0), LAYER_BATCH)
    w = cp.Variable(families.VARIABLES)
    parameters = [cp.Parameter(features.shape[1:]), cp.Parameter(targets.shape[1:])]
    problem = cp.Problem(cp.Minimize(families.MEDIAN.model(w, *parameters)))
    layer = CvxpyLayer(problem, parameters=parameters, variables=[w])

    exact = np.zeros_like(targets)
    for rows, sides, gradient in zip(features, targets, exact, strict=True):
        parameters[0].value, parameters[1].value = rows, sides
        problem.solve(cp.HIGHS)
        fitted = np.argsort(np.abs(rows @ w.value - sides))[: families.VARIABLES]
        gradient[fitted] = np.linalg.solve(rows[fitted].T, 2 * w.value)

    def ours(targets: Array) -> Array:
        solve = lambda *args: plbl.minimize(families.MEDIAN.fun, jnp.zeros(w.size), args).x  # noqa: E731
        return jnp.square(jax.vmap(solve)(features, targets)).sum()

    def theirs(targets: Array) -> Array:
        return jnp.square(layer(jnp.asarray(features), targets)[0]).sum()

    print(
        "\n| Median regression | Gradient, µs | Median error | Worst error |\n" + "|---" * 4 + "|"
    )
    for name, derive in ("plbl", jax.jit(jax.grad(ours))), ("cvxpylayers", jax.grad(theirs)):
        found, _, seconds = best_of(derive, jnp.asarray(targets), repeats=1)
        error = problems.error(found, exact)
        each = seconds * 1e6 / LAYER_BATCH
        print(f"| {name} | {each:.0f} | {np.median(error):.0e} | {error.max():.0e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["accuracy", "timing"])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--count", type=int, default=50, help="instances per family, set and size")
    parser.add_argument("--batch", type=int, default=1000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    if arguments.study == "accuracy":
        accuracy(arguments.count, 1e-2 if arguments.float32 else 1e-4)
    else:
        timing(arguments.batch)


if __name__ == "__main__":
    main()
