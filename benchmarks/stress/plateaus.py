"""Censored fits with an effect for each group, from zero.

Once all of a group's fits are past the censoring level, the loss is flat in its effect. The judge
lowers each such effect to the plateau's edge, and goes on for as long as the loss does not rise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.stress import promise
from benchmarks.stress.case import Case, Units, cast, factors, select

FAMILIES = "plateau/quantile", "plateau/squares"
# A quarter of the variables, rounded down, are covariates, and the others are the groups'.
LAYOUTS = {(2, None, None): 1.0, (4, None, None): 1.0, (8, None, None): 1.0}
ROWS = 300
# How far past an edge the judge looks, and the share of a tolerance that it takes for no rise.
DEPTHS, LEVEL = np.geomspace(1e-5, 10, 400), 1e-3


class Censored(NamedTuple):
    start: Any
    features: Any
    targets: Any
    ceiling: Any
    quantile: Any  # zero for squares
    effects: Any  # a row for each group: the move that raises its fits by one, and no others


def loss(xp: Any, x: Any, p: Censored) -> Any:
    misses = p.targets - xp.minimum(p.ceiling, x @ p.features.T)
    checks = xp.maximum(p.quantile * misses, (p.quantile - 1) * misses)
    return xp.where(p.quantile > 0, checks, misses**2).sum(-1)


def objective(x: Array, p: Censored) -> Array:
    return loss(jnp, x, p)


def constraint(case: Case, p: Censored) -> None:
    return None


def share(family: str, case: Case) -> float:
    return 4.0 if family == "plateau/quantile" else 1.0


def draw(family: str, case: Case, seed: int, units: Units) -> Censored:
    """Half have tied targets, and in a third the variables are rotated."""
    n, rng = case.size, np.random.default_rng([seed, case.size, FAMILIES.index(family)])
    groups = n - n // 4
    group = rng.choice(groups, ROWS, p=rng.dirichlet(np.full(groups, 4.0)))
    covariates = rng.normal(size=(ROWS, n - groups))
    targets = 8 + (rng.normal(size=groups) * rng.choice([0.3, 1, 2]))[group]
    targets += covariates @ rng.normal(0, 0.3, n - groups)
    targets += rng.normal(0, rng.choice([0.5, 2]), ROWS)
    targets = targets.round() if seed % 2 else targets
    ceiling = np.quantile(targets, rng.uniform(0.4, 0.9))
    quantile = rng.choice([0.1, 0.2, 0.5, 0.75]) * (family == "plateau/quantile")

    features = np.c_[np.ones(ROWS), np.eye(groups)[group, 1:], covariates]
    effects = np.eye(groups, n)
    effects[0, 1:groups] = -1
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 3 == 2 else np.eye(n)
    by = factors(rng, n) if units == "scaled" else np.ones(n)
    features, effects = features @ turn / by, effects @ turn * by
    targets = np.minimum(targets, ceiling)
    return cast(Censored(np.zeros(n), features, targets, ceiling, quantile, effects), case.dtype)


def lowest(x: np.ndarray, p: Censored, tolerance: float) -> float:
    """The least value on a way from `x` across a plateau that never rises."""
    least = value = loss(np, x, p)
    for effect in p.effects:
        heights = (p.features @ x - p.ceiling)[p.features @ effect > 0.5]
        if heights.size and heights.min() > 0:
            values = loss(np, x - np.outer(heights.min() + DEPTHS, effect), p)
            floor = np.minimum.accumulate(np.r_[value, values])[:-1]
            falling = np.logical_and.accumulate(values <= floor + LEVEL * tolerance)
            least = values[falling].min(initial=least)
    return least


def judge(family: str, case: Case, p: Censored, sol: Any) -> dict[str, np.ndarray]:
    def measure(x: np.ndarray, given: Censored) -> tuple[float, ...]:
        exact = cast(given, float)
        value = loss(np, x, exact)
        tolerance = promise.tolerance(case.dtype, value, loss(np, exact.start, exact))
        rounding = promise.rounding(lambda y: loss(np, y, given), x, value, case.dtype)
        return value, tolerance, value - lowest(x, exact, tolerance), rounding

    measured = [measure(x.astype(float), select(p, i)) for i, x in enumerate(sol.x)]
    values, tolerance, falls, rounding = np.transpose(measured)
    return {
        "value": values,
        "tolerance": tolerance,
        "error": promise.error(falls, rounding, tolerance),
        "false certificate": np.zeros(len(values), bool),
        "attainable": tolerance > promise.ROUNDING_MARGIN * rounding,
        "weight": np.zeros(len(values)),
    }
