"""`plbl.scipy.bundle`, through SciPy's own `minimize`."""

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import plbl
from benchmarks.problems import data
from tests.support import assert_near


def distance(x, centre=2.0):
    return np.abs(x - centre).sum(), np.sign(x - centre)


def solve(fun=distance, **options):
    with jax.enable_x64(False):
        return optimize.minimize(fun, [0, 0], method=plbl.scipy.bundle, **{"jac": True} | options)


@pytest.mark.parametrize("bounds", [[(0, 1), (None, None)], optimize.Bounds(0, [1, np.inf])])
def test_bounds_arguments_and_the_result_in_float64(bounds):
    found = solve(args=(2 + 1e-9,), bounds=bounds, tol=1e-12, hess="2-point")
    assert isinstance(found, optimize.OptimizeResult) and found.success is True
    assert found.x.dtype == np.float64 and found.status == 0 and found.maxcv == 0
    assert_near(found.fun, 1 + 1e-9, 1e-11)


DISCS = {
    "dict": {
        "type": "ineq",
        "fun": lambda x, r: r - x @ x,
        "jac": lambda x, r: -2 * x,
        "args": (2,),
    },
    "differences": {"type": "INEQ", "fun": lambda x: 2 - float(np.dot(x, x))},
    "traced": optimize.NonlinearConstraint(lambda x: jnp.sum(x**2), -np.inf, 2),
    "sparse": [
        optimize.NonlinearConstraint(
            lambda x: [x @ x], -np.inf, 2, lambda x: sparse.csr_array([2 * x])
        )
    ],
}


@pytest.mark.parametrize("name", DISCS)
def test_each_spelling_of_a_constraint(name):
    found = solve(constraints=DISCS[name], bounds=[(0, 5)] * 2)
    assert found.success and found.maxcv <= 1e-6
    assert_near(found.fun, 2, 3e-6)


def test_ranges_equalities_and_rows_agree_with_slsqp():
    given = {
        "fun": lambda x: ((x - [3, 1]) @ (x - [3, 1]), 2 * (x - [3, 1])),
        "constraints": [
            optimize.NonlinearConstraint(
                lambda x: np.array([x @ x, np.exp(x[0])]), [4, 0.5], [4, 9]
            ),
            optimize.LinearConstraint([[1, -1]], -1, 0.5),
        ],
    }
    with pytest.warns(optimize.OptimizeWarning):
        peer = optimize.minimize(x0=[1, 1], jac=True, method="SLSQP", tol=1e-12, **given)
    assert_near(solve(**given).fun, peer.fun, 3e-6)


def test_both_callbacks_and_maxiter():
    points, values, bounds = [], [], [(0, 5)] * 2

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 2:
            raise StopIteration

    stopped = solve(callback=stop, bounds=bounds)
    assert (stopped.status, stopped.nit, stopped.fun) == (plbl.Status.INTERRUPTED, 2, values[-1])
    short = solve(callback=points.append, bounds=bounds, options={"maxiter": 2})
    assert not short.success and short.status == plbl.Status.MAX_EVALS
    np.testing.assert_array_equal(points[-1], short.x)


def test_a_gradient_comes_from_jax_or_is_asked_for():
    assert_near(solve(lambda x: jnp.abs(x - 6).sum(), jac=None, bounds=[(0, 5)] * 2).fun, 2)
    with pytest.raises(TypeError, match="needs a subgradient"):
        solve(lambda x: np.abs(x).sum(), jac="2-point")


def test_bad_input():
    with pytest.warns(optimize.OptimizeWarning, match="gtol"):
        solve(bounds=[(0, 5)] * 2, options={"gtol": 1e-3})
    with pytest.raises(ValueError, match="'eq' or 'ineq'"):
        solve(constraints={"type": "less", "fun": np.sum})
    with pytest.raises(ValueError, match="3 entries"):
        solve(bounds=[(0, 1)] * 3)


def test_an_exception_of_the_objective_or_a_constraint_keeps_its_type():
    def fragile(x):
        if np.abs(x).max() > 0.01:
            raise ZeroDivisionError
        return distance(x)

    with pytest.raises(ZeroDivisionError) as caught:
        solve(fragile, bounds=[(0, 5)] * 2)
    assert_near(caught.value.solution.fun, 4)
    with pytest.raises(ZeroDivisionError):
        solve(constraints={"type": "ineq", "fun": lambda x: fragile(x)[0]}, bounds=[(0, 5)] * 2)


def test_keep_feasible_is_warned_of_where_it_is_not_kept():
    disc = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 2, keep_feasible=True)
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible") as caught:
        assert_near(solve(constraints=disc, bounds=[(0, 5)] * 2).fun, 2, 3e-6)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        (np.array([(3, None), (None, 1)], float), [3, 1]),
        ([(-1, 1), (np.array([3]), np.array([4]))], [1, 3]),
        (zip([0, None], [1, 0.5], strict=True), [1, 0.5]),
        (optimize.Bounds([3, None], [None, 1]), [3, 1]),
        ([], [2, 2]),
    ],
    ids=["NaN", "arrays", "iterator", "None", "empty"],
)
def test_each_spelling_of_bounds(bounds, x):
    found = solve(bounds=bounds)
    assert found.success
    assert_near(found.x, x)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: [jnp.abs(x - 6).sum()], None),
        (lambda x: np.array([[np.abs(x - 6).sum()]]), lambda x: list(np.sign(x - 6))),
        (lambda x: [np.abs(x - 6).sum()], lambda x: sparse.csr_array([np.sign(x - 6)])),
    ],
)
def test_each_spelling_of_the_value_and_the_gradient_which_is_in_the_result(fun, jac):
    found = solve(fun, jac=jac, bounds=[(0, 5)] * 2)
    assert_near(found.fun, 2)
    np.testing.assert_array_equal(found.jac, [-1, -1])


@pytest.mark.parametrize("doubled", [False, True])
def test_a_linear_program_with_equalities_among_its_rows(doubled):
    """Many of its multipliers are zero, and its objective ignores most variables."""
    model = highspy.Highs()
    model.silent()
    model.readModel(str(data.path("afiro.mps")))
    lp = model.getLp()
    rows = sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_))
    costs, lower, upper = map(np.array, (lp.col_cost_, lp.row_lower_, lp.row_upper_))
    if doubled:
        given = plbl.sets.Polyhedron(sparse.vstack([rows, -rows]), np.r_[upper, -lower], lower=0)
        found = plbl.minimize(lambda x: costs @ x, 0 * costs, constraint=given)
    else:
        given = {"constraints": optimize.LinearConstraint(rows, lower, upper), "jac": True}
        given |= {"bounds": optimize.Bounds(0), "method": plbl.scipy.bundle}
        found = optimize.minimize(lambda x: (costs @ x, costs), 0 * costs, **given)
    model.run()
    assert found.success
    assert_near(found.fun, model.getObjectiveValue())
