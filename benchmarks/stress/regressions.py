"""Convex regressions on raw columns, with optima planted through their dual conditions.

The columns are rounded first. The loss's slope at each row is then chosen to cancel in an
orthonormal basis of those columns, and the residuals and row weights to have those slopes. Values
are compared in extended precision on the rounded data, so a reported fall is one that exists.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.stress import columns, promise
from benchmarks.stress.case import INEQUALITIES, Case, Region, Units, cast, factors

LOSSES = "absolute", "quantile", "minimax", "huber", "hinge"
FAMILIES = tuple(f"{loss}/{kind}" for loss in LOSSES for kind in columns.KINDS)
LAYOUTS = {
    (2, None, None): 4.0,
    (6, None, None): 4.0,
    (20, None, None): 0.7,
    (6, "box", None): 3.0,
    (6, "polyhedron", None): 3.0,
}


class Regression(NamedTuple):
    """Vectors over rows or variables are matrices of one row, to broadcast over points."""

    loss: Any
    columns: Any  # (variables, rows)
    targets: Any
    above: Any  # the slope of each row's loss for a large positive residual
    below: Any
    width: Any  # of Huber's parabola
    ridge: Any
    start: Any
    solution: Any
    region: Region


def value(loss: str, xp: Any, x: Any, p: Regression) -> Any:
    """The objective at each row of `x`, in NumPy or JAX."""
    r = x @ p.columns - p.targets
    if loss == "minimax":
        return (p.above * xp.abs(r)).max(axis=-1)
    if loss == "huber":
        inner = xp.minimum(xp.abs(r), p.width)
        return (p.above * (xp.abs(r) - inner + inner**2 / (2 * p.width))).mean(axis=-1)
    if loss == "absolute":
        return (p.above * xp.abs(r)).mean(axis=-1)
    mean = xp.maximum(p.above * r, p.below * r).mean(axis=-1)
    return mean + ((p.ridge * x) ** 2).sum(axis=-1) / 2 if loss == "hinge" else mean


def objective(x: Array, p: Regression) -> Array:
    return jax.lax.switch(p.loss, [partial(value, loss, jnp) for loss in LOSSES], x[None], p)[0]


def constraint(case: Case, p: Regression) -> Any:
    return p.region.constraint(case)


def share(family: str, case: Case) -> float:
    return 1.0


def draw(family: str, case: Case, seed: int, units: Units) -> Regression:
    loss, kind = family.split("/")
    rng, n = np.random.default_rng([seed, case.size, 2, FAMILIES.index(family)]), case.size
    m = 3 * n + 14
    raw = columns.draw(rng, kind, m, case)
    if units == "scaled" or (units == "drawn" and kind == "units"):
        raw = raw / factors(rng, n)
    raw = raw.astype(case.dtype).astype(float)
    basis, to_raw = columns.orthonormalise(raw)
    signal = 10 ** rng.uniform(0, 7) if kind != "small" and rng.random() < 0.4 else 1.0
    scale = 10 ** rng.uniform(-8, -2) if kind == "small" else 1.0
    noise = signal * 10 ** rng.uniform(-3 if case.dtype == "float64" else -1, 0.5)
    solution = (to_raw @ rng.normal(size=n) * signal).astype(case.dtype).astype(float)
    typical = signal * np.linalg.norm(to_raw, axis=1)

    ridge = np.zeros(n)
    if loss == "hinge":
        ridge = signal / typical
        ridge *= (rng.uniform(0.01, 0.3) / np.linalg.norm(ridge**2 * solution @ to_raw)) ** 0.5
    normals, tight = _normals(rng, case, raw, typical)
    held = normals[tight] @ to_raw
    held /= np.linalg.norm(held, axis=1, keepdims=True)
    free = np.linalg.svd(held)[2][len(held) :].T if len(held) else np.eye(n)
    pull = m * (ridge**2 * solution) @ to_raw
    slopes, residuals, above, below = _rows(rng, loss, basis @ free, pull @ free)
    multipliers = np.zeros(len(normals))
    multipliers[tight] = np.linalg.lstsq(held.T, -(slopes @ basis + pull))[0]

    fitted = raw.astype(np.longdouble) @ solution
    elsewhere = solution + to_raw @ rng.normal(size=n) * signal * 10 ** rng.uniform(-2, 1)
    starts = np.zeros(n), elsewhere, rng.normal(size=n) * signal / np.abs(raw).max(axis=0)
    problem = Regression(
        loss=np.int32(LOSSES.index(loss)),
        columns=raw.T,
        targets=(fitted - noise * residuals)[None],
        above=scale * above[None],
        below=scale * below[None],
        width=np.full((1, 1), noise),
        ridge=scale**0.5 * ridge[None],
        start=starts[max(rng.integers(4) - 1, 0)],
        solution=solution,
        region=_region(rng, case, normals, multipliers, solution, typical),
    )
    return cast(problem, case.dtype)


def _normals(
    rng: np.random.Generator, case: Case, raw: np.ndarray, typical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The set's rows, up to their signs, and which of them hold the solution back."""
    n = case.size
    if case.region == "box":
        return np.eye(n), (rng.random(n) < 0.4) & (np.arange(n) != rng.integers(n))
    if case.region is None:
        return np.zeros((0, n)), np.zeros(0, bool)
    count = INEQUALITIES + 1
    on_coefficients = rng.normal(size=(count, n)) / typical
    on_predictions = raw[rng.permutation(len(raw))[:count]]
    normals = np.where(rng.random((count, 1)) < 0.7, on_coefficients, on_predictions)
    tight = (rng.random(count) < 0.4) | (np.arange(count) == 0)
    return normals.astype(case.dtype).astype(float), tight


def _region(
    rng: np.random.Generator,
    case: Case,
    normals: np.ndarray,
    multipliers: np.ndarray,
    solution: np.ndarray,
    typical: np.ndarray,
) -> Region:
    if case.region == "box":
        normals, tight = np.r_[normals, -normals], np.r_[multipliers > 0, multipliers < 0]
    else:
        normals = normals * np.where(multipliers < 0, -1, 1)[:, None]
        tight = (multipliers != 0) | (np.arange(len(normals)) == 0)  # the first is an equality
    room = np.linalg.norm(normals * typical, axis=1) * 10 ** rng.uniform(-2, 1, len(normals))
    return Region(normals, normals.astype(np.longdouble) @ solution + room * ~tight)


def _rows(
    rng: np.random.Generator, loss: str, basis: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Slopes with `slopes @ basis + pull == 0`, and the residuals and losses that have them."""
    m, n = basis.shape
    rank, sizes = rng.permutation(m), rng.exponential(size=m)
    level = rng.uniform(0.05, 0.95) if loss == "quantile" else 0.5
    slopes = np.where(rng.random(m) < level, 2 - 2 * level, -2 * level) * rng.uniform(0.9, 1.1, m)
    if loss == "minimax":
        rows = rank <= n
        slopes = np.zeros(m)
        slopes[rows] = np.linalg.svd(basis[rows].T)[2][-1]
        slopes *= np.sign(slopes[rank == 0])
        residuals = np.where(rows, np.sign(slopes), rng.uniform(-1, 1, m))
        return slopes, residuals, np.ones(m), -np.ones(m)
    rows = rank < (0.7 * m if loss == "hinge" else m)
    if loss == "huber":
        slopes *= np.minimum(sizes, 1.2)
    slopes *= rows
    slopes[rows] -= np.linalg.lstsq(basis[rows].T, slopes @ basis + pull)[0]
    if loss == "huber":
        residuals = np.where(np.abs(slopes) < 1, slopes, np.sign(slopes) * (1 + 3 * sizes))
        weights = np.maximum(np.abs(slopes), 1)
        return slopes, residuals, weights, -weights
    # Fewer zero residuals than variables leave a face of minimisers, and more a degenerate vertex.
    kinked = rank < n + rng.choice([0, 0, 0, -1, 2])
    residuals = np.where(rows, np.sign(slopes), rng.choice([-1, 1], m)) * sizes * ~kinked
    steepest = np.abs(slopes) / np.where(kinked, rng.uniform(0.05, 1, m), 1)
    if loss == "hinge":
        labels = np.where(rows, np.sign(slopes), -np.sign(residuals)) * np.where(rows, steepest, 1)
        return slopes, residuals, np.maximum(labels, 0), np.minimum(labels, 0)
    weights = steepest / np.where(slopes > 0, 1 - level, level)
    return slopes, residuals, weights * (1 - level), -weights * level


def judge(family: str, case: Case, p: Regression, sol: Any) -> dict[str, np.ndarray]:
    fun = partial(value, family.split("/")[0], np)
    exact = cast(p, np.longdouble)
    x, best = sol.x.astype(float), p.solution.astype(float)
    start = p.region.clip(case, p.start)
    points = np.concatenate([np.stack([start, x, best], axis=1), _part_way(case, p, x)], axis=1)
    values = fun(points.astype(np.longdouble), exact)
    rounding = promise.rounding(lambda y: fun(y, p), points, values, case.dtype)
    falls, values = (values[:, 1:2] - values).astype(float), values.astype(float)
    tolerance = promise.tolerance(case.dtype, values[:, 1], values[:, 0])
    at_best = promise.tolerance(case.dtype, values[:, 2], values[:, 0])
    error = promise.error(falls[:, 2:], rounding[:, 2:], tolerance[:, None]).max(axis=1)
    distance = np.linalg.norm(x - best, axis=1)
    return {
        "value": values[:, 1],
        "tolerance": tolerance,
        "error": np.where(p.region.excludes(case, x, best), np.inf, error),
        "false certificate": promise.refuted(
            sol.certificate, falls[:, 2], distance, rounding[:, 1:3].max(axis=1)
        ),
        "attainable": at_best > promise.ROUNDING_MARGIN * rounding[:, 2],
        "weight": np.zeros(len(x)),
    }


def _part_way(case: Case, p: Regression, x: np.ndarray) -> np.ndarray:
    """Points between `x` and the solution, which may be resolved where the solution is not.

    Without a set they include moves along the leading singular directions alone.
    """
    step = p.solution - x
    moves = step[:, None] * np.array([0.3, 0.03])[:, None]
    if case.region is None:
        raw = p.columns.astype(float)
        lengths = np.linalg.norm(raw, axis=2)
        axes = np.linalg.svd(raw / lengths[..., None], full_matrices=False)[0].swapaxes(1, 2)
        parts = axes * (axes @ (step * lengths)[..., None]) / lengths[:, None]
        moves = np.concatenate([moves, parts.cumsum(axis=1)[:, :-1]], axis=1)
    return x[:, None] + moves
