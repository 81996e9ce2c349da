"""A solve inside another's objective, and inside `checkify`."""

import jax
import jax.numpy as jnp
from jax.experimental import checkify

import plbl
from plbl._api.task import prepare
from tests.support import assert_near, quick_jit


def test_an_objective_may_hold_a_solve():
    def miss(level):
        shrunk = plbl.minimize(lambda x: (x - level) ** 2 / 2 + jnp.abs(x), 0.0, rtol=1e-12).x
        return jnp.abs(shrunk - 4)

    assert_near(quick_jit(lambda x0: plbl.minimize(miss, x0).x)(2.0), 5, 1e-4)
    first, second = (prepare(miss, 2.0, ()).objective.program for _ in range(2))
    assert first == second


def test_checkify_sees_the_objective_s_checks_and_raises_no_false_alarm():
    def fun(x, limit):
        checkify.check(x < limit, "beyond {limit}", limit=limit)
        return jnp.abs(x - 3)

    solve = jax.vmap(lambda limit: plbl.minimize(fun, 0.0, limit).x)
    checked = quick_jit(checkify.checkify(solve, checkify.all_checks))
    error, found = checked(jnp.array([1e9, 1e9]))
    assert error.get() is None
    assert_near(found, 3)
    assert "beyond 2.0" in checked(jnp.array([1e9, 2.0]))[0].get()
