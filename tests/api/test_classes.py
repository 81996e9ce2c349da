"""No compiled program is taken for that of another class with as many fields."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl import sets
from plbl._jax.packing import Packing
from plbl._jax.pytrees import pytree
from plbl._jax.references import reference
from plbl._oracle import from_numpy, trace_objective
from plbl._oracle.layout import layout_of
from plbl._oracle.penalised import Penalised


def record(name):
    return jax.tree_util.register_dataclass(dataclasses.make_dataclass(name, ["value"]))


Metres, Feet = record("Metres"), record("Feet")


def test_no_two_sets_have_equal_structures():
    pairs = sets.Box(1.0, 0.25), sets.Ball(1.0, 0.25)
    singles = sets.Box(1.0), sets.Ball(1.0), sets.L1Ball(1.0), sets.Simplex(1.0)
    for one, other in itertools.combinations(map(jax.tree.structure, pairs + singles), 2):
        assert one != other


def test_a_penalised_objective_is_not_taken_for_a_plain_one():
    plain, _ = trace_objective(jnp.sum, np.ones(2))
    assert jax.tree.structure(plain) != jax.tree.structure(Penalised(plain.params, plain.program))


def test_jit_traces_each_class_anew():
    """Its cache confuses about one pair of equal structures in a hundred, so it takes many."""
    same = jax.jit(lambda tree: tree)
    for _ in range(100):
        cls = pytree(type("One", (), {"__annotations__": {"value": float}}))
        assert type(same.eval_shape(cls(1.0))) is cls


def reads(x, length):
    return x.sum(), np.ones(2)


KEYS = {
    "layout": layout_of,
    "packing": Packing.of,
    "reference": lambda tree: reference(jax.tree.structure(tree)),
    "x0": lambda tree: trace_objective(lambda x: x.value, tree)[0].program,
    "aux": lambda tree: trace_objective(lambda x: (x, tree), 1.0, has_aux=True)[0].program,
    "host args": lambda tree: trace_objective(from_numpy(reads), np.ones(2), (tree,))[0].program,
}


@pytest.mark.parametrize("name", KEYS)
def test_keys_tell_a_users_dataclasses_apart(name):
    key = KEYS[name]
    assert key(Metres(1.0)) == key(Metres(1.0))
    assert key(Metres(1.0)) != key(Feet(1.0))


def test_a_solution_has_the_class_of_its_own_start():
    def solve(x0):
        return plbl.minimize(lambda x: jnp.abs(x.value), x0, method=plbl.BL(0.0)).x

    for cls in (Metres, Feet):
        assert type(jax.eval_shape(solve, cls(1.0))) is cls
