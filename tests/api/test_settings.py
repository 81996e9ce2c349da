"""A solve runs under the JAX settings of its call, whenever it is traced, compiled or run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from tests.support import deviations, regression

FEATURES, TARGETS = regression()
START = np.zeros(4)


@pytest.fixture
def float32_program():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def median(sample):
    """Its objective holds a maximum, which JAX itself cannot lower outside the setting."""
    with jax.enable_x64(True):
        spread = lambda x, y: jnp.abs(x - y).sum() + jnp.max(x - y) / 4
        sol = plbl.minimize(spread, jnp.float64(0), sample.astype("float64") + 1e8, rtol=1e-8)
        return (sol.x - 1e8).astype("float32")  # in float32 the shift would leave nothing


@pytest.mark.usefixtures("float32_program")
def test_float64_for_the_solve_alone():
    samples = jnp.array([[1.0, 2, 9], [7, 5, 3]])
    np.testing.assert_allclose(median(samples[0]), 2, atol=1e-5)
    np.testing.assert_allclose(jax.grad(median)(samples[0]), [0, 1, 0], atol=1e-5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(jax.jit(median))))(samples)
    assert values.dtype == slopes.dtype == np.float32
    np.testing.assert_allclose(values, [2, 5], atol=1e-5)
    np.testing.assert_allclose(slopes, [[0, 1, 0]] * 2, atol=1e-5)


@pytest.mark.usefixtures("float32_program")
def test_a_batch_on_threads_and_the_oracle_keep_float64():
    with jax.enable_x64(True):
        samples = np.array([[1.0, 2, 9], [7, 5, 3]]) + 1e8
        sol = plbl.minimize_batch(lambda x, y: jnp.abs(x - y).sum(), 0.0, samples)
    np.testing.assert_allclose(np.asarray(sol.x) - 1e8, [2, 5], atol=1e-4)

    def slope(x):
        with jax.enable_x64(True):
            return plbl.value_and_grad(jnp.max)(x.astype("float64"))[1].astype("float32")

    np.testing.assert_array_equal(jax.jit(slope)(samples[1] - 1e8), [1, 0, 0])


@pytest.mark.usefixtures("float32_program")
def test_host_functions_see_the_settings_of_the_call():
    seen = set()

    def oracle(x):
        seen.add(jnp.asarray(x).dtype.name)
        return np.abs(x - 1).sum(), np.sign(x - 1)

    with jax.enable_x64(True):
        sol = plbl.minimize(plbl.from_numpy(oracle), START)
    assert sol.success and seen == {"float64"}


def products(fun, transform=lambda solve: solve):
    features, targets = np.float32(FEATURES), np.float32([TARGETS] * 3)
    fit = lambda y: plbl.minimize(fun, np.float32(START), (features, y)).x.sum()
    exported = jax.export.export(jax.jit(jax.vmap(transform(fit))), platforms=["cuda"])(targets)
    return [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]


def test_products_have_full_precision_on_an_accelerator_and_in_the_derivative():
    lines = products(deviations, jax.grad)
    assert lines and all("HIGHEST" in line for line in lines)


def test_a_precision_that_the_user_chose_stands():
    with jax.default_matmul_precision("bfloat16"):
        lines = products(deviations)
    own = [line for line in lines if "40x4xf32" in line]
    assert own and not any("HIGHEST" in line for line in own)
    assert all("HIGHEST" in line for line in lines if "40x" not in line)


def test_a_healthy_solve_does_not_trip_debug_nans():
    fit = lambda y, **options: plbl.minimize(deviations, START, (FEATURES, y), **options)
    with jax.debug_nans():
        plain = fit(TARGETS, history=True)
        jitted = jax.jit(lambda y: fit(y, history=True, max_evals=200))(TARGETS)
        slopes = jax.grad(lambda y: fit(y).x.sum())(TARGETS)
        # Trial points leave this objective's domain.
        barrier = plbl.minimize(lambda x: (50 * x - jnp.log(x)).sum(), np.ones(4), history=True)
    assert plain.success and jitted.success and barrier.success
    assert np.isnan(barrier.history.fun[: int(barrier.nfev)]).any()
    assert np.isnan(plain.history.fun[-1]) and jitted.history.fun[-1] == np.inf
    assert (np.abs(slopes) > 1e-6).sum() == 4


def test_python_floats_work_as_tangents():
    def solve(centre, cap):
        return plbl.minimize(lambda x: ((x - centre * np.ones(4)) ** 2).sum(), START, rtol=cap).x

    np.testing.assert_allclose(jax.jvp(solve, (1.0, 1e-6), (2.0, 1.0))[1], 2, atol=1e-6)


def test_a_gradient_in_a_python_float_that_the_objective_closes_over():
    def least(centre):
        return plbl.minimize(lambda x: jnp.abs(x - centre).sum() + centre**2, START).fun

    assert jax.grad(least)(1.5) == pytest.approx(3)
