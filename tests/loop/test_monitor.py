"""Callbacks and time limits, in a plain call and in a compiled one."""

import itertools

import jax
import numpy as np
import pytest

import plbl
from plbl._loop import monitor
from tests.support import assert_near, deviations, least_deviations, regression

DATA = regression()


def fit(**options):
    return plbl.minimize(deviations, np.zeros(4), DATA, **options)


@pytest.fixture
def clock(monkeypatch):
    """A second passes at each look."""
    monkeypatch.setattr(monitor, "now", lambda ticks=itertools.count(): float(next(ticks)))  # noqa: B008


def test_a_callback_sees_the_best_point_and_ends_a_solve_that_resumes():
    seen = []
    sol = fit(callback=lambda best: seen.append(best) or best.nfev == 9, history=True, max_evals=50)
    assert sol.status == plbl.Status.INTERRUPTED and not sol.success
    assert [best.nfev for best in seen] == list(range(1, 10))
    lowest = np.minimum.accumulate(sol.history.fun[:9])
    np.testing.assert_array_equal([best.fun for best in seen], lowest)
    assert_near([deviations(best.x, *DATA) for best in seen], lowest, 1e-12)
    np.testing.assert_array_equal(sol.x, seen[-1].x)
    rest = fit(warm_start=sol.state)
    assert rest.success and rest.nfev < fit().nfev
    assert_near(rest.fun, least_deviations(*DATA))


def test_a_time_limit_ends_a_plain_call(clock):
    sol = fit(max_seconds=3)
    assert (sol.status, sol.nfev) == (plbl.Status.INTERRUPTED, 3)
    assert fit(max_seconds=0).nfev == 1


def test_each_lane_of_a_compiled_batch_has_its_own_limit_and_its_own_callbacks(clock):
    def solve(seconds):
        return fit(max_seconds=seconds, callback=lambda best: best.nfev == 5)

    sol = jax.jit(jax.vmap(solve))(np.array([2.0, 99.0, 3.0]))
    assert sol.nfev.tolist() == [2, 5, 3] and (sol.status == plbl.Status.INTERRUPTED).all()


def test_an_oracles_exception_keeps_the_best_point():
    calls = itertools.count(1)

    def oracle(w):
        if next(calls) == 6:
            raise ZeroDivisionError("the subproblem failed")
        return jax.value_and_grad(deviations)(w, *DATA)

    with pytest.raises(Exception, match="the subproblem failed") as caught:
        plbl.minimize(plbl.from_numpy(oracle), np.zeros(4))
    sol = caught.value.solution
    assert sol.nfev == 5 and sol.fun < deviations(np.zeros(4), *DATA)
    assert plbl.minimize(plbl.from_numpy(oracle), np.zeros(4), warm_start=sol.state).success
