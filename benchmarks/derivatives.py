"""How accurate the derivatives of a solve are, and what they cost.

    python -m benchmarks.derivatives accuracy [--float32]
    python -m benchmarks.derivatives timing

If cvxpylayers is installed, the timing includes it.
"""

import argparse
import importlib.util
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.problems import curved, families
from benchmarks.problems import kinked as problems
from benchmarks.timing import best_of

SIZES = 5, 15, 30
# Each family meets three of the sets, one at each size.
SETS = {
    "lasso": ("l1ball", "polyhedron", "box"),
    "quantile": ("simplex", "box", "ball"),
    "svm": ("box", "ball", "polyhedron"),
    "minimax": ("ball", "l1ball", "simplex"),
}
LAYER_BATCH = 32
QUICK_COMPILE = {"xla_backend_optimization_level": 0}

# Those of the minimiser's Jacobian and of the minimum's gradient, and the instances drawn.
Errors = tuple[np.ndarray, np.ndarray, int]


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(titles: str) -> None:
    print(f"\n| {titles} |\n" + "|---" * (titles.count("|") + 1) + "|")


def differentiate(solve: Callable[[Any, Array], plbl.Solution]) -> Callable[[Any], Any]:
    """From a batch of instances to the derivatives of `x` and `fun` in the parameters."""

    def answer(theta: Array, data: Any) -> tuple[Array, Array]:
        solution = solve(data, theta)
        return solution.x, solution.fun

    derive = jax.vmap(partial(jax.jacrev(answer), jnp.zeros(problems.PARAMETERS)))
    return jax.jit(derive, compiler_options=QUICK_COMPILE)


def errors(derive: Callable[[Any], Any], instances: tuple[Any, Any, Any, int]) -> Errors:
    data, jacobians, gradients, drawn = instances
    found = derive(data)
    return problems.error(found[0], jacobians), problems.error(found[1], gradients), drawn


def kinked_errors(family: str, kind: str | None, size: int, count: int) -> tuple[Errors, Errors]:
    """On the instances as they are drawn, and with their columns scaled."""
    derive = differentiate(partial(problems.solve, family, kind))
    draw, reference = (
        partial(problems.draw, family, size),
        partial(problems.reference, family, kind),
    )
    plain = problems.regular(draw, reference, count)
    scaled = problems.regular(lambda seed: problems.scaled(draw(seed)), reference, count)
    return errors(derive, plain), errors(derive, scaled)


def curved_errors(names: Sequence[str], size: int, count: int) -> list[Errors]:
    """Of families that differ only in their data, and so compile once."""
    derive = differentiate(partial(curved.solve, names[0]))
    sources = [
        (partial(curved.draw, name, size), partial(curved.reference, name)) for name in names
    ]
    return [errors(derive, problems.regular(*source, count)) for source in sources]


def accuracy(sizes: list[int], count: int, tolerance: float) -> None:
    def report(family: str, kinds: Sequence[str | None], runs: Sequence[Errors]) -> None:
        x, value = (np.concatenate([run[part] for run in runs]) for part in (0, 1))
        row(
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

    header(
        f"Family | Sets | Instances | Degenerate, left out | Within {tolerance:g} | NaN | Wrong | "
        "Median error | Worst error | `fun`: NaN | `fun`: worst error"
    )
    for family in problems.FAMILIES:
        for kinds in ((None,) * len(sizes), SETS[family][: len(sizes)]):
            runs = [kinked_errors(family, *case, count) for case in zip(kinds, sizes, strict=True)]
            plain, scaled = zip(*runs, strict=True)
            report(family, kinds, plain)
            report(f"{family}, scaled", kinds, scaled)
    report("entropy", ["simplex"], [curved_errors(["entropy"], size, count)[0] for size in sizes])
    # Near a barrier a solve takes thousands of steps, so the largest size is left out.
    barriers = [curved_errors(list(curved.BARRIERS), size, count) for size in sizes[:2]]
    for family, *runs_of_family in zip(curved.BARRIERS, *barriers, strict=True):
        report(family, [], runs_of_family)


def squares(fun: Callable[..., Array], field: str, *data: Array) -> Array:
    """An outer loss: the sum of squares of one field of a batch's solutions."""
    solve = partial(plbl.minimize, fun, jnp.zeros(families.VARIABLES))
    return jnp.square(getattr(jax.vmap(solve)(data), field)).sum()


def timing(batch: int) -> None:
    header(
        "Family | Solve, µs | Gradient through `x`, µs | Ratio | Gradient of `fun`, µs | Ratio | "
        "NaN | First call of solve, s | Of gradient, s"
    )
    for name, family in families.FAMILIES.items():
        data = tuple(map(jnp.asarray, family.draw(np.random.default_rng(0), batch)))
        moving = 0 if family is families.SVM else len(data) - 1  # labels are not continuous
        of_x, of_value = (partial(squares, family.fun, field) for field in ("x", "fun"))
        _, first_solve, solve = best_of(jax.jit(of_x), *data)
        gradient, first_gradient, x = best_of(jax.jit(jax.grad(of_x, moving)), *data)
        _, _, value = best_of(jax.jit(jax.grad(of_value, moving)), *data)
        row(
            name,
            round(solve * 1e6 / batch),
            round(x * 1e6 / batch),
            f"{x / solve:.2f}",
            round(value * 1e6 / batch),
            f"{value / solve:.2f}",
            f"{np.isnan(gradient).reshape(batch, -1).any(axis=1).sum()} of {batch}",
            f"{first_solve:.0f}",
            f"{first_gradient:.0f}",
        )
    if importlib.util.find_spec("cvxpylayers"):
        beside_cvxpylayers()


def beside_cvxpylayers() -> None:
    """Median regression, whose Jacobian is the inverse of the rows that it interpolates."""
    from cvxpylayers.jax import CvxpyLayer

    features, targets = families.MEDIAN.draw(np.random.default_rng(0), LAYER_BATCH)
    w = cp.Variable(families.VARIABLES)
    parameters = [cp.Parameter(features.shape[1:]), cp.Parameter(targets.shape[1:])]
    problem = cp.Problem(cp.Minimize(cp.norm1(parameters[0] @ w - parameters[1])))
    layer = CvxpyLayer(problem, parameters=parameters, variables=[w])

    exact = np.zeros_like(targets)
    for rows, sides, gradient in zip(features, targets, exact, strict=True):
        parameters[0].value, parameters[1].value = rows, sides
        problem.solve(cp.HIGHS)
        fitted = np.argsort(np.abs(rows @ w.value - sides))[: families.VARIABLES]
        gradient[fitted] = np.linalg.solve(rows[fitted].T, np.ones(w.size))

    # A linear loss, so that the gradient does not inherit the error of the solution itself.
    def ours(targets: Array) -> Array:
        solve = partial(plbl.minimize, families.MEDIAN.fun, jnp.zeros(w.size))
        return jax.vmap(solve)((features, targets)).x.sum()

    def theirs(targets: Array) -> Array:
        return layer(jnp.asarray(features), targets)[0].sum()

    header("Median regression | Gradient, µs | Median error | Worst error")
    for name, derive in ("plbl", jax.jit(jax.grad(ours))), ("cvxpylayers", jax.grad(theirs)):
        found, _, seconds = best_of(derive, jnp.asarray(targets), repeats=1)
        error = problems.error(found, exact)
        row(
            name,
            round(seconds * 1e6 / LAYER_BATCH),
            f"{np.median(error):.0e}",
            f"{error.max():.0e}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["accuracy", "timing"])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--count", type=int, default=50, help="instances per family, set and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="at most three")
    parser.add_argument("--batch", type=int, default=1000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    if arguments.study == "accuracy":
        accuracy(arguments.sizes, arguments.count, 1e-2 if arguments.float32 else 1e-4)
    else:
        timing(arguments.batch)


if __name__ == "__main__":
    main()
