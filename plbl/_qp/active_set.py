"""A dual active-set method for `min |z|^2 / 2` subject to `normals @ z <= offsets`.

The multipliers stay non-negative throughout, so a solve that is cut short still gives a true
bound by weak duality. An infinite offset switches its constraint off.

With a `height`, the objective's last term `z[-1]^2 / 2` becomes `height * z[-1]`. That is the
proximal step over an epigraph, and it shares the factors and the pivots of the projection.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from plbl._qp import factors as qr
from plbl._state import pytree

# A quantity is taken for zero when it is within this many roundings of the terms that made it.
ROUNDINGS = 4
# A cold solve takes one or two pivots per active constraint; many more than that is a cycle.
PIVOTS_PER_CONSTRAINT = 6

_RUNNING, _SOLVED, _EMPTY = 0, 1, 2


@pytree
class Warm:
    """What one solve hands to the next: the working set, factorised, and its multipliers."""

    factors: qr.Factors
    multipliers: Array
    stale: Array  # rounding has worn the factors, or their normals have changed


@pytree
class Result:
    point: Array
    multipliers: Array  # where the set is empty, Farkas's proof of that
    feasible: Array  # false where the set is proved empty
    solved: Array  # false where the pivots ran out
    pivots: Array
    warm: Warm


@pytree
class _Pivoting:
    factors: qr.Factors
    multipliers: Array
    point: Array
    ray: Array
    entering: Array  # the constraint on its way in, or -1
    barred: Array  # constraints that only rounding violates, until the working set changes
    pivots: Array
    outcome: Array


def cold(constraints: int, dimension: int, dtype: DTypeLike) -> Warm:
    factors = qr.empty(constraints, dimension, dtype)
    return Warm(factors, jnp.zeros(constraints, dtype), jnp.array(False))


def release(warm: Warm, index: Array) -> Warm:
    """Forget constraint `index`, so that its normal may be replaced."""
    factors = lax.cond(warm.factors.member[index], qr.drop, lambda f, _: f, warm.factors, index)
    return replace(
        warm, factors=factors, multipliers=jnp.where(factors.member, warm.multipliers, 0)
    )


def refresh(warm: Warm, normals: Array) -> Warm:
    """Factorise a stale working set again from `normals`, leaving out what became dependent."""
    lengths = jnp.linalg.norm(normals, axis=1)

    def restore(carry: tuple[qr.Factors, Array]) -> tuple[qr.Factors, Array]:
        factors, waiting = carry
        index = _first(waiting)
        parts = qr.split(factors, normals[index])
        dependent = _dependent(parts, index, lengths)
        factors = lax.cond(dependent, lambda f, *_: f, qr.add, factors, index, parts)
        return factors, waiting & ~_only(index, waiting)

    start = qr.clear(warm.factors, warm.stale), warm.factors.member & warm.stale
    factors, _ = lax.while_loop(lambda carry: carry[1].any(), restore, start)
    return Warm(factors, jnp.where(factors.member, warm.multipliers, 0), jnp.array(False))


def solve(
    normals: Array,
    offsets: Array,
    warm: Warm,
    entering: Array | int = -1,
    height: Array | None = None,
) -> Result:
    """Solve from the working set of `warm`, trying constraint `entering` first.

    With a `height`, the working set or `entering` must bound the last coordinate from below.
    """
    eps = ROUNDINGS * jnp.finfo(normals.dtype).eps
    lengths = jnp.linalg.norm(normals, axis=1)
    finite_offsets = jnp.where(offsets < jnp.inf, offsets, 0)
    warm = refresh(warm, normals)

    def stationary(factors: qr.Factors) -> tuple[Array, Array]:
        """Minimise on the working set: `-normals.T @ multipliers` in the basis, and a shift."""
        coordinates = factors.inverse @ finite_offsets
        if height is None:
            return coordinates, jnp.zeros((), normals.dtype)
        last = factors.basis[:, -1]
        shift = (height - last @ coordinates) / (last @ last)
        return coordinates + shift * last, shift

    def check(state: _Pivoting, coordinates: Array, shift: Array) -> _Pivoting:
        """Find the most violated constraint at the working set's minimiser."""
        factors = state.factors
        point = coordinates @ factors.basis
        point = jnp.where(_only(point.size - 1, point), point - shift, point)
        point += (factors.inverse @ (finite_offsets - normals @ point)) @ factors.basis
        excess = normals @ point - offsets
        noise = eps * (jnp.abs(finite_offsets) + lengths * jnp.linalg.norm(point))
        violated = (excess > noise) & ~factors.member & ~state.barred
        distance = jnp.where(violated, excess / lengths, -1)
        worst = _first(distance)
        done = distance[worst] < 0
        return replace(
            state,
            point=point,
            entering=jnp.where(done, -1, worst),
            outcome=jnp.where(done, _SOLVED, state.outcome),
        )

    def retreat(state: _Pivoting, direction: Array, ratios: Array) -> _Pivoting:
        """Move the multipliers until one reaches zero, and drop its constraint."""
        leaving = _first(-ratios)
        moved = jnp.maximum(state.multipliers + ratios[leaving] * direction, 0)
        return replace(
            state,
            factors=qr.drop(state.factors, leaving),
            multipliers=jnp.where(_only(leaving, moved), 0, moved),
            # A constraint that leaves as it enters would be chosen again for ever.
            barred=(leaving == state.entering) & (state.barred | _only(leaving, moved)),
            entering=jnp.where(state.factors.member[state.entering], -1, state.entering),
        )

    def enter(state: _Pivoting) -> tuple[_Pivoting, Array]:
        """Add the entering constraint, or find the ray along which it replaces a member."""
        index = state.entering
        parts = qr.split(state.factors, normals[index])
        dependent = _dependent(parts, index, lengths)

        def add(state: _Pivoting) -> _Pivoting:
            return replace(state, factors=qr.add(state.factors, index, parts))

        def find_ray(state: _Pivoting) -> _Pivoting:
            ray = jnp.where(_only(index, offsets), 1, -parts.coefficients)
            ray -= (state.factors.basis @ (ray @ normals)) @ state.factors.inverse
            negligible = jnp.abs(ray) * lengths < eps * (jnp.abs(ray) @ lengths)
            return replace(state, ray=jnp.where(negligible & (ray < 0), 0, ray))

        return lax.cond(dependent, find_ray, add, state), dependent

    def set_aside(state: _Pivoting, descends: Array) -> _Pivoting:
        """No member blocks the ray: it proves the set empty, unless it is only rounding."""
        return replace(
            state,
            multipliers=jnp.where(state.factors.member, state.multipliers, 0),
            entering=jnp.full_like(state.entering, -1),
            barred=state.barred | _only(state.entering, offsets),
            outcome=jnp.where(descends, _EMPTY, state.outcome),
        )

    def pivot(state: _Pivoting) -> _Pivoting:
        state, singular = lax.cond(state.entering >= 0, enter, lambda s: (s, False), state)
        coordinates, shift = stationary(state.factors)
        goal = -(coordinates @ state.factors.inverse)
        direction = jnp.where(singular, state.ray, goal - state.multipliers)
        blocks = jnp.where(singular, state.ray < 0, goal < 0)
        ratios = jnp.where(blocks, state.multipliers / -direction, jnp.inf)
        descent = state.ray * finite_offsets
        descends = jnp.sum(descent + eps * jnp.abs(descent)) < 0
        blocked = blocks.any() & (descends | ~singular)
        stuck = singular & ~blocked

        def accept(state: _Pivoting) -> _Pivoting:
            barred = state.barred & (state.entering < 0)
            return check(replace(state, multipliers=goal, barred=barred), coordinates, shift)

        state = lax.switch(
            jnp.where(blocked, 0, jnp.where(stuck, 1, 2)),
            [lambda s: retreat(s, direction, ratios), lambda s: set_aside(s, descends), accept],
            state,
        )
        # The caller's guess at the entering constraint is no evidence against it.
        return replace(state, barred=state.barred & (state.pivots > 0), pivots=state.pivots + 1)

    entering = jnp.asarray(entering, jnp.int32)
    usable = (entering >= 0) & ~warm.factors.member[entering] & (offsets[entering] < jnp.inf)
    cap = PIVOTS_PER_CONSTRAINT * (offsets.size + 1)
    state = lax.while_loop(
        lambda state: (state.outcome == _RUNNING) & (state.pivots < cap),
        pivot,
        _Pivoting(
            factors=warm.factors,
            multipliers=warm.multipliers,
            point=jnp.zeros_like(normals[0]),
            ray=jnp.zeros_like(offsets),
            entering=jnp.where(usable, entering, -1),
            barred=jnp.zeros_like(warm.factors.member),
            pivots=jnp.int32(0),
            outcome=jnp.int32(_RUNNING),
        ),
    )
    return _finish(state, normals, lengths, height)


def _finish(state: _Pivoting, normals: Array, lengths: Array, height: Array | None) -> Result:
    """Refine the multipliers against the real normals: certificates rest on their cancelling."""
    factors, empty, solved = state.factors, state.outcome == _EMPTY, state.outcome != _RUNNING
    pull = state.point
    if height is not None:
        pull = jnp.where(_only(pull.size - 1, pull), height, pull)
    residual = factors.basis @ (state.multipliers @ normals + pull)
    residual = jnp.where(state.outcome == _SOLVED, residual, 0)
    refined = jnp.maximum(state.multipliers - residual @ factors.inverse, 0)
    # Refinement restores full accuracy only while the factors keep half of their digits.
    worn = residual @ residual > jnp.finfo(normals.dtype).eps * (refined @ lengths) ** 2
    return Result(
        point=state.point,
        multipliers=jnp.where(empty, state.ray, refined),
        feasible=~empty,
        solved=solved,
        pivots=state.pivots,
        warm=Warm(factors, jnp.where(factors.member, state.multipliers, 0), worn | ~solved),
    )


def _dependent(parts: qr.Split, index: Array, lengths: Array) -> Array:
    mass = lengths[index] + jnp.abs(parts.coefficients) @ lengths
    return ~(jnp.linalg.norm(parts.remainder) > ROUNDINGS * jnp.finfo(lengths.dtype).eps * mass)


def _first(scores: Array) -> Array:
    """The first index of the highest score."""
    return lax.argmax(scores, 0, jnp.int32)


def _only(index: Array | int, like: Array) -> Array:
    return jnp.arange(like.size, dtype=jnp.int32) == index
