"""The QP solver against planted solutions, DAQP, KKT residuals and Farkas proofs."""

from dataclasses import replace

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plbl._core import qp
from plbl.qp import project

pytestmark = pytest.mark.optimised

ROWS, SIZE = 30, 8
seeded = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def planted(seed, kind):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(ROWS, SIZE))
    active = rng.integers(1, SIZE + 1)
    tight = active
    if kind == "degenerate":
        tight = ROWS - 5
    elif kind == "dependent":
        normals[1], normals[2], normals[3] = normals[0], 0, normals[0] - normals[4]
        normals[5], tight = -normals[6], 12
    elif kind == "flat":
        normals = normals[:, :3] @ rng.normal(size=(3, SIZE))
    elif kind == "ill-conditioned":
        rotation = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
        normals = normals * np.logspace(0, -6, SIZE) @ rotation
    elif kind == "scaled":
        normals *= 10.0 ** rng.uniform(-8, 8, (ROWS, 1))
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-9)
    x = rng.normal(size=SIZE)
    slack = rng.uniform(0.1, 1, ROWS) * lengths * (np.arange(ROWS) >= tight)
    multipliers = rng.uniform(0.1, 1, ROWS) / lengths * (np.arange(ROWS) < active)
    return x + multipliers @ normals, normals, normals @ x + slack, x


KINDS = ["generic", "degenerate", "dependent", "flat", "ill-conditioned", "scaled"]


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(seed=st.integers(0, 2**32 - 1))
def test_finds_the_planted_projection_with_small_kkt_residuals(kind, seed):
    point, normals, offsets, x = planted(seed, kind)
    result = jax.device_get(project(point, normals, offsets))
    assert result.feasible
    np.testing.assert_allclose(result.x, x, atol=1e-7 if kind == "ill-conditioned" else 1e-10)
    slack = offsets - normals @ result.x
    assert (result.multipliers >= 0).all()
    assert (slack >= -1e-11 * np.linalg.norm(normals, axis=1)).all()
    assert abs(result.multipliers @ slack) < 1e-9
    np.testing.assert_allclose(point - result.multipliers @ normals, result.x, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(seed=st.integers(0, 2**32 - 1))
def test_proves_an_empty_set_empty(kind, seed):
    point, normals, offsets, _ = planted(seed, kind)
    weights = np.random.default_rng(seed).uniform(0.1, 1, 6)
    weights /= np.maximum(np.linalg.norm(normals[:6], axis=1), 1e-9)
    normals[-1], offsets[-1] = -weights @ normals[:6], -weights @ offsets[:6] - 1e-3
    result = jax.device_get(project(point, normals, offsets))
    proof = result.multipliers
    mass = proof @ np.linalg.norm(normals, axis=1)
    assert not result.feasible
    assert (proof >= 0).all()
    assert np.linalg.norm(proof @ normals) < 1e-12 * mass
    assert proof @ offsets < -1e-10 * mass


@seeded
@given(seed=st.integers(0, 2**32 - 1))
def test_agrees_with_daqp(seed):
    rng = np.random.default_rng(seed)
    point, normals = 3 * rng.normal(size=SIZE), rng.normal(size=(ROWS, SIZE))
    offsets = rng.normal(size=ROWS) + 0.7
    x, _, flag, _ = daqp.solve(np.eye(SIZE), -point, normals, offsets, primal_tol=1e-10)
    result = project(point, normals, offsets)
    assert bool(result.feasible) == (flag == 1)
    if flag == 1:
        np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_batches_in_float32():
    *inputs, x = map(np.stack, zip(*(planted(seed, "generic") for seed in range(50)), strict=True))
    result = jax.vmap(project)(*(array.astype(np.float32) for array in inputs))
    assert result.x.dtype == jnp.float32
    np.testing.assert_allclose(result.x, x, atol=1e-3)


def test_a_warm_start_takes_one_pivot_and_survives_many_updates():
    solve = jax.jit(lambda rows, sides, warm: qp.solve(qp.Problem.projection(rows, sides), warm))
    release = jax.jit(qp.release)
    rng = np.random.default_rng(0)
    point, normals, offsets, _ = planted(0, "generic")
    offsets -= normals @ point
    result = solve(normals, offsets, qp.cold(ROWS, SIZE, float))
    assert result.pivots > solve(normals, offsets, result.warm).pivots == 1
    for step in range(500):
        row = step % ROWS
        normals[row] = normals[row - 1] + 10.0 ** rng.uniform(-9, 0.5) * rng.normal(size=SIZE)
        normals[row, 0], offsets[row] = 1, -1 + 1e-6 * rng.normal()
        result = solve(normals, offsets, release(result.warm, jnp.int32(row)))
    np.testing.assert_allclose(
        result.point, project(np.zeros(SIZE), normals, offsets).x, atol=1e-9, equal_nan=False
    )


def test_infinite_offsets_zero_rows_and_no_rows():
    point, normals = np.array([2.0, 1.0]), np.array([[1.0, 0.0], [0.0, 0.0]])
    np.testing.assert_array_equal(project(point, normals, [np.inf, 0]).x, point)
    np.testing.assert_array_equal(project(point, normals[:0], np.zeros(0)).x, point)
    assert not project(point, normals, [1.0, -1.0]).feasible
    assert not project(point, normals, [-np.inf, 1.0]).feasible
    assert np.isnan(project(point, normals, [np.nan, 1.0]).multipliers).all()


def test_refuses_mismatched_shapes():
    with pytest.raises(ValueError, match="normals of shape"):
        project(np.zeros(3), np.zeros((2, 2)), np.zeros(2))


def test_the_last_cut_to_leave_leaves_no_rounding_in_the_factors():
    """Three cuts and a row. What stayed in a column once gave weight to a cut that had left."""
    rng = np.random.default_rng(0)
    problem = replace(
        qp.Problem.projection(jnp.array(np.eye(4) + rng.normal(size=(4, 4)) / 9), -jnp.ones(4)),
        cuts=3,
        step_size=1.0,
    )
    warm = qp.solve(problem, qp.cold(4, 4, float), 0).warm
    assert warm.factors.member.all()
    for cut in range(3):
        warm = qp.release(warm, cut, 3)
    assert not warm.factors.inverse[:, :3].any()
