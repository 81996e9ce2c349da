"""The pieces as the derivatives will see them: evaluated together, and so rounded differently."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._implicit import pieces
from plbl._implicit.pieces import Piece, Problem
from plbl._implicit.probing import Finding
from plbl._implicit.tolerances import tolerances
from plbl._jax.settings import full_precision

# A push off one kink may land on another, but seldom twice.
PUSHES = 4


def confirm(problem: Problem, found: Finding) -> Finding:
    """Trust `found` only as far as each point still selects its piece.

    A point within a rounding of a kink may select its neighbour. It is pushed back by a rounding,
    along the difference of the two gradients, which is where its own piece is the larger.
    """
    kink, limits, lengths = found.kink, tolerances(found.centre), found.scales.lengths[None, :]
    jump = limits.attempts[0].jump

    def compare(points: Array) -> Array:
        return _changes(problem, found, replace(kink.pieces, point=points))

    def push(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, changes, count = carry
        sizes = jnp.linalg.norm(changes, axis=1, keepdims=True)
        pushed = points + jnp.finfo(points.dtype).eps * lengths * changes / sizes
        points = jnp.where(sizes > jump, jax.vmap(problem.domain.tidy)(pushed), points)
        return points, compare(points), count + 1

    points, changes, _ = lax.while_loop(
        lambda carry: (jnp.abs(carry[1]).max() > jump) & (carry[2] < PUSHES) & found.stationary,
        push,
        (kink.pieces.point, compare(kink.pieces.point), jnp.int32(0)),
    )
    changes = jnp.abs(changes).max(axis=1)
    return replace(
        found,
        kink=replace(kink, pieces=replace(kink.pieces, point=points)),
        stationary=found.stationary & (jnp.abs(kink.weights) @ changes <= limits.stationary),
        sharp=found.sharp & (changes.max() <= jump),
    )


def still_selected(problem: Problem, found: Finding, shifts: Array) -> Array:
    """Whether each active piece is still the one selected when its point is moved by its shift."""
    changes = _changes(problem, found, found.kink.pieces.moved(shifts))
    return jnp.abs(changes).max(axis=1) <= tolerances(shifts).attempts[0].jump


def _changes(problem: Problem, found: Finding, moved: Piece) -> Array:
    """Each active piece's gradient as it was probed, less the gradient at `moved`."""
    with full_precision():
        gradients = pieces.gradients(problem, moved, jnp.zeros_like(found.centre))
    changes = found.kink.vectors[:, :-1] - gradients * found.scales.lengths[None, :]
    return jnp.where(found.kink.factors.member[:, None], changes, 0)
