"""A nest of loops, run as one, against the nest itself."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.lockstep import with_loop_tests
from plbl._jax import sweeps
from plbl._jax.pytrees import loop, when


def collatz_steps(start):
    """From each odd number to the next, by loops whose lengths vary, one within a branch."""

    def count_bits(state):
        halve = lambda c: (c[0] // 2, c[1] + 1)
        return state[0], loop(lambda c: c[0] > 0, halve, state, trips=1)[1]

    def halve(state):
        number, total = when(state[0] % 3 == 1, count_bits, state)
        return number // 2, total + 1

    def step(state):
        return loop(lambda c: c[0] % 2 == 0, halve, (3 * state[0] + 1, state[1]), trips=2)

    return lambda state: state[0] > 1, step, (start, jnp.zeros_like(start))


@pytest.mark.parametrize("seed", range(2))
def test_sweeps_give_each_lane_its_own_result_with_fewer_tests(seed):
    starts = 2 * np.random.default_rng(seed).integers(0, 100, 64) + 1
    nested, swept = (
        with_loop_tests(jax.vmap(lambda x, run=run: run(*collatz_steps(x))[1]), starts)
        for run in (lax.while_loop, sweeps.while_loop)
    )
    np.testing.assert_array_equal(swept[0], nested[0])
    assert 4 * swept[1] < nested[1]


def test_a_loop_of_the_users_never_runs_on_what_an_idle_lane_holds():
    def body(x):
        x = loop(lambda x: x % 5 != 0, lambda x: x + 1, x + 1, trips=1)
        # This is slow for any other input than a multiple of five.
        return jax.jit(partial(lax.while_loop, lambda y: (y % 5 > 0) & (y < 999), lambda y: y + 5))(
            x
        )

    run = jax.vmap(lambda x: sweeps.while_loop(lambda x: x < 12, body, x))
    ends, tests = with_loop_tests(run, jnp.array([0, 3, 11, 12]))
    assert ends.tolist() == [15, 15, 15, 12]
    assert tests < 50
