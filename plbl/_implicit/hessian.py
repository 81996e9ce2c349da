"""The second-order half of the rule: whether `x` has a derivative, and the solver that finds it.

Vectors here have one entry more than `x`, for the level at which the pieces meet. The active
gradients fix a move across the kink. Along it, the weighted Hessian of the pieces does.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from plbl._implicit import curvature, pieces
from plbl._implicit.confirm import still_selected
from plbl._implicit.linear import inverse_root, invert, project
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Finding, landing, novelty
from plbl._implicit.scales import generic
from plbl._implicit.tolerances import tolerances
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import fold, pytree, take

# Up to this many variables the inverse Hessian is stored. Above, conjugate gradients apply it.
DENSE_DIMENSION = 512
# This many Newton steps away there must be no further kink, or the minimiser may well be on it.
OVERSHOOT = 3
# A gradient that turns by this much over the probes' radius is on a cone, as around a norm of zero.
CONIC_TURN = 1e-2


@pytree
class ReducedHessian:
    root: Array | None  # `root.T @ root` inverts the Hessian along the kink; None if not stored
    regular: Array  # the minimiser is unique, and has a derivative
    conic: Array  # the pieces are so curved that only first derivatives survive the rounding
    offsets: Array  # from the minimiser to each active piece's point; zero on a cone
    mirrors: Array  # the same, where twice that far is still on the piece; else zero
    reweighting: Array  # what the weights gain from the probes to the minimiser


def examine(problem: Problem, found: Finding, moving: tuple[bool, ...]) -> ReducedHessian:
    """`moving` marks the objective's parameters that are being differentiated."""
    shape: ReducedHessian
    shape, softness = as_lane(partial(_examine, moving))(problem, found)
    kept = still_selected(problem, found, shape.offsets)
    # A gradient that cannot be extrapolated is off by about the radius, which softness magnifies.
    tolerable = softness * found.radius <= tolerances(softness).stationary
    return replace(
        shape,
        regular=shape.regular & ((kept.all() & ~shape.conic) | tolerable),
        mirrors=jnp.where(kept[:, None], shape.offsets, 0),
    )


def solve(
    problem: Problem, found: Finding, root: Array | None, force: Array, levels: Array
) -> tuple[Array, Array]:
    """Solve `H move + A.T change = force` and `A move = levels`, with `A` the active gradients."""
    factors = found.kink.factors
    hessian = partial(curvature.weighted, problem, found)
    move = (factors.inverse @ levels) @ factors.basis
    move += invert(hessian, factors.basis, root, force - hessian(move))
    change = (factors.basis @ (force - hessian(move))) @ factors.inverse
    return move, jnp.where(factors.member, change, levels)


def _examine(
    moving: tuple[bool, ...], problem: Problem, found: Finding
) -> tuple[ReducedHessian, Array]:
    kink, limits = found.kink, tolerances(found.centre)
    basis, hessian = kink.factors.basis, partial(curvature.weighted, problem, found)
    if found.centre.size <= DENSE_DIMENSION:
        root = inverse_root(hessian, basis, kink.factors.used, found.sharp)
        softness = jnp.square(root).sum(1).sum()
    else:
        root, trial = None, project(basis, generic(kink.residual, 21))
        softness = jnp.abs(invert(hessian, basis, None, trial)).max()
    bent = curvature.bending(problem, found)
    force = kink.residual + bent.mean
    across = landing(kink.factors, kink.errors)
    newton = across + invert(hessian, basis, root, force - hessian(across))
    beyond = jnp.where(jnp.abs(newton).max() <= limits.distance, OVERSHOOT * newton, 0)
    jump = jnp.full_like(softness, limits.attempts[0].jump)
    bends = _steepest_bend(problem, found, beyond) + jnp.linalg.norm(project(basis, bent.mean))
    smooth = jump + 2 * bends
    reweighting = (basis @ (bent.mean - hessian(newton))) @ kink.factors.inverse
    regular = (
        found.sharp
        & (softness * limits.flat <= 1)
        & (jnp.abs(newton).max() <= limits.distance)
        & (_unsteadiness(problem, found, root, newton, reweighting) <= limits.unsteady)
        & (novelty(problem, found, beyond[:-1], jump) <= smooth)
        & _witnesses_follow(problem, found, moving)
    )
    conic = _turn(problem, found, newton) > CONIC_TURN
    # The tangent planes of a cone meet at its tip, so there is nothing to carry back.
    carried = regular & ~conic & kink.factors.member
    offsets = kink.pieces.offset(found.centre) - (found.scales.lengths * newton[:-1])[None, :]
    offsets, reweighting = (
        jnp.where(carried[:, None], offsets, 0),
        jnp.where(carried, reweighting, 0),
    )
    return ReducedHessian(root, regular, conic, offsets, offsets, reweighting), softness


def _unsteadiness(
    problem: Problem, found: Finding, root: Array | None, newton: Array, reweighting: Array
) -> Array:
    """The relative error that comes of taking the Hessian at the probes, not at the minimiser.

    Probes twice as far from the minimiser would double it. It is about one where the curvature
    vanishes there, as for `x**4` or on a ring of minimisers, or is nothing but rounding.
    """
    kink, hessian = found.kink, partial(curvature.weighted, problem, found)
    basis = kink.factors.basis
    trial = project(basis, generic(newton, 23))
    weights = kink.weights - reweighting

    def add(slot: Array, total: Array) -> Array:
        further = curvature.bend(
            problem, found, slot, trial, curvature.offset(found, slot) - newton
        )
        return total + take(weights, slot) * further

    force = fold(curvature.curved(found), add, jnp.zeros_like(trial))
    return jnp.abs(invert(hessian, basis, root, force) - trial).max()


def _steepest_bend(problem: Problem, found: Finding, move: Array) -> Array:
    """The most that any one gradient changes over `move`.

    A probe meets a single piece, which may bend far more than the weighted sum does.
    """

    def measure(slot: Array, worst: Array) -> Array:
        return jnp.maximum(worst, jnp.linalg.norm(curvature.bend(problem, found, slot, move)))

    return fold(curvature.curved(found), measure, jnp.zeros_like(found.radius))


def _turn(problem: Problem, found: Finding, newton: Array) -> Array:
    """The most that a gradient turns over the radius as on a cone, against its distance from the
    others.

    A cone's Hessian halves twice as far from the tip. That of a smooth piece stays as it is,
    however large.
    """
    move = found.radius * generic(found.kink.residual, 22)

    def measure(slot: Array, worst: Array) -> Array:
        bend = partial(curvature.bend, problem, found, slot, move)
        change = 2 * jnp.linalg.norm(bend() - bend(curvature.offset(found, slot) - newton))
        return jnp.maximum(worst, change * curvature.closeness(found, slot))

    return fold(curvature.curved(found), measure, jnp.zeros_like(found.radius))


def _witnesses_follow(problem: Problem, found: Finding, moving: tuple[bool, ...]) -> Array:
    """Whether all the pieces can stay equal as the parameters move in a generic direction.

    They cannot where more kinks meet than there are variables, as in an exact fit.
    """
    kink, objective = found.kink, problem.objective
    indices = [index for index, moves in enumerate(moving) if moves]
    params = [objective.params[index] for index in indices]
    tangents = [_generic_change(param, index) for index, param in zip(indices, params, strict=True)]
    if not indices:
        return jnp.array(True)

    def add(slot: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        piece = kink.pieces.at(slot)

        def levels(params: list[Array]) -> Array:
            """The piece at its probe, and its rise from the centre to there."""
            changed = dict(zip(indices, params, strict=True))
            merged = tuple(changed.get(i, param) for i, param in enumerate(objective.params))
            moved = replace(objective, params=merged)
            rise = moved(piece.point)[1] @ piece.offset(found.centre)
            return piece.factor * jnp.stack([moved.value(piece.point)[0], rise])

        rate, error = take(kink.relation, slot) * jax.jvp(levels, (params,), (tangents,))[1]
        return sums[0] + rate, sums[1] + jnp.square(rate), sums[2] + error

    zero = jnp.zeros_like(found.radius)
    involved = (kink.relation != 0) & (kink.pieces.source == pieces.OBJECTIVE) & found.sharp
    mismatch, size, error = fold(involved, add, (zero, kink.relation @ kink.relation, zero))
    rounding = tolerances(size).disagreement * found.radius * jnp.sqrt(size)
    return jnp.abs(mismatch) <= rounding + 2 * jnp.abs(error)


def _generic_change(param: Array, seed: int) -> Array:
    size = jnp.where(jnp.isfinite(param), jnp.abs(param), 0)
    change = jnp.where(size > 0, size, 1) * generic(size, 30 + seed)
    return change.astype(param.dtype)
