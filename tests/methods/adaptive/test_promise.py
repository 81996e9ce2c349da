"""A success is a solution, in any units and on any function, and a stall names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import plbl
from plbl import Status
from tests.support import assert_near, bundle, least_deviations, quick_jit, regression

STEPS = np.arange(5.0)


@quick_jit
def fit_line(times, heights):
    loss = lambda w: jnp.abs(w[0] + w[1] * times - heights).mean()
    return bundle(loss, jnp.zeros(2, times.dtype))


def from_each(fun, starts):
    return jax.device_get(quick_jit(jax.vmap(lambda x: bundle(fun, x)))(starts))


class TestRawUnits:
    @pytest.mark.parametrize(
        ("times", "heights", "most"),
        [
            (1.7e9 + 60 * STEPS, STEPS, 1e-5),
            (2020 + STEPS, 3 * STEPS, 1e-7),
            (1e10 * (1 + STEPS), 1e7 * (11 + STEPS), 1e-4),
            (1e-8 * STEPS, 5 - STEPS, 1e-7),
            (1e-8 * STEPS, 1e9 * STEPS, 1e-3),
        ],
        ids=["unix times", "years", "a large column", "a small column", "a slope of 1e17"],
    )
    def test_points_on_a_line_are_fitted(self, times, heights, most):
        assert fit_line(times, heights).fun < most

    def test_day_numbers_in_float32_are_fitted_or_no_success(self):
        sol = fit_line(np.float32(738000 + 64 * STEPS), np.float32(STEPS))
        assert not sol.success or sol.fun < 0.05
        nearer = fit_line(np.float32(3800 + 64 * STEPS), np.float32(STEPS))
        assert nearer.success and nearer.fun < 1e-4

    def test_a_small_objective_in_float32_is_not_passed_by_the_default_atol(self):
        heights = np.array([0.0, 3.0, 1.0, 7.0, 8.0])
        f_star = least_deviations(np.c_[np.ones(5), STEPS], heights)
        sol = fit_line(np.float32(STEPS), np.float32(1e-5 * heights))
        assert sol.success
        assert sol.fun == pytest.approx(1e-5 * f_star, rel=2e-3)

    def test_a_minimax_polynomial_in_raw_powers(self):
        t = np.arange(400.0)
        basis, ones = np.polynomial.chebyshev.chebvander(t / 199.5 - 1, 8), np.ones((400, 1))
        rows, sides = np.block([[basis, -ones], [-basis, -ones]]), np.r_[t**0.5, -(t**0.5)]
        f_star = linprog(np.eye(10)[9], rows, sides, bounds=(None, None)).fun
        worst = lambda w: jnp.abs(np.vander(t, 9) @ w - t**0.5).max()
        sol = from_each(worst, np.zeros((1, 9)))
        assert sol.success.all()
        assert sol.fun[0] == pytest.approx(f_star, rel=1e-5)

    def test_units_change_neither_the_success_nor_the_value_within_bounds(self):
        features, targets = regression()
        f_star = least_deviations(features, targets, lambda w: [w >= -1, w <= 2])

        def solve(units):
            loss = lambda w: jnp.abs(features @ (w / units) - targets).mean()
            return bundle(loss, jnp.zeros(4), constraint=plbl.sets.Box(-units, 2 * units))

        units = 10 ** np.random.default_rng(0).uniform(-8, 8, (40, 4))
        units[0] = 1
        sol = quick_jit(jax.vmap(solve))(units)
        assert sol.success.all()
        assert_near(sol.fun, f_star)
        assert np.median(sol.nfev) <= 2 * int(sol.nfev[0])


class TestCurvedKinks:
    def test_a_heavy_penalty_from_starts_on_its_kink(self):
        """The least of this quadratic on the unit sphere is its least eigenvalue."""
        starts = np.random.default_rng(0).normal(size=(100, 3))
        starts /= np.linalg.norm(starts, axis=1, keepdims=True)
        sol = from_each(lambda x: jnp.arange(1.0, 4) @ x**2 + 1e3 * abs(x @ x - 1), starts)
        assert_near(sol.fun[sol.success], 1, 1e-5)
        assert sol.success.mean() > 0.9

    def test_a_steep_valley_is_followed_to_its_end(self):
        valley = lambda x: (x[0] - 1) ** 2 + 1e4 * abs(x[0] ** 2 - x[1])
        assert from_each(valley, np.array([[-1.0, 1.0]])).fun[0] < 1e-5

    def test_a_circle_in_float32(self):
        solve = lambda x, weight: bundle(lambda x: x.sum() + weight * abs(x @ x - 2), x)
        starts, weights = np.float32([[1, 2], [3, 1]] * 2), np.float32([100, 100, 1, 1])
        sol = jax.device_get(quick_jit(jax.vmap(solve))(starts, weights))
        assert sol.success[weights == 1].all()
        assert (sol.fun[sol.success] < -1.99).all()
        assert (sol.fun < -1.9).all()

    def test_a_decrease_that_is_all_rounding_is_not_tried_again(self):
        """Trying it again stalls one start in sixty at the optimum."""
        starts = np.float32(np.random.default_rng(0).uniform(0, 3, (1000, 2)))
        solve = lambda x: bundle(lambda x: x.sum() + abs(x @ x - 2), x)
        sol = jax.device_get(quick_jit(jax.vmap(solve))(starts))
        assert_near(sol.fun, -2, 1e-4)
        assert (~sol.success).sum() <= 4

    def test_hock_and_schittkowskis_problem_71_as_a_heavy_penalty(self):
        def merit(x):
            violation = abs(x @ x - 40) + jnp.maximum(25 - x.prod(), 0)
            return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2] + 1e3 * violation

        # It crawls for thousands of calls, and rounding decides whether a proof ends that in time.
        moves = 1e-9 * np.random.default_rng(0).random((32, 4)) * np.array([[1, -1, -1, 1]])
        solve = lambda x: bundle(merit, x, constraint=plbl.sets.Box(1.0, 5.0), max_evals=4000)
        sol = quick_jit(jax.vmap(solve))(np.array([[1.0, 5, 5, 1]]) + moves)
        assert sol.success.any()
        assert_near(sol.fun, 17.0140173, 1e-5)

    def test_trimmed_squares_in_float32_end_at_the_fit_of_the_rows_that_they_keep(self):
        rng = np.random.default_rng(1)
        features = np.c_[np.ones(100), rng.normal(size=(100, 4))]
        targets = features.sum(axis=1) + 0.3 * rng.normal(size=100) + 8 * (np.arange(100) < 30)
        squares = lambda w: (features @ w - targets) ** 2
        with jax.enable_x64(False):
            starts = np.float32(2 * rng.normal(size=(200, 5)))
            loss = lambda w: jnp.sort((jnp.asarray(features) @ w - targets) ** 2)[:55].sum()
            sol = from_each(loss, starts)
        assert sol.success.mean() > 0.9
        for w in sol.x[sol.success].astype(float):
            kept = np.argsort(squares(w))[:55]
            refit = np.linalg.lstsq(features[kept], targets[kept])[0]
            value = squares(w)[kept].sum()
            assert value - np.sort(squares(refit))[:55].sum() < 1e-3 * (1 + value)


class TestMessages:
    def test_a_solution_says_what_its_certificate_rests_on(self):
        proved = fit_line(STEPS, STEPS**2)
        host = plbl.from_numpy(lambda x: (np.abs(x - 1).sum(), np.sign(x - 1)))
        assumed = quick_jit(lambda x: bundle(host, x, value_and_grad=True))(np.zeros(2))
        assert "convexity is proved" in repr(proved)
        assert "assuming convexity" in repr(assumed)

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_rounding_is_named_and_only_float32_is_sent_to_float64(self, dtype):
        sol = fit_line(dtype(STEPS), dtype(STEPS + 0.1 / np.finfo(dtype).eps ** 0.8))
        assert sol.status == Status.STALLED
        assert "by rounding" in sol.message
        assert "What is proved of it: gap" in sol.message
        assert ("float64" in sol.message) == (dtype is np.float32)

    def test_a_spectral_abscissa_succeeds_or_is_called_a_sharp_kink(self):
        """That of s² + x s + 1 is least at its double root, where x = 2."""
        abscissa = lambda x: jnp.linalg.eigvals(jnp.array([[0, 1], [-1, -x]])).real.max()
        sols = from_each(abscissa, np.array([0.3, 1.0, 3.0, 7.0]))
        assert_near(sols.fun, -1, 1e-4)
        assert sols.success.any()
        for index in np.flatnonzero(~sols.success):
            assert "kink too sharp" in jax.tree.map(lambda leaf, i=index: leaf[i], sols).message


def test_a_corner_is_proved_at_once_where_the_tolerance_is_down_to_rounding():
    """The rows' allowance for rounding must not pass for a fall that is still to be had."""
    given = lambda x: (jnp.abs(x - 2).sum(), jnp.sign(x - 2))
    start, box = jnp.full(2, 2.0, jnp.float32), plbl.sets.Box(0.0, 1.0)
    sol = bundle(given, start, value_and_grad=True, constraint=box)
    assert sol.success and sol.nfev < 15
    np.testing.assert_allclose(sol.x, 1, atol=1e-5)


def test_a_plateau_is_searched_to_its_edge():
    """The first steps end on a shelf, which is far wider than a ray and has a drop beyond it."""

    def fun(x):
        return (jnp.maximum(-x, 0) + jnp.clip(3 - x, 0, 1)).sum()

    sol = from_each(fun, np.array([[-0.2], [-0.3], [-0.5]]))
    assert sol.success.all()
    np.testing.assert_array_equal(sol.fun, 0)
