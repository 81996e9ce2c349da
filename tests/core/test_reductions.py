"""Short reductions as a single kernel has them, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import plbl
from plbl._jax import jaxprs, kernel
from plbl._jax.reductions import without_windows
from tests.support import bundle


@pytest.mark.parametrize("size", [33, 100, 511])
@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "uint32", "bool"])
def test_each_keeps_its_value(size, dtype):
    def reductions(xp, x):
        more = [] if dtype == "bool" else [x.sum(dtype=dtype), x @ x, (-x).max()]
        return [x.max(), x.min(), (x == x[0]).all(), (x == x).all(), (x != x).any(), *more]

    def within_a_loop(x):
        return lax.scan(lambda _, row: (None, reductions(jnp, row)), None, x)[1]

    rows = np.random.default_rng(size).uniform(1, 99, (3, size)).astype(dtype)
    rows[1, -1], rows[2, 0] = 0, np.nan if "float" in dtype else 0
    closed = without_windows(jax.make_jaxpr(within_a_loop)(rows))
    assert not {"reduce_sum", "reduce_max", "dot_general"} & jaxprs.primitive_names(closed)
    expected = np.array([reductions(np, row) for row in rows], float).T
    np.testing.assert_allclose(np.array(jaxprs.call(closed, [rows]), float), expected, rtol=1e-5)


@pytest.mark.skipif(not kernel.is_checked_release(), reason="There is no single kernel.")
def test_a_solve_in_a_hundred_variables_has_next_to_no_windows():
    """Each takes a fifth of a second to compile."""
    solve = lambda y: bundle(lambda x: jax.nn.relu(x - y).sum() + x @ x, y, max_evals=50)
    compiled = jax.jit(solve).lower(np.ones(100)).compile()
    assert compiled.as_text().count(" reduce-window(") < 12
    assert compiled(np.ones(100)).status == plbl.Status.CONVERGED
