import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from plbl._oracle import trace_objective

from .helpers import cut

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(8, 3)), RNG.normal(size=8), RNG.normal(size=3)


def deviation(w, X, y):
    return jnp.abs(X @ w - y).max()


def deviation_gradient(w, X, y):
    residual = X @ w - y
    worst = np.abs(residual).argmax()
    return np.sign(residual[worst]) * X[worst]


def test_arguments_floats_and_closed_over_arrays_are_the_leaves():
    objective, _ = trace_objective(lambda w, y, scale: scale * deviation(w, X, y), W, (Y, 2.0))
    assert [leaf.shape for leaf in jax.tree.leaves(objective)] == [(8,), (), (8, 3)]
    assert objective.differentiable and not objective.has_effects
    assert objective.aux_shape is None


def test_closed_over_tracers_can_be_mapped_and_differentiated():
    def value(y):
        objective, w = trace_objective(lambda w: deviation(w, X, y), W)
        return jax.jit(lambda objective: objective.value(w)[0])(objective)

    ys = RNG.normal(size=(4, 8))
    residuals = X @ W - ys
    worst = np.abs(residuals) == np.abs(residuals).max(axis=1, keepdims=True)
    with jax.checking_leaks():
        np.testing.assert_allclose(jax.vmap(jax.grad(value))(ys), -np.sign(residuals) * worst)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_those_of_the_active_piece(given, outer):
    fun = lambda x, a: jnp.max(a * x**3)
    objective, x = trace_objective(
        jax.value_and_grad(fun) if given else fun,
        np.array([1.0, 2.0]),
        np.array([3.0, 5.0]),
        value_and_grad=given,
    )
    value = lambda x, a: dataclasses.replace(objective, params=(a,)).value(x)[0]
    second = jax.jit(outer(jax.grad(value, (0, 1)), (0, 1)))(x, *objective.params)
    expected = [[np.diag([0, 60]), np.diag([0, 12])], [np.diag([0, 12]), np.zeros((2, 2))]]
    np.testing.assert_allclose(second, expected)


def test_the_user_s_gradient_is_the_one_used():
    fun = lambda x: ((x["a"].sum(), {"n": 3}), {"a": 7 * x["a"]})
    objective, x = trace_objective(fun, {"a": W}, value_and_grad=True, has_aux=True)
    _, gradient, aux = objective(x)
    np.testing.assert_allclose(gradient, 7 * W)
    np.testing.assert_allclose(jax.grad(objective.value, has_aux=True)(x)[0], 7 * W)
    assert aux == {"n": 3}
    assert objective.aux_shape == {"n": jax.ShapeDtypeStruct((), np.int64)}


def test_aux_is_differentiable_beside_a_given_gradient():
    fun = lambda x: ((x.sum(), (x**2, x.argmax())), jnp.ones(3))
    objective, x = trace_objective(fun, W, value_and_grad=True, has_aux=True)
    np.testing.assert_allclose(jax.grad(lambda x: objective.value(x)[1][0].sum())(x), 2 * W)


def test_a_while_loop_is_differentiated_forwards():
    fun = lambda x: lax.while_loop(lambda y: y.sum() < 10, lambda y: 2 * y, x).max()
    np.testing.assert_allclose(cut(fun, np.array([1.0, 2.0]))[1], [0, 4])


def test_effects_are_reported_and_happen_once():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return jnp.exp(x).max()

    assert trace_objective(fun, W)[0].has_effects
    cut(fun, W)
    jax.effects_barrier()
    assert len(seen) == 1


def test_random_keys_work_as_arguments_and_in_closures():
    key = jax.random.key(0)
    draw = lambda key: jax.random.normal(key, (3,))
    _, gradient = cut(lambda x, other: jnp.maximum(draw(key) @ x + draw(other) @ x, -99), W, key)
    np.testing.assert_allclose(gradient, 2 * draw(key))


def test_it_can_be_exported_from_inside_a_loop():
    def descend(w, X, y):
        objective, w = trace_objective(deviation, w, (X, y))
        return lax.fori_loop(0, 1, lambda _, w: w - objective(w)[1], w)

    exported = jax.export.export(jax.jit(descend), platforms=["cpu", "cuda", "tpu"])(W, X, Y)
    np.testing.assert_allclose(exported.call(W, X, Y), W - deviation_gradient(W, X, Y))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import Mesh, PartitionSpec as P
from plbl._oracle import from_numpy, trace_objective

def fun(x, y):
    roots = jnp.where(y > 0, jnp.sqrt(y * x), 0)
    return (y * x).max() + jax.nn.relu(x).sum() + jnp.linalg.norm(x - 1) + 2 * roots.sum()

def gradients(y):
    x0, y = jnp.ones(2), y[0]
    traced = [
        trace_objective(fun, x0, y),
        trace_objective(lambda x: fun(x, y), x0),
        trace_objective(from_numpy(lambda x, y: (0.0, y)), x0, y),
    ]
    return jnp.stack([objective(x)[1] for objective, x in traced])[None]

mesh = Mesh(np.array(jax.devices()), "d")
y = np.array([[4.0, -1.0], [1.0, 9.0]], np.float32)
expected = np.array([[7, 1], [2, 13]])
for check in (True, False):
    mapped = jax.shard_map(gradients, mesh=mesh, in_specs=P("d"), out_specs=P("d"), check_vma=check)
    np.testing.assert_allclose(jax.jit(mapped)(y), np.stack([expected, expected, y], 1), rtol=1e-6)
"""


def test_each_device_gets_its_own_gradient_under_shard_map():
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    env.pop("XLA_FLAGS", None)
    run = subprocess.run([sys.executable, "-c", SHARDED], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
