import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from plbl._oracle import trace_objective
from tests.oracle.helpers import cut

pytestmark = pytest.mark.optimised

WEIGHTS = np.array([1.0, 2.0, 3.0])
INSIDE = np.array([-0.5, -0.25, -0.75])


def outside(x):
    return x - jnp.clip(x, -1, 1)


VANISHING = {
    "maximum": lambda x: jnp.linalg.norm(jnp.maximum(x, 0)),
    "relu": lambda x: jnp.sqrt(jnp.sum(jax.nn.relu(x) ** 2)),
    "distance": lambda x: jnp.linalg.norm(outside(x)),
    "three_norm": lambda x: jnp.linalg.norm(outside(x), 3),
    "fractional_norm": lambda x: jnp.linalg.norm(outside(x), 1.5),
    "frobenius": lambda x: jnp.linalg.norm(jnp.outer(outside(x), x)),
    "groups": lambda x: jnp.linalg.norm(jnp.outer(outside(x), x), axis=1).sum(),
    "inner_product": lambda x: (lambda r: jnp.sqrt(r @ r))(outside(x)),
    "weighted_mean": lambda x: jnp.mean(WEIGHTS * jnp.square(outside(x))) ** 0.5,
    "weighted_product": lambda x: (lambda r: jnp.sqrt((WEIGHTS * r) @ r))(outside(x)),
    "clipped_total": lambda x: jnp.sqrt(jnp.maximum(jnp.sum(outside(x) ** 2), 0)),
    "weights_from_a_loop": lambda x: jnp.sqrt(lax.map(jnp.exp, WEIGHTS) @ outside(x) ** 2),
    "written_out": lambda x: jnp.sqrt(sum(r**2 for r in outside(x))),
    "complex": lambda x: jnp.linalg.norm(jnp.fft.fft(outside(x))),
    "std": lambda x: jnp.std(outside(x)),
    "zero_matrix": lambda x: jnp.linalg.norm(np.zeros((2, 3)) @ x),
    "in_a_loop": lambda x: lax.map(lambda s: jnp.linalg.norm(outside(s * x)), WEIGHTS / 3).sum(),
}


@pytest.mark.parametrize("name", VANISHING)
def test_a_norm_that_vanishes_on_a_region_is_flat_there(name):
    _, gradient = cut(lambda x: VANISHING[name](x) + WEIGHTS @ x, INSIDE)
    np.testing.assert_array_equal(gradient, WEIGHTS)


@pytest.mark.parametrize("name", ["relu", "three_norm"])
def test_it_is_flat_in_forward_mode_and_to_second_order(name):
    objective, x = trace_objective(VANISHING[name], INSIDE)
    value = lambda x: objective.value(x)[0]
    forward, hessian = jax.jit(lambda x: (jax.jacfwd(value)(x), jax.hessian(value)(x)))(x)
    np.testing.assert_array_equal(forward, 0)
    np.testing.assert_array_equal(hessian, 0)


def test_a_norm_away_from_zero_is_unchanged():
    value, gradient = cut(VANISHING["distance"], np.array([4.0, 0.0, -5.0]))
    np.testing.assert_allclose([value, *gradient], [5, 0.6, 0, -0.8])


E = np.e
INACTIVE = {
    "entropy": (lambda x: jnp.where(x > 0, x * jnp.log(x), 0).sum(), [-1, 0, E], [0, 0, 2]),
    "root": (lambda x: jnp.where(x > 0, jnp.sqrt(x), -x).sum(), [-1, 4], [-1, 0.25]),
    "overflow": (lambda x: jnp.minimum(jnp.exp(x), 5).sum(), [1000, 1], [0, E]),
    "relu": (lambda x: jax.nn.relu(jnp.log(x)).sum(), [0, 2], [0, 0.5]),
    "missing": (lambda x: jnp.nansum((x - np.array([np.nan, 1])) ** 2), [1, 2], [0, 2]),
    "stacked": (lambda x: jnp.stack([jnp.log(x[0]), 2 * x[1]]).max(), [0, 1], [0, 2]),
    "rows": (lambda x: jnp.log(x.reshape(2, 2)).sum(1).max(), [0, 1, 2, 4], [0, 0, 0.5, 0.25]),
    "indexed": (lambda x: jnp.log(x)[jnp.array([1, 0])].max(), [0, 2], [0, 0.5]),
    "shared": (lambda x: jnp.where(x[1:] > 0, x[0] / x[1:], 0).sum(), [4, 0, 2], [0.5, 0, -1]),
    "product": (lambda x: jnp.maximum(-jnp.sqrt(x) @ jnp.sqrt(x), x[0] + 1), [0, 0], [1, 0]),
    "quadratic_form": (lambda x: jnp.maximum(jnp.sqrt(x @ (2 * x)), x[1] + 1), [0, 0], [0, 1]),
    "loop": (lambda x: jnp.maximum(lax.map(jnp.log, x).sum(), x[1]), [0, 1], [0, 1]),
}


@pytest.mark.parametrize("name", INACTIVE)
def test_an_inactive_branch_leaks_no_nan(name):
    fun, x, expected = INACTIVE[name]
    np.testing.assert_allclose(cut(fun, np.array(x, float))[1], expected)


def test_nor_does_it_into_second_derivatives():
    objective, x = trace_objective(INACTIVE["entropy"][0], np.array([-1.0, 0.0, 2.0]))
    hessian = jax.jit(jax.hessian(lambda x: objective.value(x)[0]))(x)
    np.testing.assert_allclose(hessian, np.diag([0, 0, 0.5]))


def test_a_value_used_both_in_and_out_of_a_branch_keeps_its_slope():
    def fun(x):
        root = jnp.sqrt(x)
        return jnp.maximum(root, 10).sum() + root[0]

    np.testing.assert_allclose(cut(fun, np.array([4.0, 400.0, 9.0]))[1], [0.25, 0.025, 0])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -jnp.sqrt(x).sum(),
        lambda x: -jnp.sqrt(x[0]) * jnp.sqrt(x[1]),
        lambda x: -jnp.sqrt(x[0] * x[1]),
        lambda x: -jnp.sqrt(x[0] ** 2 + x[1]),
        lambda x: -jnp.sqrt(np.array([1.0, -1.0]) @ (x + 1) ** 2),
        lambda x: (lambda r: -jnp.sqrt((np.array([1.0, -1.0]) * r) @ r))(x + 1),
        lambda x: -((x**2).sum() ** 0.25),
        lambda x: jnp.maximum(-jnp.sqrt(x[0]), x[1] - 1),
    ],
)
def test_an_infinite_slope_is_not_hidden(fun):
    assert not np.isfinite(cut(fun, np.zeros(2))[1]).all()
