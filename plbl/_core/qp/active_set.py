"""A dual active-set method for `min |z|^2 / 2` subject to `normals @ z <= offsets`.

The multipliers stay non-negative throughout, so a solve that is cut short still gives a true
bound by weak duality. An infinite offset switches its constraint off.

For a proximal step the first constraints are cuts, which need only stay below their level, and
the objective gains `step_size` times the sum of the `levels`.
"""

from dataclasses import replace
from functools import partial
from math import isqrt

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from plbl._core.qp import factors as qr
from plbl._core.qp import levels
from plbl._core.qp.levels import Leader, Leaders
from plbl._core.stack import Stack
from plbl._jax.kernel import VECTOR_BYTES
from plbl._jax.pytrees import assign, first, loop, only, pytree, static, take, when

# A quantity is taken for zero when it is within this many roundings of the terms that made it.
ROUNDINGS = 4
# A cold solve takes one or two pivots per active constraint; many more than that is a cycle.
PIVOTS_PER_CONSTRAINT = 6
# A step on fewer of the cuts is still a good step, and the next solve goes on from it. So cuts stop
# entering after the work of this many pivots on a full working set, of at least `SMALL` members.
EFFORT, SMALL = 4, 128

_RUNNING, _SOLVED, _EMPTY = 0, 1, 2


@pytree
class Problem:
    normals: Stack
    lengths: Array  # theirs
    offsets: Array
    cuts: int = static(default=0)  # how many of the constraints are cuts
    step_size: Array | float = 0.0
    groups: Array | None = None  # the level of each cut, from zero to `cuts`, if there are several
    rest: Array | None = None  # the slope of a further level, which has only one cut

    @classmethod
    def projection(cls, normals: Array, offsets: Array) -> "Problem":
        return cls(Stack.of(normals), jnp.linalg.norm(normals.T, axis=0), offsets)

    @property
    def eps(self) -> float:
        return ROUNDINGS * float(jnp.finfo(self.offsets.dtype).eps)

    def plus_rest(self, force: Array | float) -> Array | float:
        return force if self.rest is None else force + self.step_size * self.rest

    @property
    def usable(self) -> Array:
        return self.offsets < jnp.inf

    @property
    def finite_offsets(self) -> Array:
        return jnp.where(self.usable, self.offsets, 0)


@pytree
class Warm:
    """What one solve hands to the next: the working set, factorised, and its multipliers."""

    factors: qr.Factors
    multipliers: Array
    stale: Array  # rounding has worn the factors, or their normals have changed


@pytree
class Result:
    point: Array
    level: Array  # of the cuts there
    multipliers: Array  # where the set is empty, Farkas's proof of that
    feasible: Array  # false where the set is proved empty
    solved: Array  # false where the pivots ran out
    pivots: Array
    warm: Warm


@pytree
class _Pivoting:
    factors: qr.Factors
    multipliers: Array
    waiting: Array  # members of a stale working set that are yet to be factorised again
    point: Array
    level: Array
    ray: Array
    singular: Array  # the entering constraint depends on the members, by `ray`
    entering: Array  # the constraint on its way in, or -1
    barred: Array  # constraints that only rounding violates, until the working set changes
    pivots: Array
    outcome: Array


def usual_pivots(dimension: int) -> int:
    """Most warm solves take no more than this."""
    return 2 + isqrt(dimension)


def cold(constraints: int, dimension: int, dtype: DTypeLike) -> Warm:
    factors = qr.empty(constraints, dimension, dtype, VECTOR_BYTES // jnp.dtype(dtype).itemsize)
    return Warm(factors, jnp.zeros(constraints, dtype), jnp.array(False))


def release(warm: Warm, index: Array, cuts: int = 0) -> Warm:
    """Forget constraint `index`, so that its normal may be replaced."""
    index = jnp.asarray(index, jnp.int32)
    return Warm(_drop(warm.factors, index, cuts), assign(warm.multipliers, index, 0), warm.stale)


def _drop(factors: qr.Factors, index: Array, cuts: int, groups: Array | None = None) -> qr.Factors:
    """A cut that is its level's only member has no part in the factors, but for rounding."""
    leaves, company = (index >= 0) & take(factors.member, index), factors.member[:cuts]
    if groups is not None:
        company &= groups == take(groups, index)
    alone = (index < cuts) & (company.sum(dtype=jnp.int32) == 1)
    factors = when(leaves & ~alone, lambda f: qr.drop(f, index), factors)
    return when(leaves & alone, lambda f: qr.erase(f, index), factors) if cuts else factors


def solve(problem: Problem, warm: Warm, entering: Array | int = -1) -> Result:
    """Solve from the working set of `warm`, trying constraint `entering` first.

    The working set or `entering` must hold a cut of each level.
    """
    usable, member = problem.usable, warm.factors.member
    stale = warm.stale | (member & ~usable).any()
    entering = jnp.asarray(entering, jnp.int32)
    guessed = (entering >= 0) & ~take(member, entering) & take(usable, entering)
    multipliers = jnp.where(member & usable, warm.multipliers, 0)
    if problem.cuts:
        total = levels.sums(problem.groups, multipliers[: problem.cuts])
        if total.ndim:
            total = jnp.pad(total, (0, usable.size - total.size), constant_values=total.max())
        multipliers *= jnp.where(total > 0, problem.step_size / total, 0)
    start = _Pivoting(
        factors=when(stale, qr.cleared, warm.factors),
        multipliers=multipliers,
        waiting=stale & member & usable,
        point=jnp.zeros(problem.normals.length, multipliers.dtype),
        level=jnp.zeros((), multipliers.dtype),
        ray=jnp.zeros_like(multipliers),
        singular=jnp.array(False),
        entering=jnp.where(guessed, entering, -1),
        barred=jnp.zeros_like(usable),
        pivots=jnp.int32(0),
        outcome=jnp.int32(_RUNNING),
    )
    cap = PIVOTS_PER_CONSTRAINT * (usable.size + 1)
    state = loop(
        lambda state: (state.outcome == _RUNNING) & (state.pivots < cap),
        lambda state: _pivot(problem, state),
        start,
        trips=usual_pivots(problem.normals.length),
    )
    return _finish(problem, state)


def _pivot(problem: Problem, state: _Pivoting) -> _Pivoting:
    """Add a constraint, move towards the working set's minimiser, and drop what blocks the way.

    The members of a stale working set come first, and nothing moves until they are all back.
    """
    restoring = state.waiting.any()
    index = jnp.where(restoring, first(state.waiting), state.entering)
    state = _enter(problem, state, index, restoring)
    factors = state.factors
    ready = ~(state.waiting.any() | (restoring & (state.entering >= 0)))

    # The factors stay out of the loops that do not change them, or XLA would copy them.
    start = replace(state, factors=None), jnp.int32(-1)  # type: ignore[arg-type]
    rest, leaving = when(ready, lambda carry: _advance(problem, factors, carry[0]), start)
    return replace(rest, factors=_drop(factors, leaving, problem.cuts, problem.groups))


def _enter(problem: Problem, state: _Pivoting, index: Array, restoring: Array) -> _Pivoting:
    """Add constraint `index`, unless that is negative. A dependent one stays out."""
    factors, is_cut = state.factors, index < problem.cuts

    def split(carry: tuple[_Pivoting, Array, Array]) -> tuple[_Pivoting, Array, Array]:
        rest = carry[0]
        leader = levels.leaders(problem.cuts, problem.groups, factors.member, rest.multipliers)
        own = leader.of(index)
        normal = problem.normals.at(index) - jnp.where(is_cut, own.normal(problem.normals), 0)
        parts = qr.split(factors, normal)
        coefficients = leader.balance(parts.coefficients, index)
        leads = is_cut & ~own.present
        mass = take(problem.lengths, index) + jnp.abs(coefficients) @ problem.lengths
        independent = leads | (jnp.linalg.norm(parts.remainder) > problem.eps * mass)
        multiplier = jnp.where(restoring & ~independent, 0, take(rest.multipliers, index))
        rest = replace(
            rest,
            multipliers=assign(rest.multipliers, index, multiplier),
            waiting=assign(rest.waiting, index, False),
            ray=-coefficients,
            singular=~independent & ~restoring,
        )
        return rest, parts.remainder, jnp.stack([independent, independent & ~leads])

    start = replace(state, factors=None), state.point, jnp.zeros(2, bool)  # type: ignore[arg-type]
    rest, remainder, (joins, spans) = when(index >= 0, split, start)
    factors = when(spans, lambda f: qr.add(f, index, qr.Split(-rest.ray, remainder)), factors)
    member = factors.member | (joins & only(index, factors.member))
    return replace(rest, factors=replace(factors, member=member))


def _advance(problem: Problem, factors: qr.Factors, state: _Pivoting) -> tuple[_Pivoting, Array]:
    """Move the multipliers. Also returns the constraint that blocks them, or -1."""
    offsets = problem.finite_offsets
    leader = levels.leaders(problem.cuts, problem.groups, factors.member, state.multipliers)
    state = when(state.singular, partial(_follow_ray, problem, factors, leader), state)
    coordinates = factors.meeting(offsets - leader.spread(offsets))
    pull = problem.plus_rest(problem.step_size * leader.normal(problem.normals))
    if problem.cuts:
        coordinates += factors.coordinates(jnp.asarray(pull))
    goal = leader.complete(-factors.coefficients(coordinates), problem.step_size)
    blocked = state.singular | (jnp.min(goal) < 0)

    def check(state: _Pivoting) -> _Pivoting:
        point = factors.vector(coordinates) - pull
        return _check(problem, factors, leader, replace(state, multipliers=goal), point)

    def retreat(carry: tuple[_Pivoting, Array]) -> tuple[_Pivoting, Array]:
        state = carry[0]
        direction = jnp.where(state.singular, state.ray, goal - state.multipliers)
        return _retreat(state, direction, jnp.where(state.singular, state.ray, goal) < 0)

    state = when(~blocked & (state.outcome == _RUNNING), check, state)
    state, leaving = when(blocked, retreat, (state, jnp.int32(-1)))
    return replace(state, singular=jnp.array(False), pivots=state.pivots + 1), leaving


def _follow_ray(
    problem: Problem, factors: qr.Factors, leader: Leader | Leaders, state: _Pivoting
) -> _Pivoting:
    """A dependent constraint gives a ray of multipliers along which the point does not move.

    If a member blocks the ray, the two will change places. If none does, the ray proves the set
    empty. If the ray does not raise the dual, the constraint was violated by rounding alone.
    """
    lengths, ray = problem.lengths, assign(state.ray, state.entering, 1)
    ray -= factors.coefficients(factors.coordinates(problem.normals.combine(ray)))
    negligible = (ray < 0) & (-ray * lengths < problem.eps * (jnp.abs(ray) @ lengths))
    if problem.cuts:  # a cut's coefficient counts even if its normal is zero
        ray, is_cut = leader.complete(ray, 0), levels.is_cut(problem.cuts, ray)
        negligible &= ~is_cut | (-ray < problem.eps * jnp.abs(ray[: problem.cuts]).sum())
    ray = jnp.where(negligible & (ray < 0), 0, ray)
    costs = ray * problem.finite_offsets
    rises = jnp.sum(costs + problem.eps * jnp.abs(costs)) < 0
    swaps = rises & (jnp.min(ray) < 0)
    return replace(
        state,
        ray=ray,
        singular=swaps,
        multipliers=jnp.where(swaps | factors.member, state.multipliers, 0),
        entering=jnp.where(swaps, state.entering, -1),
        barred=assign(state.barred, state.entering, ~swaps & (state.pivots > 0)),
        outcome=jnp.where(rises & ~swaps, _EMPTY, state.outcome),
    )


def _retreat(state: _Pivoting, direction: Array, blocks: Array) -> tuple[_Pivoting, Array]:
    """Move the multipliers until one of `blocks` reaches zero, and say which."""
    steps = jnp.where(blocks, state.multipliers / direction, -jnp.inf)
    leaving = first(steps)
    moved = jnp.maximum(state.multipliers - take(steps, leaving) * direction, 0)
    # A constraint that leaves as it enters would be chosen again for ever. The caller's guess at
    # the first pivot is no evidence of that.
    futile = (leaving == state.entering) & (state.pivots > 0)
    state = replace(
        state,
        multipliers=assign(moved, leaving, 0),
        barred=assign(state.barred & futile, leaving, futile),
        entering=jnp.where(state.singular, state.entering, -1),
    )
    return state, leaving


def _check(
    problem: Problem, factors: qr.Factors, leader: Leader | Leaders, state: _Pivoting, point: Array
) -> _Pivoting:
    """Refine the working set's minimiser once, and choose the most violated constraint."""
    offsets, lengths = problem.finite_offsets, problem.lengths
    misses = offsets - problem.normals.dot(point, factors.member)
    point += factors.vector(factors.meeting(misses - leader.spread(misses)))
    excess = problem.normals.dot(point, problem.usable) - problem.offsets
    above = excess - leader.spread(excess)
    noise = jnp.abs(offsets) + lengths * jnp.linalg.norm(point)
    allowed = problem.eps * (noise + leader.spread(noise))
    barred = state.barred & (state.entering < 0)
    violated = (above > allowed) & ~factors.member & ~barred
    if problem.cuts and problem.groups is None:
        work = state.pivots * factors.member.sum(dtype=jnp.int32)
        violated &= ~levels.is_cut(problem.cuts, excess) | (work < EFFORT * max(point.size, SMALL))
    distances = jnp.where(violated, above / (lengths + leader.spread(lengths)), -1)
    worst = first(distances)
    done = take(distances, worst) < 0
    return replace(
        state,
        point=point,
        level=leader.level(excess) if problem.cuts else state.level,
        barred=barred,
        entering=jnp.where(done, -1, worst),
        outcome=jnp.where(done, _SOLVED, state.outcome),
    )


def _finish(problem: Problem, state: _Pivoting) -> Result:
    """Refine the multipliers against the real normals: certificates rest on their cancelling."""
    factors, empty, solved = state.factors, state.outcome == _EMPTY, state.outcome != _RUNNING
    force = problem.plus_rest(problem.normals.combine(state.multipliers))
    residual = factors.coordinates(force + state.point)
    residual = jnp.where(state.outcome == _SOLVED, residual, 0)
    refined = jnp.maximum(state.multipliers - factors.coefficients(residual), 0)
    # Refinement restores full accuracy only while the factors keep half of their digits.
    worn = ~(residual @ residual <= problem.eps * (refined @ problem.lengths) ** 2)
    return Result(
        point=state.point,
        level=state.level,
        multipliers=jnp.where(empty, state.ray, refined),
        feasible=~empty,
        solved=solved,
        pivots=state.pivots,
        warm=Warm(factors, state.multipliers, worn | ~solved),
    )
