import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from plbl._jax.jaxprs import primitive_names
from plbl._oracle import trace_objective
from tests.oracle.helpers import call, central_differences, cut, cuts

pytestmark = pytest.mark.optimised


def pieces(x, xp=jnp):
    return [x[0] ** 4 + x[1] ** 2, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * xp.exp(x[1] - x[0])]


def cb3(x):
    a, b, c = pieces(x)
    return jnp.maximum(jnp.maximum(a, b), c)


def stacked(x):
    return jnp.stack(pieces(x))


def cb3_gradient(x):
    e = 2 * np.exp(x[1] - x[0])
    return [[4 * x[0] ** 3, 2 * x[1]], 2 * (x - 2), [-e, e]][np.argmax(pieces(x, np))]


@jax.custom_jvp
def cb3_with_jvp(x):
    return cb3(x)


cb3_with_jvp.defjvp(lambda primals, tangents: jax.jvp(cb3, primals, tangents))


@jax.custom_vjp
def cb3_with_vjp(x):
    return cb3(x)


cb3_with_vjp.defvjp(lambda x: (cb3(x), x), lambda x, ct: (ct * jax.grad(cb3)(x),))


def in_while(x):
    start = (0, jnp.zeros((), x.dtype))
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + cb3(x) / 2), start)[1]


ONE_DEVICE = jax.sharding.Mesh(jax.devices()[:1], "d")
SPELLINGS = {
    "maximum": cb3,
    "max": lambda x: stacked(x).max(),
    "min": lambda x: -(-stacked(x)).min(),
    "clip": lambda x: jnp.clip(pieces(x)[0], stacked(x)[1:].max(), None),
    "clamp": lambda x: lax.clamp(stacked(x)[1:].max(), pieces(x)[0], x.dtype.type(1e9)),
    "cummax": lambda x: lax.cummax(stacked(x))[-1],
    "cummin": lambda x: -lax.cummin(-stacked(x), reverse=True)[0],
    "window": lambda x: lax.reduce_window(stacked(x), -np.inf, lax.max, (3,), (1,), "VALID")[0],
    "segment_max": lambda x: jax.ops.segment_max(stacked(x), jnp.array([1, 1, 1]), 2)[1],
    "at_min": lambda x: -(-stacked(x)[:1]).at[jnp.array([0, 0])].min(-stacked(x)[1:])[0],
    "sort": lambda x: jnp.sort(stacked(x))[-1],
    "top_k": lambda x: lax.top_k(stacked(x), 2)[0][0],
    "inf_norm": lambda x: jnp.linalg.norm(stacked(x), np.inf),
    "jit": jax.jit(lambda x: jax.jit(cb3)(x)),
    "remat": jax.checkpoint(cb3),
    "scan": lambda x: lax.scan(lambda c, w: (c + cb3(w * x), None), 0 * x[0], x[:1] * 0 + 1)[0],
    "cond": lambda x: lax.cond(x[0] > 1, cb3, lambda x: stacked(x).max(), x),
    "while": in_while,
    "shard_map": jax.shard_map(cb3, mesh=ONE_DEVICE, in_specs=jax.P(), out_specs=jax.P()),
    "custom_jvp": cb3_with_jvp,
    "custom_vjp": cb3_with_vjp,
}
POINTS = np.vstack([[0.626, 0.780], np.random.default_rng(0).uniform(0, 2, (300, 2))])
GRADIENTS = np.array([cb3_gradient(x) for x in POINTS])


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64) for name in SPELLINGS]
    + [(name, np.float32) for name in ("maximum", "max", "clip", "window", "sort", "scan")],
)
def test_every_spelling_of_a_maximum_has_the_active_piece_s_gradient(name, dtype):
    values, gradients = cuts(SPELLINGS[name], POINTS.astype(dtype))
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, np.max(pieces(POINTS.T, np), axis=0), rtol=tolerance)
    np.testing.assert_allclose(gradients, GRADIENTS, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", ["maximum", "max", "remat", "custom_jvp", "custom_vjp"])
def test_gradients_are_right_inside_a_compiled_loop(name):
    objective, _ = trace_objective(SPELLINGS[name], POINTS[0])
    np.testing.assert_allclose(lax.map(objective, POINTS)[1], GRADIENTS, rtol=1e-12)


@pytest.mark.parametrize("name", ["maximum", "max", "clip", "scan"])
def test_a_gradient_that_the_user_took_with_jax_is_repaired(name):
    fun = jax.value_and_grad(SPELLINGS[name])
    np.testing.assert_allclose(cuts(fun, POINTS, value_and_grad=True)[1], GRADIENTS, rtol=1e-12)
    objective, _ = trace_objective(fun, POINTS[0], value_and_grad=True)
    np.testing.assert_allclose(lax.map(objective, POINTS)[1], GRADIENTS, rtol=1e-12)


def test_counting_ties_keeps_its_meaning():
    def ties(x):
        rows = x.reshape(2, 2)
        crossed = rows == rows.max(axis=1)[None, :]
        found = [x == x.max(), x == jnp.maximum(x, 2.0), crossed.ravel()]
        return x.sum(), jnp.stack(found)

    objective, x = trace_objective(ties, np.array([3.0, 3.0, 1.0, 2.0]), has_aux=True)
    np.testing.assert_array_equal(call(objective, x)[2], [[1, 1, 0, 0], [1, 1, 0, 1], [1, 0, 0, 1]])


MIXING = np.random.default_rng(1).normal(size=(6, 4))
FUNCTIONS = {
    "median": lambda z, xp: xp.median(z),
    "axes": lambda z, xp: (xp.outer(z, z[:4]).reshape(2, 3, 4).max(axis=(2, 0)) ** 2).sum(),
    "broadcast": lambda z, xp: xp.minimum(z[:, None], z[None, :2] ** 2).sum(),
    "eigvalsh": lambda z, xp: xp.linalg.eigvalsh(z[:4].reshape(2, 2) + z[:4].reshape(2, 2).T)[-1],
    **{
        f"vector_norm_{order}": lambda z, xp, order=order: xp.linalg.norm(z, order)
        for order in (1, 2, 3, -np.inf)
    },
    **{
        f"matrix_norm_{order}": lambda z, xp, order=order: xp.linalg.norm(z.reshape(2, 3), order)
        for order in (1, 2, np.inf, "nuc")
    },
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_match_differences_of_numpy(name):
    points = np.random.default_rng(2).normal(size=(20, 4))
    _, gradients = cuts(lambda x: FUNCTIONS[name](jnp.sinh(MIXING @ x / 3), jnp), points)
    reference = lambda x: FUNCTIONS[name](np.sinh(MIXING @ x / 3), np)
    expected = [central_differences(reference, x) for x in points]
    np.testing.assert_allclose(gradients, expected, rtol=1e-5, atol=1e-6)


def convex(x):
    distance = jnp.linalg.norm(x - jnp.clip(x, -1, 1))
    return x.max() + jnp.abs(x).sum() + distance + jnp.maximum(x, x[::-1]).sum() - x.min()


@functools.cache
def traced(fun, size=4, **options):
    return trace_objective(fun, np.zeros(size), **options)[0]


LATTICE = arrays(float, 4, elements=st.integers(-2, 2).map(float))


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(LATTICE, LATTICE)
def test_cuts_at_exact_ties_stay_below_a_convex_function(x, y):
    value, gradient, _ = call(traced(convex), x)
    assert value + gradient @ (y - x) <= call(traced(convex), y)[0] + 1e-12


SPECIAL = arrays(float, 3, elements=st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1.0, -2.0]))


def extrema(x, xp=jnp):
    both = [
        xp.maximum(x[0], x[1]),
        xp.minimum(x[0], x[1]),
        xp.maximum(x[0], 0),
        xp.minimum(0, x[0]),
    ]
    if xp is np:
        rest = [np.maximum.accumulate(x)[1], x.max(), x.min()]
    else:
        together = jnp.zeros(3, int)
        segments = jax.ops.segment_max(x, together, 1), jax.ops.segment_min(x, together, 1)
        rest = [lax.cummax(x)[1], segments[0][0], segments[1][0]]
    return 0.0, xp.stack([*both, x.max(), x.min(), xp.maximum(x[0], np.nan), *rest])


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(SPECIAL)
def test_values_follow_numpy_on_nan_and_infinity(x):
    np.testing.assert_array_equal(call(traced(extrema, 3, has_aux=True), x)[2], extrema(x, np)[1])


def test_custom_rules_stay_in_force():
    @jax.custom_jvp
    def forward(x):
        return jnp.maximum(x, 0)

    @jax.custom_vjp
    def backward(x, unused):
        return x.max()

    forward.defjvp(lambda primals, tangents: (forward(*primals), 3 * tangents[0]))
    backward.defvjp(lambda x, unused: (x.max(), x), lambda x, ct: (ct * x, None))
    x = np.array([-1.0, 2.0])
    _, gradient = cut(lambda x: forward(x).sum() + backward(x, 2 * x), x)
    np.testing.assert_allclose(gradient, 3 + x)


def test_a_rule_of_the_user_s_named_relu_is_not_mistaken_for_jax_s():
    @jax.custom_jvp
    @jax.jit
    def relu(x):
        return jnp.maximum(x, 0)

    relu.defjvps(lambda dot, _, x: dot)
    assert cut(relu, -1.0)[1] == 1


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_custom_rule_may_close_over_an_argument(kind):
    def fun(x, slope):
        if kind == "jvp":
            inner = jax.custom_jvp(lambda x: x.sum())
            inner.defjvps(lambda dot, _, x: slope @ dot)
        else:
            inner = jax.custom_vjp(lambda x: x.sum())
            inner.defvjp(lambda x: (x.sum(), None), lambda _, ct: (ct * slope,))
        return inner(x)

    slopes = jnp.array([[2.0, 3.0], [4.0, 5.0]])
    for slope in slopes:
        np.testing.assert_array_equal(cut(fun, np.ones(2), slope)[1], slope)
    gradient = lambda slope: call(*trace_objective(fun, np.ones(2), slope))[1]
    np.testing.assert_array_equal(jax.vmap(gradient)(slopes), slopes)
    np.testing.assert_array_equal(jax.jit(gradient)(slopes[0]), slopes[0])


def test_jitted_constants_inside_a_loop_survive():
    weights = jnp.array([1.0, 5.0])
    inner = jax.jit(lambda x: (weights * x).max())
    fun = lambda x: lax.fori_loop(0, 3, lambda _, total: total + inner(x), 0.0)
    np.testing.assert_allclose(cut(fun, np.ones(2))[1], [0, 15])


def test_a_maximum_needs_no_gather_scatter_or_division():
    objective, _ = trace_objective(lambda x: jnp.maximum(MIXING @ x, 0).max(), np.zeros(4))
    names = primitive_names(objective.program.oracle)
    assert names.isdisjoint({"gather", "scatter-add", "dynamic_slice", "div", "reduce_max"})
