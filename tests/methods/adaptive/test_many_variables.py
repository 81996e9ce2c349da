"""Hundreds of variables, and sets that have no rows, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from benchmarks.problems import many
from plbl import Status, sets
from plbl._core.feasible import parameters
from plbl._methods.adaptive.descent import diagonal
from tests.support import assert_near, bundle, optimum


@pytest.mark.optimised
def test_bounds_that_lose_their_rows_keep_their_calls_in_any_units():
    """With one variable fewer they are rows, and the solve takes about 200 calls."""
    instance = many.soft_equations(257, bound=0.5, decades=3)
    sol = instance.solve(max_evals=300)
    assert sol.status == Status.CONVERGED
    assert_near(sol.fun, instance.f_star)
    assert (np.abs(sol.x) <= instance.options["constraint"].upper).all()


def test_a_metric_of_a_few_pairs_finds_the_units():
    instance = many.soft_equations(600, decades=4)
    sol = instance.solve(method=plbl.AdaptiveLevel(cuts=32), max_evals=800)
    assert sol.status == Status.CONVERGED
    assert_near(sol.fun, instance.f_star)


@pytest.mark.optimised
def test_many_light_kinks_are_not_taken_for_heavy_ones():
    """Two dilations in the first calls are enough to double the count."""
    instance = many.standard("ChainedLQ")(1000)
    sol = instance.solve(max_evals=200)
    assert sol.fun - instance.f_star < 1e-6 * abs(instance.f_star)


def test_more_kinks_than_cuts_end_the_solve_and_it_says_so():
    instance = many.total_variation(100)
    sol = instance.solve(method=plbl.AdaptiveLevel(cuts=16))
    assert sol.status == Status.STALLED
    assert "too few cuts" in sol.message
    assert_near(sol.fun, instance.f_star)


def test_a_simplex_without_rows_is_solved_and_differentiated(monkeypatch):
    """The derivative of a projection onto the simplex takes the mean off its support."""
    monkeypatch.setattr(parameters, "EXPLICIT_DIMENSION", 0)
    goal, push = np.random.default_rng(0).normal(size=(2, 41)) / 10

    def nearest(goal):
        distance = lambda x: jnp.sum((x - goal) ** 2)
        return bundle(distance, np.zeros(41), constraint=sets.Simplex()).x

    x, change = jax.jvp(nearest, (goal,), (push,))
    y = cp.Variable(41, nonneg=True)
    assert_near(jnp.sum((x - goal) ** 2), optimum(cp.sum_squares(y - goal), [cp.sum(y) == 1]))
    support = y.value > 1e-6
    np.testing.assert_allclose(change, support * (push - push[support].mean()), atol=1e-6)


@pytest.mark.parametrize("kind", ["ball", "l1 ball", "projection"])
def test_unlike_units_within_a_shape(kind):
    rng = np.random.default_rng(0)
    columns, sizes = rng.normal(size=(48, 12)), np.logspace(-4, 4, 12)
    targets, w = columns @ rng.normal(size=12) + rng.laplace(size=48), cp.Variable(12)
    limit = 0.5 / sizes
    region, rule = {
        "ball": (sets.Ball(2.0), cp.norm(w / sizes) <= 2),
        "l1 ball": (sets.L1Ball(2.0), cp.norm1(w / sizes) <= 2),
        "projection": (sets.Projection(lambda x: jnp.clip(x, -limit, limit)), cp.abs(w) <= 0.5),
    }[kind]
    loss = lambda x: jnp.abs(columns @ (sizes * x) - targets).mean()
    sol = bundle(loss, np.zeros(12), constraint=region, max_evals=300)
    assert sol.status == Status.CONVERGED
    assert_near(sol.fun, optimum(cp.norm1(columns @ w - targets) / 48, [rule]))


def test_a_large_aux_gets_fewer_cuts_and_not_an_error():
    fun = lambda x: (jnp.abs(x).sum(), jnp.outer(x, x))
    sol = jax.eval_shape(lambda: bundle(fun, np.ones(1000), has_aux=True))
    assert sol.certificate.points.shape == (96, 1000)


def test_the_secants_of_a_separable_quadratic_give_its_scales():
    rng = np.random.default_rng(0)
    curvatures, secants = np.logspace(-1.5, 1.5, 200), diagonal.Secants.none(jnp.ones(200))
    for move in rng.normal(size=(3, 200)):
        secants = secants.plus(move, curvatures * move, curvatures * move)
    scales, uneven = diagonal.rescaled(secants)
    assert uneven
    assert np.log(scales**2 * curvatures).std() < np.log(curvatures).std() / 5
    alike = diagonal.Secants.none(jnp.ones(200)).plus(move, 3 * move, move)
    assert not diagonal.rescaled(alike)[1]
