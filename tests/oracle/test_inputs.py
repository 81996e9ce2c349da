import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plbl._oracle import trace_objective

from .helpers import cut

ONES = np.ones(2)


def total(tree):
    return sum(leaf.sum().astype(float) for leaf in jax.tree.leaves(tree))


def test_a_mixed_pytree_is_solved_in_the_widest_dtype_and_handed_back_in_its_own():
    x0 = {"a": np.ones((2, 1), np.float32), "b": [2, True], "c": jnp.arange(2.0), "d": np.ones(0)}
    objective, x = trace_objective(total, x0)
    assert x.dtype == np.float64
    np.testing.assert_array_equal(x, [1, 1, 2, 1, 0, 1])
    np.testing.assert_array_equal(objective.ravel(objective.unravel(x)), x)
    batch = objective.unravel(jnp.stack([x] * 5))
    assert jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", batch) == {
        "a": "float32(5, 2, 1)",
        "b": ["float64(5,)", "float64(5,)"],
        "c": "float64(5, 2)",
        "d": "float64(5, 0)",
    }


def test_python_floats_follow_the_arrays_beside_them():
    fun = lambda p, scale: scale * (p[0].sum() + p[1])
    objective, x = trace_objective(fun, (np.ones(2, np.float32), 0.5), 2.0)
    assert [a.dtype for a in objective(x)[:2]] == [np.float32, np.float32]


def test_a_scalar_start_stays_a_scalar():
    objective, x = trace_objective(lambda x: abs(x - 3), 1)
    assert x.shape == (1,) and objective.unravel(x).shape == ()
    assert objective(x)[:2] == (2, -1)


@pytest.mark.parametrize("fun", [lambda x: 3, lambda x: 3.0, lambda x: (x > 0).sum() + 1])
def test_constant_and_integer_objectives_have_zero_slope(fun):
    value, gradient = cut(fun, ONES.astype(np.float32))
    assert value.dtype == np.float32 and value == 3 and not gradient.any()


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (np.ones(2, complex), "x0 is complex"),
        ({"z": 1j}, r"x0\['z'\] is complex"),
        (np.ones(2, np.float16), "half precision"),
        (jnp.ones(2, jnp.bfloat16), "half precision"),
        (np.ones(0), "empty"),
        (None, "empty"),
        (["a"], r"x0\[0\] is a str"),
        (np.array(["a"]), "non-numeric"),
        (jax.random.key(0), "non-numeric"),
    ],
)
def test_a_bad_start_is_named(x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trace_objective(total, x0)


@pytest.mark.parametrize("args", [2 * ONES, {"a": 2 * ONES}, [ONES, ONES]])
def test_args_that_is_not_a_tuple_is_one_argument(args):
    objective, x = trace_objective(lambda x, data: total(data) * x.sum(), ONES, args)
    np.testing.assert_allclose(objective(x)[1], 4)


def test_leaves_that_are_not_arrays_stay_as_they_are():
    statics = ("huber", True, None, 3, jnp.abs, {1, 2}, bytearray(2), np.array(["a"]))

    def fun(x, *received):
        assert all(a is b for a, b in zip(received, statics, strict=True))
        return x.sum()

    assert trace_objective(fun, ONES, statics)[0].params == ()


@pytest.mark.parametrize("kind", [float, np.float64, np.array, jnp.array])
def test_python_may_branch_on_an_argument(kind):
    fun = lambda x, lam: lam * x.sum() if lam > 0 else -x.sum()
    assert [cut(fun, ONES, kind(lam))[1][0] for lam in (2.0, 3.0, -1.0)] == [2, 3, -1]


def test_only_the_arguments_that_must_be_concrete_are():
    fun = lambda x, data, lam: data @ x if lam > 0 else x.sum()
    assert len(trace_objective(fun, ONES, (ONES, 1.0))[0].params) == 1
    masked = lambda x, data: np.log(data[data > 0]).sum() * x.sum()
    np.testing.assert_allclose(cut(masked, ONES, np.array([np.e, -1.0]))[1], 1)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x, {}, r"real scalar.*shape \(2,\).*sum"),
        (lambda x: x[:1], {}, r"shape \(1,\).*squeeze"),
        (lambda x: jnp.fft.fft(x)[0], {}, r"complex128.*\.real"),
        (lambda x: None, {}, "returned None"),
        (lambda x: (x.sum(), x), {}, "has_aux=True.*value_and_grad=True"),
        (lambda x: x.sum(), {"has_aux": True}, "drop has_aux"),
        (lambda x: x.sum(), {"value_and_grad": True}, "drop value_and_grad"),
        (lambda x: (x.sum(), x), {"value_and_grad": True, "has_aux": True}, r"\(\(f, aux\), g\)"),
        (lambda x: (x.sum(), x[:1]), {"value_and_grad": True}, r"gradient.*\(1,\).*\(2,\)"),
        (lambda x: (x.sum(), {"g": x}), {"value_and_grad": True}, "gradient.*dict"),
        (lambda x: (x.sum(), None), {"value_and_grad": True}, "gradient.*NoneType"),
        (lambda x: (x.sum(), {"s": "a"}), {"has_aux": True}, r"aux\['s'\] is a str"),
        (lambda x: np.linalg.norm(x), {}, r"(?s)NumPy.*from_numpy.*test_inputs\.py"),
        (lambda x: np.zeros(1).__setitem__(0, x[0]), {}, "from_numpy"),
        (lambda x: x.__setitem__(0, 1), {}, "in place.*from_numpy"),
        (lambda x: float(x[0]), {}, "from_numpy"),
        (lambda x: max(x[0], x[1]), {}, r"control flow.*jnp\.maximum"),
        (lambda x: x[x > 0].sum(), {}, r"mask.*jnp\.where"),
        (lambda x: jax.pure_callback(np.sum, x[0], x), {}, "value_and_grad=True"),
        (3.0, {}, "must be a function"),
    ],
)
def test_a_bad_function_gets_its_cause_and_remedy(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message) as raised:
        trace_objective(fun, ONES, **options)
    assert not type(raised.value).__module__.startswith("jax")


def test_a_gradient_with_other_keys_is_refused():
    with pytest.raises(ValueError, match="same containers and keys"):
        trace_objective(lambda x: (0.0, {"b": x["a"]}), {"a": ONES}, value_and_grad=True)
