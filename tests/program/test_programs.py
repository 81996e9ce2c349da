"""Whatever `jax.grad` differentiates has the same gradient here, away from kinks.

Compiling all of the programs takes minutes, so by default only one of each kind of derivative rule
runs. `PLBL_ALL_PROGRAMS=1` runs every one.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl._oracle import trace_objective
from tests.support import quick_jit

from .programs import PROGRAMS, as_objective, with_tangent

POINT = np.array([0.62, 0.23, 0.81, 0.47, 0.35, 0.74])
ONE_OF_EACH_KIND = [
    "numpy.i0",
    "numpy.sinc",
    "numpy.logaddexp",
    "numpy.nanmedian",
    "numpy.complex_sqrt",
    "numpy.linalg.det",
    "numpy.linalg.slogdet",
    "numpy.linalg.pinv",
    "scipy.special.i1e",
    "scipy.special.xlogy",
    "scipy.special.logsumexp_where",
    "nn.softmax_where",
    "nn.log1mexp",
    "jvp with a maximum",
    "jvp with a branch",
    "jvp with a discarded loop",
    "jvp in a jvp",
    "vjp with symbolic zeros",
    "constants in a checkpoint",
    "constants in a branch",
    "reference",
]


@pytest.mark.parametrize(
    "name", PROGRAMS if os.environ.get("PLBL_ALL_PROGRAMS") == "1" else ONE_OF_EACH_KIND
)
def test_the_gradient_is_jax_s(name):
    fun = as_objective(PROGRAMS[name])
    # JAX's own library mixes dtypes and ranks.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        objective, x = trace_objective(fun, POINT, compare_rules=False)
        both = quick_jit(lambda objective, x: (objective(x)[:2], jax.value_and_grad(fun)(x)))
        found, expected = (np.hstack(pair) for pair in both(objective, x))
    rtol = 1e-5 if name == "nn.attention" else 1e-8  # its softmax is always in float32
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-10, equal_nan=False)


def test_the_slope_of_a_determinant_is_its_cofactors():
    diagonal = np.array([2.0, 3.0, 5.0, 7.0])
    oracle = plbl.value_and_grad(lambda x: jnp.abs(jnp.linalg.det(jnp.diag(x)) - 1))
    np.testing.assert_allclose(quick_jit(oracle)(diagonal)[1], 210 / diagonal)


def test_an_inactive_branch_of_a_rule_leaks_no_nan_into_second_derivatives():
    log = with_tangent(lambda x, dot: jnp.where(x > 0, 1 / x, 0) * dot)
    objective, x = trace_objective(lambda x: log(x).sum(), np.array([0.0, 2.0]))
    gradient = jax.grad(lambda x: objective.value(x)[0])
    np.testing.assert_allclose(quick_jit(jax.jacrev(gradient))(x), [[0, 0], [0, -0.25]])
