"""No success on a plateau, no stall far from the answer, and a proof where the answer is right."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import plbl
from benchmarks.problems.fits import fits
from plbl.sets import L1Ball, NonNegative
from tests.support import assert_near, bundle, optimum, quick_jit


def test_censored_quantiles_leave_their_plateau():
    """One group's fit overshoots the censoring level. Lowering it never raises the loss."""
    y = np.minimum(10.5, np.repeat(np.linspace(3, 12, 12), np.arange(1, 13) ** 2 // 2 + 2))
    group = np.arange(y.size) % 2.0

    def loss(b):
        misses = y - jnp.minimum(10.5, b[0] + b[1] * group)
        return jnp.maximum(0.2 * misses, -0.8 * misses).sum()

    sol = bundle(loss, np.zeros(2))
    assert sol.success
    assert sol.fun <= min(loss(np.array([level, 0.0])) for level in np.unique(y)) + 1e-3


@pytest.mark.optimised
@pytest.mark.parametrize("weight", [1e4, 1e6])
@pytest.mark.parametrize("kind", ["hinges", "equations"])
def test_a_start_on_many_heavy_kinks(kind, weight):
    size, rng = 120 if (kind, weight) == ("hinges", 1e4) else 30, np.random.default_rng(2)
    y, x = np.arange(size) // 8 + rng.integers(-2, 3, size) * 1.0, cp.Variable(size)
    rows = -np.diff(np.eye(size), axis=0) if kind == "hinges" else rng.normal(size=(22, size))
    below = kind == "hinges"

    def fun(x, weight):
        misses = jnp.maximum(rows @ x, 0) if below else abs(rows @ x)
        return abs(x - y).sum() + weight * misses.sum()

    sol = bundle(fun, np.zeros(size), weight)
    assert sol.success
    assert_near(sol.fun, optimum(cp.norm1(x - y), [rows @ x <= 0 if below else rows @ x == 0]))


@pytest.mark.optimised
def test_a_large_ball_of_the_1_norm_from_zero():
    gains = np.random.RandomState(2).normal(size=3000)
    fun = lambda w: 5 * jnp.linalg.norm(w) - w @ gains
    early = bundle(fun, np.zeros(3000), constraint=L1Ball(1.0), max_evals=14)
    sol = bundle(fun, np.zeros(3000), constraint=L1Ball(1.0), max_evals=100)
    w = cp.Variable(3000)
    f_star = optimum(5 * cp.norm(w) - gains @ w, [cp.norm1(w) <= 1])
    assert early.fun < 0.99 * f_star and sol.success
    assert_near(sol.fun, f_star)


def test_transport_through_large_equalities_in_float32():
    rows = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))], dtype="f")

    def draw(seed):
        rng = np.random.default_rng(seed)
        margins = rows @ (rng.integers(0, 4, 12) * 10 ** rng.integers(2, 5))
        return np.float32(rng.integers(1, 6, 12)), np.float32(margins)

    def solve(costs, margins, ctol):
        options = {"constraint": NonNegative(), "equalities": lambda x: rows @ x - margins}
        return bundle(lambda x: costs @ x, np.zeros(12, "f"), ctol=ctol, **options)

    costs, margins = map(np.array, zip(*map(draw, range(20)), strict=True))
    optima = [
        scipy.optimize.linprog(c, A_eq=rows, b_eq=b).fun
        for c, b in zip(costs, margins, strict=True)
    ]
    batch, coarse = quick_jit(jax.vmap(solve)), 1e-5 * margins.max(axis=1)
    # The default is below the rounding of these rows, so it can be met only by luck.
    for ctol in (np.full(20, 1e-4, "f"), coarse):
        sol = jax.device_get(batch(costs, margins, ctol))
        assert_near(sol.fun, optima, 1e-3)
        assert (sol.violation <= np.where(sol.success, ctol, coarse)).all()
        assert sol.success.all() or (ctol is not coarse and "ctol" in sol.message)


@pytest.mark.parametrize(("name", "calls"), [("Rat42", 55), ("DanWood", 45), ("Meyer", 3000)])
def test_a_minimax_fit_that_ends_at_a_vertex_needs_no_second_solve(name, calls):
    """The answer is right if the largest residual is reached once more than there are variables."""
    fit = fits()[name]
    sol = bundle(lambda x: abs(fit.residuals(x)).max(), fit.start, max_evals=calls)
    assert sol.success
    assert_near(np.sort(abs(fit.residuals(sol.x)))[-fit.start.size - 1], sol.fun, 1e-4)


def test_a_prediction_that_does_not_pay_is_not_repeated():
    """On a heavy curved kink, the same prediction and correction could go round for ever."""

    def merit(x):
        violation = abs(x @ x - 40) + jnp.maximum(25 - x.prod(), 0)
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2] + 100 * violation

    moves = 1e-9 * np.random.default_rng(0).random((32, 4)) * np.array([[1, -1, -1, 1]])
    solve = lambda x: bundle(merit, x, constraint=plbl.sets.Box(1.0, 5.0), max_evals=6000)
    sol = quick_jit(jax.vmap(solve))(np.array([[1.0, 5, 5, 1]]) + moves)
    assert sol.success.all()
    assert_near(sol.fun, 17.0140173)
