"""Generated problems with nonsmooth constraints, each as a function of a seed.

CVXPY gives the optimum of the convex ones. That of the 1-norm on a sphere is at a vertex.
"""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.hock_schittkowski import Problem


def _least(objective: cp.Expression, *constraints: cp.Constraint) -> float:
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)


def portfolio(seed: int, assets: int = 12, days: int = 400, worst: int = 20) -> Problem:
    """The best mean return, in per cent, whose expected shortfall is that of equal weights."""
    rng = np.random.default_rng(seed)
    risks = rng.uniform(0.5, 3, assets)
    returns = risks * (0.1 + rng.standard_t(4, (days, assets)) + rng.normal(size=(days, 1)))
    mean, start, w = returns.mean(axis=0), np.full(assets, 1 / assets), cp.Variable(assets)
    cap = np.sort(-returns @ start)[-worst:].mean()
    return Problem(
        lambda w: -mean @ w,
        start,
        _least(
            -mean @ w, cp.sum_largest(-returns @ w, worst) <= worst * cap, cp.sum(w) == 1, w >= 0
        ),
        lambda w: jnp.sort(-returns @ w)[-worst:].mean(keepdims=True) - cap,
        lambda w: w.sum(keepdims=True) - 1,
        (np.zeros(assets), np.full(assets, np.inf)),
    )


def eigenvalue(seed: int, size: int = 10, order: int = 12) -> Problem:
    """A linear objective, with a bound on the largest eigenvalue of an affine matrix."""
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(size + 1, order, order))
    fixed, *moving = parts = (parts + parts.swapaxes(1, 2)) / 2
    costs, x, bound = rng.normal(size=size), cp.Variable(size), np.linalg.eigvalsh(fixed)[-1] + 1
    matrix = fixed + sum(x[i] * part for i, part in enumerate(moving))
    return Problem(
        lambda x: costs @ x,
        np.zeros(size),
        _least(costs @ x, cp.lambda_max(matrix) <= bound),
        lambda x: jnp.linalg.eigvalsh(fixed + jnp.tensordot(x, parts[1:], 1))[-1:] - bound,
    )


def lowpass(seed: int, taps: int = 12) -> Problem:
    """The filter with the least peak in its stop band, within a ripple limit in its pass band."""
    rng = np.random.default_rng(seed)
    edge, ripple, h = rng.uniform(0.2, 0.5), rng.uniform(0.01, 0.05), cp.Variable(taps)
    bands = np.linspace(0, edge, 100), np.linspace(edge + 0.1, 1, 200)
    passing, stopping = (np.cos(np.pi * np.outer(band, range(taps))) for band in bands)
    return Problem(
        lambda h: abs(stopping @ h).max(),
        np.zeros(taps),
        _least(cp.norm_inf(stopping @ h), cp.norm_inf(passing @ h - 1) <= ripple),
        lambda h: abs(passing @ h - 1).max(keepdims=True) - ripple,
    )


def sphere(seed: int, size: int = 10) -> Problem:
    """The least 1-norm on a sphere, in a rotated basis. Each of its local minima is one."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    start = rng.normal(size=size)
    return Problem(lambda x: abs(basis @ x).sum(), start, 1, None, lambda x: (x @ x)[None] - 1)


def controller(seed: int, states: int = 6) -> Problem:
    """The least output feedback that takes a spectral radius from 1.1 to 0.95. Optimum unknown."""
    rng = np.random.default_rng(seed)
    plant, inputs, outputs = (
        rng.normal(size=shape) for shape in [(states, states), (states, 2), (3, states)]
    )
    plant *= 1.1 / abs(np.linalg.eigvals(plant)).max()

    def radius(gains: jnp.ndarray) -> jnp.ndarray:
        loop = plant + inputs @ gains.reshape(2, 3) @ outputs / states
        return abs(jnp.linalg.eigvals(loop)).max(keepdims=True) - 0.95

    return Problem(lambda gains: gains @ gains, np.zeros(6), np.nan, radius)


DESIGNS = portfolio, eigenvalue, lowpass, sphere, controller
