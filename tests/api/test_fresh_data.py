"""A call solves the problem as it stood when the call was made."""

import dataclasses
import gc
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl._api.task import prepare
from tests.support import assert_near, compilations, deviations, least_deviations, regression


def aligned(values):
    """A copy on a 64-byte boundary, where JAX uses NumPy's memory in place."""
    values = np.asarray(values, float)
    spare = np.empty(values.size + 8)
    buffer = spare[-spare.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    buffer[...] = values
    return buffer


def test_a_buffer_may_be_refilled_while_earlier_solves_run():
    features, targets = regression()
    buffer, solutions = aligned(targets), []
    for scale in range(1, 7):
        buffer[:] = scale * targets
        solutions.append(plbl.minimize(deviations, np.zeros(4), (features, buffer)))
    buffer[:] = np.nan
    assert_near([sol.fun for sol in solutions], least_deviations(features, targets) * np.r_[1:7])


@pytest.mark.parametrize("needs_values", [False, True])
def test_a_task_shares_no_memory_with_the_caller(needs_values):
    x0, data, closed, lower, rows, f_star, rtol = buffers = [
        aligned(np.ones(shape)) for shape in (64, 64, 64, 64, (1, 64), (), ())
    ]

    def fun(x, data, weight):
        return (float(weight) if needs_values else weight) * (jnp.asarray(closed) * data) @ x

    task = prepare(
        fun,
        x0,
        (data, jnp.ones(())),
        constraint=plbl.sets.Polyhedron(A=rows, b=1.0, lower=lower),
        method=plbl.BL(f_star),
        rtol=rtol,
    )
    before = [np.array(leaf) for leaf in jax.tree.leaves(task)]
    for buffer in buffers:
        buffer[...] = 7
    for leaf, kept in zip(jax.tree.leaves(task), before, strict=True):
        np.testing.assert_array_equal(leaf, kept)
    assert task.objective(task.start)[0] == 64


@dataclasses.dataclass
class Place:
    centre: float


def distance(x, place):
    return abs(x - place.centre), np.sign(x - place.centre)


def locate(place, oracle=distance, x0=0.0):
    return plbl.minimize(plbl.from_numpy(oracle), x0, place).x


def test_a_host_oracle_gets_the_objects_of_this_call_and_compiles_nothing_for_them():
    first = Place(1.0)
    assert_near(locate(first), 1)
    first.centre = 5.0
    with compilations() as events:
        found = [locate(Place(1.0)), locate(first), locate(2, lambda x, c: distance(x, Place(c)))]
    assert not events
    assert_near(found, [1, 5, 2])


def test_a_container_without_arrays_is_not_rebuilt():
    log = []
    locate(log, lambda x, log: log.append(x) or distance(x, Place(1.0)))
    assert min(abs(np.array(log) - 1)) < 1e-6


def test_the_objects_are_released_after_the_call():
    place = Place(1.0)
    locate(place)
    watched = weakref.ref(place)
    del place
    gc.collect()
    assert watched() is None


def test_a_solve_on_the_host_has_ended_when_the_call_returns():
    def slow(x, place):
        time.sleep(0.005)
        return distance(x, place)

    # JAX runs a program on another thread if one of its inputs is still being computed.
    late_zero = jax.jit(lambda a: jnp.linalg.matrix_power(a, 64)[0, 0])
    place = Place(1.0)
    for _ in range(2):
        place.centre = 1.0
        found = locate(place, slow, late_zero(np.zeros((300, 300))))
        place.centre = 5.0
        assert_near(found, 1)


def test_a_compiled_function_keeps_the_objects_that_it_was_traced_with():
    compiled = jax.jit(lambda x0: locate(Place(3.0), x0=x0))
    assert_near([compiled(0.0), locate(Place(1.0)), compiled(9.0)], [3, 1, 3])


def test_jaxopt_passes_keywords_to_a_host_oracle():
    pytest.importorskip("jaxopt")
    solver = plbl.jaxopt.BundleLevel(plbl.from_numpy(distance))
    assert_near(solver.run(0.0, place=Place(4.0)).params, 4)
