"""The paper's stops and default guesses have no units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from benchmarks import stress
from benchmarks.stress import regressions
from benchmarks.stress.promise import ALLOWED_TOLERANCES
from tests.support import quick_jit

SALARIES = np.array([48.0, 52, 61])
GIVEN = {
    "BL": lambda least, curvature: plbl.BL(least),
    "BLMu": lambda least, curvature: plbl.BLMu(curvature / 100),
    "IPPM": lambda least, curvature: plbl.IPPM(curvature),
    "PfBLMu": lambda least, curvature: plbl.PfBLMu(),
    "PfIPPM": lambda least, curvature: plbl.PfIPPM(),
}


def median(method, height, length, start, max_evals=1000):
    """The least value is `height * 13 / 3`."""
    spread = lambda x: height * jnp.abs(x / length - SALARIES.astype(x.dtype)).mean()
    return plbl.minimize(spread, start * length, method=method, max_evals=max_evals)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", GIVEN)
def test_a_median_at_any_scale_of_the_value_the_variable_and_the_start(name, dtype):
    powers = 10.0 ** np.arange(-6, 7, 3)
    grid = np.reshape(np.meshgrid(powers, powers, [0, 1e-6, 52, -3e3]), (3, -1)).astype(dtype)

    def solve(height, length, start):
        method = GIVEN[name](height * 13 / 3, height / (50 * length**2))
        sol = median(method, height, length, start)
        return sol.success, sol.fun / height

    success, values = quick_jit(jax.vmap(solve))(*grid)
    assert success.all()
    # The default `atol` is in proportion to the value at the start.
    np.testing.assert_allclose(values, 13 / 3, rtol=2e-5 if dtype == "float64" else 1e-1)
    rtol, atol = (1e-6, 1e-8) if dtype == "float64" else (1e-4, 1e-4)
    allowed = rtol * 13 / 3 + np.minimum(atol / grid[0], atol * (54 + np.abs(grid[2])))
    assert (np.asarray(values) - 13 / 3 <= 2 * allowed).all()


@pytest.mark.parametrize("method", [plbl.BLMu(0.01), plbl.IPPM(1.0), plbl.PfIPPM(1.0)])
def test_a_modulus_in_the_wrong_units_is_no_success(method):
    sol = median(method, np.float64(1e6), np.float64(1e6), np.float64(0))
    assert not sol.success
    assert median(method, np.float64(1), np.float64(1), np.float64(50)).success


def test_an_eps_that_is_given_keeps_its_meaning():
    sol = median(plbl.PfIPPM(1.0, eps=2.0), np.float64(1e6), np.float64(1e6), np.float64(0))
    assert sol.success and sol.info.stationarity <= 2 and sol.fun > 5e7


@pytest.mark.parametrize("name", ["PfBLMu", "PfIPPM"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_regressions_converge_in_like_units_and_never_falsely_in_others(name, dtype):
    def examine(kind):
        families = [f"{name} {loss}/{kind}" for loss in regressions.LOSSES]
        batches = [stress.Batch(one, stress.Case(6, dtype), range(8)) for one in families]
        return stress.join([stress.examine(b, quick_jit, max_evals=600) for b in batches])

    like, *others = map(examine, ["like", "units", "offsets", "powers", "small"])
    for result in like, *others:
        assert result["error"].max() <= ALLOWED_TOLERANCES
        assert not result["false certificate"].any()
    assert like["converged"][like["attainable"]].mean() >= 0.95


def test_the_message_names_unlike_units():
    def solve(units, **options):
        rng = np.random.default_rng(0)
        features, targets = np.float32(rng.normal(size=(30, 4)) * units), np.float32(rng.random(30))
        loss = lambda w: jnp.abs(features @ w - targets).mean()
        return plbl.minimize(loss, np.zeros(4, "float32"), method=plbl.PfBLMu(), **options)

    unlike = [1e-9, 1e-3, 1e3, 1e9]
    for sol in solve(unlike), solve(unlike, max_evals=5):
        assert not sol.success and "unlike units" in sol.message
    assert "units" not in solve(1, max_evals=5).message
    assert solve(1).success


@pytest.mark.optimised
def test_more_variables_than_cuts():
    """No level set can be empty, so the proof has to reach as far as the run has come."""
    centre = 1e7 * np.random.default_rng(0).normal(size=300)
    bowl = lambda x: ((x - centre) ** 2).sum() / 1e7 + jnp.abs(x[0] - centre[0]) + 1e7
    sol = plbl.minimize(bowl, 0 * centre, method=plbl.PfBLMu())
    assert sol.success and sol.fun <= 1e7 * (1 + 1e-6)
