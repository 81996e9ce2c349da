"""pandas objects, sparse matrices, and matrices shaped like x0."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import plbl
from plbl import sets
from plbl._api import inputs
from plbl._oracle import trace_objective
from tests.support import assert_near

ROWS = np.array([[1.0, 2.0, 0.0], [0.0, -3.0, 4.0]])
SIDES = np.array([5.0, 6.0])
NAMES = ["wheat", "corn", "rye"]
TABLE = pd.DataFrame(ROWS, ["land", "water"], NAMES)
START = pd.Series(0.0, NAMES)
Point = collections.namedtuple("Point", ["y", "x"])


def rows_of(constraint, x0):
    """The set's inequalities over the flat vector, whose order is that of JAX's leaves."""
    objective, point, traced = inputs.trace(lambda x: 0.0, x0, (), constraint)
    domain = inputs.domain_of(traced, objective.layout, point)
    return np.c_[domain.normals, domain.offsets]


def test_a_problem_held_in_pandas_and_scipy_is_solved():
    limits = sets.Polyhedron(
        A=scipy.sparse.csr_array([[1.0, 0, 0]]), b=pd.Series([0.5]), lower=pd.Series([0, 2, 0])
    )
    sol = plbl.minimize(lambda x: jnp.abs(x - 1).sum(), pd.Series([3, 3, 3]), constraint=limits)
    assert_near(sol.x, [0.5, 2, 1], 1e-5)


def test_tables_of_any_numeric_dtypes_are_starts():
    x0 = {
        "frame": pd.DataFrame({"flag": [True, False], "count": pd.array([2, 3], "Int64")}),
        "series": pd.Series([0.5], dtype="float32"),
    }
    objective, x = trace_objective(lambda x: x["frame"][0, 1], x0)
    np.testing.assert_array_equal(x, [1, 2, 0, 3, 0.5])
    assert objective.unravel(x)["series"].dtype == np.float32


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match=r"x0\['a'\] is a DataFrame with entries of dtype"):
        trace_objective(jnp.sum, {"a": pd.DataFrame({"x": [1.0], "name": ["b"]})})


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.dok_array,
        BCOO.fromdense,
        pd.DataFrame,
        np.ndarray.tolist,
    ],
)
def test_a_matrix_of_any_type_gives_the_same_rows(convert):
    found = rows_of(sets.Polyhedron(convert(ROWS), SIDES), np.zeros(3))
    np.testing.assert_array_equal(found, np.c_[ROWS, SIDES])


def test_labels_are_matched_and_not_positions():
    sides, upper = pd.Series({"water": 6, "land": 5}), pd.Series({"rye": 9, "wheat": 7, "corn": 8})
    shuffled = sets.Polyhedron(TABLE[sorted(NAMES)], sides, upper=upper)
    expected = rows_of(sets.Polyhedron(ROWS, SIDES, upper=np.array([7, 8, 9])), np.zeros(3))
    np.testing.assert_array_equal(rows_of(shuffled, START), expected)
    by_key = rows_of(sets.Polyhedron(TABLE, sides, upper=upper), dict.fromkeys(NAMES, 0.0))
    np.testing.assert_array_equal(by_key[:2], np.c_[ROWS[:, [1, 2, 0]], SIDES])
    np.testing.assert_array_equal(by_key[2:, -1], [8, 9, 7])


def test_labels_are_matched_within_a_pytree_and_along_both_axes():
    box = sets.Box(upper={"plan": TABLE.iloc[::-1, ::-1]})
    np.testing.assert_array_equal(rows_of(box, {"plan": 0 * TABLE})[:, -1], ROWS.ravel())


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match=r"Box.lower.*'oats' where x0 has 'rye'"):
        rows_of(sets.Box(pd.Series(0.0, ["wheat", "corn", "oats"])), START)


@pytest.mark.parametrize(
    ("x0", "matrix", "expected"),
    [
        ({"w": np.zeros(2), "b": 0.0}, {"w": ROWS[:, 1:], "b": ROWS[:, 0]}, ROWS),
        ({"w": np.zeros(2), "b": 0.0}, {"w": [2, 0], "b": 1}, ROWS[:1]),
        ({"w": np.zeros(2), "b": 0.0}, {"w": TABLE.iloc[:, 1:], "b": None}, ROWS * [0, 1, 1]),
        ({"w": np.zeros(2), "b": 0.0}, ROWS, ROWS),
        ((0.0, {"w": np.zeros(2)}), (ROWS[:, 0], {"w": scipy.sparse.csr_array(ROWS[:, 1:])}), ROWS),
        ((0.0, {"w": np.zeros(2)}), (ROWS[:, 0], None), ROWS * [1, 0, 0]),
        (np.zeros((3, 1)), ROWS[:, :, None], ROWS),
        (Point(0.0, 0.0), Point([1, 2], [3, 4]), [[1, 3], [2, 4]]),
        ([0.0, 0.0], [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
    ],
)
def test_a_matrix_may_be_shaped_like_the_start(x0, matrix, expected):
    np.testing.assert_array_equal(rows_of(sets.Polyhedron(matrix, 1.0), x0)[:, :-1], expected)
    equations = rows_of(sets.Polyhedron(A_eq=matrix, b_eq=1.0), x0)[:, :-1]
    np.testing.assert_array_equal(equations, np.r_[expected, np.negative(expected)])


@pytest.mark.parametrize(
    "matrix",
    [{"w": ROWS[:, 1:]}, {"w": ROWS, "b": SIDES}, {"w": ROWS[:, 1:], "b": 1.0}, ROWS[:, :2]],
)
def test_a_matrix_that_does_not_fit_is_told_both_forms(matrix):
    with pytest.raises(ValueError, match=r"\(rows, 3\).*keys sorted.*pytree like x0"):
        rows_of(sets.Polyhedron(matrix, SIDES), {"w": np.zeros(2), "b": 0.0})


def test_tables_in_args_pass_through():
    matrix = scipy.sparse.csr_array(ROWS)

    def fun(x, table, sparse):
        assert table is TABLE and sparse is matrix
        return table["corn"].to_numpy() @ (sparse.toarray() @ x)

    objective, x = trace_objective(fun, np.zeros(3), (TABLE, matrix))
    np.testing.assert_array_equal(objective(x)[1], ROWS[:, 1] @ ROWS)


@pytest.mark.parametrize(
    ("fun", "argument", "message"),
    [
        (lambda x, a: (a @ x).sum(), TABLE, r"args\[0\] is a DataFrame.*args\[0\].to_numpy"),
        (lambda x, a: (x - a["y"]).sum(), {"y": START}, r"args\[0\]\['y'\] is a Series"),
        (lambda x, a: jnp.dot(a, x), START, "is a Series.*to_numpy"),
        (lambda x, a: (x[:2] * a["rye"]).sum(), TABLE, "is a DataFrame"),
        (lambda x, a: a[:, 0] @ x[:2], TABLE, "is a DataFrame"),
        (lambda x, a: (a @ x).sum(), scipy.sparse.csr_array(ROWS), "csr_array.*from_scipy_sparse"),
        (lambda x, a: (x[:2] @ a).sum(), scipy.sparse.csc_matrix(ROWS), "csc_matrix.*toarray"),
        (lambda x, a: jnp.dot(a, x).sum(), scipy.sparse.csr_array(ROWS), "from_scipy_sparse"),
        (lambda x, a: max(x[0], x[1]), TABLE, "^fun uses Python control flow"),
        (lambda x, a: x, TABLE, "^fun must return a real scalar"),
    ],
)
def test_an_argument_is_blamed_only_if_it_stops_the_trace(fun, argument, message):
    with pytest.raises(TypeError, match=message):
        trace_objective(fun, np.zeros(3), (argument,))


def test_blocks_can_be_mapped():
    def row(block):
        objective, point, traced = inputs.trace(
            lambda x: 0.0, {"a": 0.0, "b": 0.0}, (), sets.Polyhedron({"b": block, "a": 1.0}, 0.0)
        )
        return inputs.domain_of(traced, objective.layout, point).normals[0]

    np.testing.assert_array_equal(jax.vmap(row)(SIDES), [[1, 5], [1, 6]])
