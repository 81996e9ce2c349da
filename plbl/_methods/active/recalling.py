"""What a warm start has besides the best point. None of it is trusted."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._jax.pytrees import pytree, when
from plbl._methods.active import pivots
from plbl._methods.active.model import Model
from plbl._methods.active.pivots import End, Pivoting, Problem
from plbl._methods.active.rounds import Round
from plbl._methods.active.working import Working
from plbl._program.kinks import laid_out


@pytree
class Recall:
    """As it is kept, its shapes are `Model.recalled`: a plain call's may be the carry of a scan."""

    # The sides of the rows, with zero for a held one. Among ties they are half of the answer.
    joint: Array
    axial: Array
    conjugate: Array | None  # `Working`'s, for a quadratic


def kept(model: Model, state: Pivoting) -> Recall:
    joint, axial = model.normals.parts(state.sides.astype(jnp.int32))
    (rows, directions), conjugate = model.recalled, state.working.conjugate
    if model.curved or conjugate is None:
        return Recall(_resized(joint, (rows,), -1), axial, None)
    conjugate = _resized(conjugate, (directions, state.move.size), 0)
    return Recall(_resized(joint, (rows,), -1), axial, conjugate)


def fitted(recall: Recall | None, model: Model) -> Recall:
    """`recall` in the sizes that `model` works with, or else one that holds nothing."""
    normals, dtype = model.normals, model.units.dtype
    recall = recall or Recall(jnp.zeros(0, jnp.int32), jnp.zeros((0, 0), jnp.int32), None)
    conjugate = None if model.curved else Working.empty(normals, model.hessian).conjugate
    if conjugate is not None and recall.conjugate is not None:
        conjugate = _resized(recall.conjugate, conjugate.shape, 0)
    joint = _resized(recall.joint.astype(dtype), normals.joint.shape[1:], -1)
    return Recall(joint, _resized(recall.axial.astype(dtype), normals.axial.shape, -1), conjugate)


def opening(model: Model, recall: Recall | None) -> tuple[Array, Array]:
    """The ranks of the rows that wait at the start, and the sides of those that are tied there."""
    if recall is None:
        return jnp.zeros(model.lengths.size, jnp.int32), -jnp.ones_like(model.lengths)
    held = laid_out(recall.joint == 0, recall.axial == 0) & pivots.live(model)
    return jnp.where(held, jnp.int32(pivots.RECALLED), 0), _sides(recall)


def moved_onto(problem: Problem, now: Round, state: Pivoting, recall: Recall | None) -> Pivoting:
    """With the move onto the held rows, if the round has ended for that."""

    def move(state: Pivoting) -> Pivoting:
        misses = jnp.where(state.working.held, -now.values[state.working.rows], 0)
        sides = state.sides if recall is None else jnp.abs(state.sides) * _sides(recall)
        return replace(state, move=state.working.move(misses, problem.units), sides=sides)

    state = when(state.end == End.RECALLED.value, move, state)
    return replace(state, waiting=jnp.zeros_like(state.waiting))


def _sides(recall: Recall) -> Array:
    sides = laid_out(recall.joint, recall.axial)
    return jnp.where(sides > 0, sides, -1)


def _resized(array: Array, shape: tuple[int, ...], fill: int) -> Array:
    ends = zip(shape, array.shape, strict=True)
    return lax.pad(array, array.dtype.type(fill), [(0, new - old, 0) for new, old in ends])
