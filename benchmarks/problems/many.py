"""Seeded problems in hundreds of variables, each with an optimum from another solver."""

from collections.abc import Callable

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

import plbl
from benchmarks.problems.instances import Instance
from benchmarks.problems.suite import scalable

SVM_PENALTY = 1e-3


def _least(objective: cp.Expression, *constraints: cp.Constraint) -> float:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return float(problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10))


def total_variation(size: int) -> Instance:
    """Denoising ten steps of a signal."""
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=10), -(-size // 10))[:size] + 0.3 * rng.normal(size=size)
    x = cp.Variable(size)
    optimum = _least(cp.sum_squares(x - signal) / 2 + cp.tv(x))

    def fun(x: Array) -> Array:
        return ((x - signal) ** 2).sum() / 2 + abs(jnp.diff(x)).sum()

    return Instance(fun, size, optimum, arrays={"signal": signal})


def lasso(size: int, rows: int = 200) -> Instance:
    """Twenty true weights, and a tenth of the penalty that would make them all zero."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(size, rows)).T
    targets = features[:, :20] @ np.linspace(-2, 2, 20) + 0.1 * np.sin(np.arange(rows) ** 2)
    weight, w = np.abs(targets @ features).max() / 10, cp.Variable(size)
    optimum = _least(cp.sum_squares(features @ w - targets) / 2 + weight * cp.norm1(w))

    def fun(w: Array) -> Array:
        return ((features @ w - targets) ** 2).sum() / 2 + weight * abs(w).sum()

    return Instance(fun, size, optimum)


def covering_dual(size: int) -> Instance:
    """Ten columns a row, a density of 2% and costs from 1 to 100, as in Beasley's instances."""
    rng = np.random.default_rng(0)
    covers = (rng.random((size, 10 * size)) < 0.02).astype(float)
    covers[np.arange(size), rng.integers(10 * size, size=size)] = 1
    costs = rng.integers(1, 101, 10 * size).astype(float)
    optimum = linprog(costs, A_ub=-covers, b_ub=-np.ones(size), bounds=(0, 1)).fun

    def fun(prices: Array) -> Array:
        return jnp.maximum(prices @ covers - costs, 0).sum() - prices.sum()

    arrays = {"costs": costs, "covers": covers}
    return Instance(fun, size, -optimum, {"constraint": plbl.sets.NonNegative()}, arrays)


def digits_svm() -> Instance:
    """Crammer and Singer's loss on scikit-learn's digits, with pixels from zero to one."""
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    pixels, truth = pixels / 16, np.eye(10)[labels]

    def fun(weights: Array) -> Array:
        scores = pixels @ weights.reshape(64, 10)
        losses = jnp.max(scores + 1 - truth, axis=1) - (scores * truth).sum(axis=1)
        return losses.mean() + SVM_PENALTY * (weights @ weights) / 2

    w = cp.Variable((64, 10))
    losses = cp.sum(cp.max(pixels @ w + 1 - truth, axis=1)) - cp.vdot(w, pixels.T @ truth)
    return Instance(fun, 640, _least(losses / len(labels) + SVM_PENALTY * cp.sum_squares(w) / 2))


def soft_equations(size: int, bound: float | None = None, decades: float = 0) -> Instance:
    """A weighted distance plus eight exact penalties, in units up to `decades` from one."""
    rng = np.random.default_rng(0)
    sides = rng.normal(size=8)
    draws = rng.normal(size=(size, 11))
    rows, goal, weights = draws[:, :8].T, draws[:, 8], np.exp(draws[:, 9] / 2)
    units, x = 10 ** (decades * np.tanh(draws[:, 10])), cp.Variable(size)
    limits = [] if bound is None else [cp.abs(x) <= bound]
    optimum = _least(weights @ (x - goal) ** 2 / 2 + cp.norm1(rows @ x - sides), *limits)

    def fun(x: Array) -> Array:
        return weights @ (x / units - goal) ** 2 / 2 + abs(rows @ (x / units) - sides).sum()

    box = None if bound is None else plbl.sets.Box(-bound * units, bound * units)
    return Instance(fun, size, optimum, {"constraint": box})


def standard(name: str) -> Callable[[int], Instance]:
    """One of the ten scalable problems."""

    def of_size(size: int) -> Instance:
        problem = scalable(size)[name]
        return Instance(problem.fun, size, problem.f_star, start=problem.x0)

    return of_size
