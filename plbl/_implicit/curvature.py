"""The Hessians of the pieces at a kink, what they add to the probes, and the Newton step.

Vectors here are scaled, and have one entry more than `x`, for the level at which the pieces meet.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from plbl._implicit import pieces
from plbl._implicit.linear import conjugate_gradients
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Finding, landing
from plbl._jax.pytrees import assign, fold, pytree, take

# A Newton step is solved to a relative residual of eps to this power: enough digits to show the
# soft directions beside the steep ones.
NEWTON_EXPONENT = 0.4


@pytree
class Bending:
    """What curvature alone adds to the gradients between the centre and the probes."""

    mean: Array  # over the active pieces, by their weights
    most: Array  # the longest, witnesses included
    share: Array  # the most of an active gradient's distance from the others


def bending(problem: Problem, found: Finding) -> Bending:
    """Carry each gradient back from its probe to the centre, by its own Hessian."""
    kink, zero = found.kink, jnp.zeros_like(found.radius)

    def carry_back(slot: Array, so_far: Bending) -> Bending:
        change = bend(problem, found, slot, offset(found, slot))
        size = jnp.linalg.norm(change)
        return Bending(
            so_far.mean + take(kink.weights, slot) * change,
            jnp.maximum(so_far.most, size),
            jnp.maximum(so_far.share, size * closeness(found, slot)),
        )

    chosen = kink.filled & (kink.pieces.source < 0) & found.sharp
    return fold(chosen, carry_back, Bending(jnp.zeros_like(kink.residual), zero, zero))


def newton_step(problem: Problem, found: Finding, bent: Bending) -> Array:
    """The scaled move from the centre to the minimiser on the kink.

    Each piece is expanded to second order about its own point, so the step lands on a curved kink.
    Where the kink has a flat direction, the step only lands on it.
    """
    kink, hessian = found.kink, partial(weighted, problem, found)

    def correct(slot: Array, errors: Array) -> Array:
        span = move - offset(found, slot)
        return assign(
            errors, slot, take(errors, slot) + span @ bend(problem, found, slot, span) / 2
        )

    across = landing(kink.factors, kink.errors)
    force = kink.residual + bent.mean - hessian(across)
    along, _ = conjugate_gradients(hessian, kink.factors.basis, force, NEWTON_EXPONENT)
    along = jnp.where(jnp.isfinite(along).all(), along, 0)
    move = along + across
    return (along + landing(kink.factors, fold(curved(found), correct, kink.errors)))[:-1]


def bend(
    problem: Problem, found: Finding, slot: Array, move: Array, shift: Array | None = None
) -> Array:
    """One piece's Hessian times `move`, at its own point or at a scaled `shift` from there."""
    lengths = found.scales.lengths
    gradient = partial(pieces.gradient, problem, found.kink.pieces.at(slot))
    at = jnp.zeros_like(lengths) if shift is None else lengths * shift[:-1]
    _, change = jax.jvp(gradient, (at,), (lengths * move[:-1],))
    return jnp.pad(lengths * change, (0, 1))


def weighted(problem: Problem, found: Finding, move: Array) -> Array:
    """The weighted Hessian of the active pieces times `move`."""
    kink = found.kink

    def add(slot: Array, total: Array) -> Array:
        return total + take(kink.weights, slot) * bend(problem, found, slot, move)

    return fold(curved(found) & (move != 0).any(), add, jnp.zeros_like(move))


def curved(found: Finding) -> Array:
    """The active pieces that may have a Hessian, which rows do not."""
    return found.kink.factors.member & (found.kink.pieces.source < 0) & found.sharp


def offset(found: Finding, slot: Array) -> Array:
    """The scaled move from the centre to where a piece was found."""
    return jnp.pad(found.kink.pieces.at(slot).offset(found.centre) / found.scales.lengths, (0, 1))


def closeness(found: Finding, slot: Array) -> Array:
    """One over an active gradient's distance from the span of the others; zero for a witness."""
    return jnp.linalg.norm(take(found.kink.factors.inverse, slot, axis=1))
