import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl._oracle import from_numpy, trace_objective

from .helpers import call, cut, cuts

X = np.array([-1.0, 3.0])


class Recorder:
    def __init__(self, aux=False):
        self.points, self.aux = [], aux

    def __call__(self, x, centre=0.0):
        self.points.append(x.copy())
        x -= centre
        value = np.abs(x).sum()
        return ((value, {"signs": x > 0, "count": 2}) if self.aux else value), np.sign(x)


def test_the_host_is_called_once_for_each_cut_and_never_while_tracing():
    oracle = Recorder()
    points = np.array([X, -X, 2 * X])
    values, gradients = cuts(from_numpy(oracle), points, np.ones(2), value_and_grad=True)
    np.testing.assert_array_equal(oracle.points, points)
    np.testing.assert_allclose(values, np.abs(points - 1).sum(1))
    np.testing.assert_allclose(gradients, np.sign(points - 1))


def test_calls_that_change_the_oracle_do_not_change_the_program():
    oracle = Recorder()
    first, x = trace_objective(from_numpy(oracle), X)
    assert call(first, x)[0] == 4
    assert trace_objective(from_numpy(oracle), X)[0].program == first.program
    assert not first.differentiable


def test_fresh_wrappers_of_one_oracle_share_a_program():
    oracle = Recorder()
    program = lambda: trace_objective(lambda x: from_numpy(oracle)(x), X, value_and_grad=True)
    assert program()[0].program == program()[0].program


def test_the_oracle_sees_numpy_pytrees_and_its_own_arguments():
    def oracle(x, scale, name, data):
        assert type(x["a"]) is np.ndarray and x["a"].dtype == np.float32
        assert (type(scale), name, type(data)) == (float, "name", np.ndarray)
        return 1, {"a": [scale, data[1]]}

    value, gradient = cut(from_numpy(oracle), {"a": X.astype(np.float32)}, 2.0, "name", X)
    assert value == 1 and gradient.tolist() == [2, 3]


def test_an_example_of_aux_spares_the_probe():
    oracle = Recorder(aux=True)
    fun = from_numpy(oracle, aux={"signs": np.zeros(2, bool), "count": 0})
    objective, x = trace_objective(fun, X, has_aux=True)
    assert not oracle.points
    assert call(objective, x)[2]["signs"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("traced", "probe", "expected"),
    [(False, None, X), (True, None, [0, 0]), (True, lambda: jnp.ones(2) * 5, [5, 5])],
)
def test_aux_is_learned_from_one_call_at_the_probe(traced, probe, expected):
    oracle = Recorder(aux=True)

    def shapes(x):
        objective, _ = trace_objective(
            from_numpy(oracle), x if traced else X, has_aux=True, probe=probe
        )
        assert objective.aux_shape["signs"] == jax.ShapeDtypeStruct((2,), bool)

    jax.eval_shape(shapes, X)
    np.testing.assert_array_equal(oracle.points, [expected])


def broken(x):
    raise KeyError("no spanning tree")


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (broken, "no spanning tree"),
        (lambda x: (0.0, np.zeros(3)), r"gradient has shape \(3,\) where x0 has shape \(2,\)"),
        (lambda x: (x, x), "must be a real scalar"),
        (lambda x: 0.0, r"must return \(f, g\)"),
        (lambda x: ((0.0, x), x), "has_aux=True"),
    ],
)
def test_a_failure_on_the_host_reaches_the_user_under_jit(oracle, message):
    with pytest.raises(Exception, match=message):
        cut(from_numpy(oracle), X)


@pytest.mark.parametrize(("aux", "message"), [(np.zeros(3), "shapes"), (0, "float example")])
def test_aux_that_does_not_match_its_example_is_refused(aux, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_numpy(lambda x: ((0.0, 0.5), x), aux=aux)(X)


def test_declared_aux_needs_has_aux():
    with pytest.raises(TypeError, match="has_aux=True"):
        trace_objective(from_numpy(Recorder(aux=True), aux=0.0), X)


def test_differentiating_names_the_remedy():
    fun = from_numpy(Recorder())
    with pytest.raises(TypeError, match="value_and_grad=True"):
        trace_objective(lambda x: fun(x)[0], X)
    objective, x = trace_objective(fun, X, 1.0)
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jax.grad(lambda objective: objective.value(x)[0])(objective)


def test_double_precision_survives_when_it_is_enabled_only_locally():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            points = np.full((50, 2000), 1 + 1e-12)
            _, gradients = cuts(from_numpy(lambda x: (0.0, x)), points)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(gradients, points)


@pytest.mark.parametrize("calls", [0, 3])
@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, SystemExit])
def test_an_exception_arrives_as_itself_with_the_best_point(kind, calls):
    error, values = kind("from the oracle"), []

    def oracle(x):
        if len(values) == calls:
            raise error
        values.append(np.abs(x - 5).sum())
        return values[-1], np.sign(x - 5)

    with pytest.raises(kind) as caught:
        plbl.minimize(plbl.from_numpy(oracle), np.zeros(4))
    assert caught.value is error
    assert (error.solution.status, error.solution.nfev) == (plbl.Status.INTERRUPTED, calls)
    np.testing.assert_equal(float(error.solution.fun), min(values, default=np.nan))
