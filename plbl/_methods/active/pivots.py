"""Pivots for `min g @ d + d @ H @ d / 2 + Σ max(lo_i u_i, hi_i u_i)`, with `u` affine in `d`.

A pivot moves along the held kinks to the best point on a line, and holds the kink that it ends on.
Where no such move is left, a kink whose multiplier is outside `[lo, hi]` is let go. A row with an
infinite `hi` is a *wall*, which is never crossed.

Ties need no rule of their own. Each row keeps its distance from its kink, and that is never zero.
So every pivot descends, on a problem whose offsets differ from the given ones by their rounding.
"""

import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS
from plbl._core.feasible.nudge import generic
from plbl._core.qp import factors as qr
from plbl._jax.pytrees import assign, first, loop, only, pytree, take, when
from plbl._methods.active import search
from plbl._methods.active.model import Model
from plbl._methods.active.working import Working
from plbl._program.kinks import Hessian, Normals

# A row moves along a direction if their cosine is above this power of the machine epsilon. A slope
# that never ends must be as clear of the rounding.
CLEAR_EXPONENT = 0.75
# A slope with no curvature in sight is followed to its end only if even the curvature that rounding
# hides would let it fall by this many times the objective's size. A sum of squares never could.
BOTTOMLESS = 16.0
# A direction is made conjugate to the known ones in at most so many passes, the last only a check.
MOST_SWEEPS = 4
# A direction with no curvature is found to this power of the machine epsilon.
FLAT_EXPONENT = 0.85


class End(enum.IntEnum):
    NOT_YET = 0
    OPTIMAL = 1
    RAY = 2  # the problem falls without end along `direction`
    RECALLED = 3  # likely rows, as of an earlier solve, are held, and the point is yet to meet them


# The rows that wait to be held go by these ranks: at its kink, or only recalled.
TIED, RECALLED = 2, 1


@pytree
class Bending(Hessian):
    """A Hessian, with what its rounding follows from."""

    sizes: Hessian  # the absolute values of its factors
    blur: Array  # the error in `middle @ root @ d` for a `d` of length one, in roundings
    least: Array  # and that in the curvature of a `d` which has none, in their squares

    @classmethod
    def of(cls, root: Normals, middle: Array, units: Array) -> "Bending":
        sizes = Hessian(abs(root), jnp.abs(middle))
        widths = sizes.root.at(units)
        blur = sizes.bent(widths)
        return cls(root, middle, sizes, blur, widths @ blur)

    def hidden(self, image: Array, length: Array) -> Array:
        """The rounding in the curvature of a direction with this `image`, and this `length`."""
        error = jnp.finfo(length.dtype).eps ** FLAT_EXPONENT * length
        return error * (jnp.abs(image) @ self.blur + error * self.least)

    def conjugated(
        self, known: Array, direction: Array, wanted: Array | bool = True
    ) -> tuple[Array, Array, Array]:
        """What is left of `direction` beside the `known` ones; its image; and its curvature.

        As in Gram and Schmidt's process, a pass that cancels many digits is followed by another.
        """

        def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            new, shares, _, _, left = carry
            new -= shares @ known
            image = self.root.at(new)
            bent = self.bent(image)
            shares, curvature = known @ self.root.sum(bent), image @ bent
            done = shares @ shares <= jnp.finfo(new.dtype).eps * jnp.abs(curvature)
            return new, shares, image, curvature, jnp.where(done, 0, left - 1)

        zero = jnp.zeros((), direction.dtype)
        start: tuple[Array, ...] = (
            direction,
            jnp.zeros(len(known), zero.dtype),
            jnp.zeros_like(self.blur),
            zero,
            jnp.where(wanted, jnp.int32(MOST_SWEEPS), 0),
        )
        new, _, image, curvature, _ = loop(lambda carry: carry[-1] > 0, sweep, start, trips=2)
        return new, image, curvature


@pytree
class Problem:
    normals: Normals
    sizes: Normals  # their absolute values
    lo: Array
    hi: Array
    units: Array  # of the variables; zero for one that is not to move
    lengths: Array  # of the normals, in those units
    gradient: Array
    mass: Array  # the sizes of the terms that it is a sum of
    hessian: Bending | None
    size: Array  # of the objective
    tolerance: Array
    known: Array | None = None  # conjugate directions of an earlier solve

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.lo.dtype).eps)

    @property
    def noise(self) -> float:
        """The share of a sum's terms that it cannot be told from."""
        return ROUNDINGS * self.eps

    def slopes(self, sides: Array) -> Array:
        return jnp.where(sides > 0, self.hi, jnp.where(sides < 0, self.lo, 0))

    def force(self, image: Array, sides: Array) -> Array:
        """The gradient of all but the held rows."""
        force = self.gradient + self.normals.sum(self.slopes(sides))
        if self.hessian is None:
            return force
        return force + self.hessian.force(image)


@pytree
class Pivoting:
    working: Working
    move: Array
    image: Array  # of that under the Hessian's root, summed step by step to keep its digits
    sides: Array  # the sign of each row, and zero for one that is held
    gaps: Array  # how far each is from its kink
    force: Array
    mass: Array
    direction: Array  # the last
    bend: Array  # how fast the slope rose along it
    waiting: Array  # the ranks of the rows that are to be held before anything moves
    restoring: Array  # how many of those may still be tried
    begun: Array  # a round of this solve has got past them
    settled: Array  # no move along the held kinks is left
    pivots: Array
    end: Array

    @property
    def residual(self) -> Array:
        return self.force + self.working.normals.sum(self.working.prices)

    @property
    def whole_mass(self) -> Array:
        return self.mass + abs(self.working.normals).sum(jnp.abs(self.working.prices))


def least_gaps(like: Array, sizes: Array | float) -> Array:
    """Distances that stand for zero: a rounding of `sizes`, with no pattern among them."""
    limits = jnp.finfo(like.dtype)
    return jnp.asarray(abs(generic(like.size, 0)), like.dtype) * (
        limits.eps * sizes + limits.tiny**0.6
    )


def run(problem: Problem, start: Pivoting, until: Array) -> Pivoting:
    """Go on to the end, or `until` so many pivots are made.

    A turn that is no pivot tries a waiting row, lets one go, or adds a conjugate direction. None of
    these can be repeated without end.
    """

    def turn(state: Pivoting) -> Pivoting:
        restoring = state.restoring > 0
        state, row = when(~restoring, lambda c: _pivot(problem, c[0]), (state, jnp.int32(-1)))
        state, row = when(restoring, lambda c: _next_waiting(c[0]), (state, row))
        return when(row >= 0, lambda state: hold(problem, state, row, restoring), state)

    def goes_on(state: Pivoting) -> Array:
        return ((state.end == End.NOT_YET.value) & (state.pivots < until)) | (state.restoring > 0)

    return loop(goes_on, turn, start, trips=2 * start.move.size)


def _next_waiting(state: Pivoting) -> tuple[Pivoting, Array]:
    rank = state.waiting.max()
    row = search.last_of(state.waiting == rank)
    found = (rank > 0) & (state.working.rank < state.move.size)
    state = replace(
        state,
        waiting=jnp.where(only(row, state.waiting), 0, state.waiting),
        restoring=jnp.where(found, state.restoring - 1, 0),
        end=jnp.where(found & (rank == RECALLED), End.RECALLED.value, state.end),
    )
    return state, jnp.where(found, row, -1)


def hold(problem: Problem, state: Pivoting, row: Array, restoring: Array) -> Pivoting:
    """A row that no step has run into is held only if it leaves the factors well conditioned."""
    (normal, variable), side = problem.normals.row(row), take(state.sides, row)
    share = jnp.where(restoring, problem.eps**0.5, problem.noise).astype(normal.dtype)
    working, joins = state.working.hold(
        row, normal, variable, problem.units, share * take(problem.lengths, row)
    )
    slope = jnp.where(joins, jnp.where(side > 0, take(problem.hi, row), take(problem.lo, row)), 0)
    return replace(
        state,
        working=working,
        sides=assign(state.sides, row, jnp.where(joins, 0, side)),
        force=state.force - slope * normal,
        settled=_is_complete(problem, working) & (working.conjugate is None),
    )


def _is_complete(problem: Problem, working: Working) -> Array:
    return working.rank >= (problem.units > 0).sum(dtype=jnp.int32)


def _pivot(problem: Problem, state: Pivoting) -> tuple[Pivoting, Array]:
    """Also returns the row that the move has ended on, or -1."""
    if problem.known is not None:
        state = when(~state.begun, lambda state: _with_known(problem, state), state)
    state = replace(state, working=state.working.balanced(state.force, problem.units))
    mass = state.whole_mass
    slot, side = _price(problem, state.working, mass)
    releasing = state.settled & (side != 0)
    state = when(releasing, lambda state: release(problem, state, slot, side), state)

    working, direction, curvature = _direction(problem, state.working, state.residual, mass)
    need, doubt = -state.residual @ direction, mass @ jnp.abs(direction)
    moves = need > problem.noise * doubt
    # A slope within the rounding can still lead far down where the curvature is tiny. So a round
    # that may end in a proof finds the curvature in every direction.
    learning = working.rank > state.working.rank
    if problem.hessian is not None:
        learning &= state.image @ problem.hessian.bent(state.image) <= 2 * problem.tolerance
    optimal = state.settled & ~(releasing | moves | learning)
    state = replace(
        state,
        working=working,
        direction=direction,
        settled=~moves & ~learning,
        end=jnp.where(optimal, End.OPTIMAL.value, state.end),
    )
    start = state, jnp.int32(-1)
    return when(moves, lambda c: move(problem, c[0], need, doubt, curvature, side == 0), start)


def _with_known(problem: Problem, state: Pivoting) -> Pivoting:
    """Take up an earlier solve's directions, if a generic mixture shows them conjugate still."""
    known, hessian, working = problem.known, problem.hessian, state.working
    assert known is not None and hessian is not None
    spanning = jnp.abs(known) @ jnp.ones_like(state.move) > 0
    mixture = jnp.where(spanning, jnp.asarray(generic(len(known), 0), known.dtype), 0)
    way, allowed = mixture @ known, problem.eps**0.5
    error = known @ hessian.force(hessian.root.at(way)) - mixture
    reach = problem.noise * way.size * jnp.linalg.norm(scaled(way, problem.units))
    along = jnp.abs(working.normals.at(way)) <= reach * problem.lengths[working.rows]
    sound = (jnp.abs(error) <= allowed).all() & (along | ~working.held).all()
    sound &= (working.factors.free_part(jnp.sign(problem.units) * way) == way).all()
    working = replace(working, conjugate=known, spanning=spanning).unconjugated(~sound)
    return replace(state, working=working, begun=jnp.array(True))


def excesses(problem: Problem, working: Working) -> Array:
    """How far each held row's price is out of its range, per scaled step along its edge."""
    lo, hi, lengths = (each[working.rows] for each in (problem.lo, problem.hi, problem.lengths))
    return jnp.maximum(working.prices - hi, lo - working.prices) * lengths / working.edges(lengths)


def scores(problem: Problem, working: Working, mass: Array) -> tuple[Array, Array]:
    """The `excesses` that are more than rounding, or else zeros; and the side that each is on."""
    above = working.prices - problem.hi[working.rows]
    below = problem.lo[working.rows] - working.prices
    lengths = problem.lengths[working.rows]
    noise = problem.noise * abs(working.normals).at(problem.units**2 * mass) / lengths**2
    clear = working.held & (jnp.maximum(above, below) > noise)
    return jnp.where(clear, excesses(problem, working), 0), jnp.where(above > below, 1, -1)


def _price(problem: Problem, working: Working, mass: Array) -> tuple[Array, Array]:
    """The held row with the steepest edge, and the side to let it go to, which is zero for none."""
    slopes, sides = scores(problem, working, mass)
    slot = first(slopes)
    return slot, jnp.where(take(slopes, slot) > 0, take(sides, slot), 0)


def release(problem: Problem, state: Pivoting, slot: Array, side: Array) -> Pivoting:
    row, normal = take(state.working.rows, slot), state.working.normals.row(slot)[0]
    slope = jnp.where(side > 0, take(problem.hi, row), take(problem.lo, row))
    return replace(
        state,
        working=state.working.release(slot),
        sides=assign(state.sides, row, side),
        force=state.force + slope * normal,
        mass=state.mass + jnp.abs(slope * normal),
    )


def _direction(
    problem: Problem, working: Working, residual: Array, mass: Array
) -> tuple[Working, Array, Array]:
    """A way down along the held kinks, and its curvature, which is zero unless it is positive.

    The projected gradient is made conjugate to the known directions. If it has curvature it joins
    them, and the way is Newton's over them all. Otherwise it is the way itself.
    """
    # The rounding of a steep variable must hide no flat one. Conjugation sees to that as well.
    clear = (jnp.abs(residual) > problem.noise * mass) | (problem.hessian is not None)
    slopes = working.factors.free_part(problem.units * jnp.where(clear, residual, 0))
    largest = jnp.abs(slopes).max()
    left = qr.outside(working.factors, slopes * jnp.where(largest > 0, 1 / largest, 0))
    length = jnp.linalg.norm(left)
    steepest = problem.units * left * jnp.where(length > problem.noise, -1 / length, 0)
    if working.conjugate is None or (hessian := problem.hessian) is None:
        return working, steepest, jnp.zeros_like(length)

    room = ~_is_complete(problem, working)
    new, image, curvature = hessian.conjugated(working.conjugate, steepest, room)
    length = jnp.linalg.norm(scaled(new, problem.units))
    fresh = (length > problem.eps**0.5) & room
    slope = residual @ new
    hidden = hessian.hidden(image, length)
    sloped = jnp.abs(slope) > problem.noise * (mass @ jnp.abs(new))
    endless = jnp.abs(slope) > jnp.sqrt(BOTTOMLESS * hidden) * jnp.sqrt(problem.size)
    straight = fresh & sloped & (curvature <= hidden) & (endless | (curvature < -hidden))
    # A short remainder has the error of the whole, and a flat one would spoil the rest.
    curved = curvature > hessian.hidden(image, jnp.maximum(length, 1))
    joins = fresh & ~straight & (sloped | curved)
    working = working.extended(new / jnp.sqrt(jnp.maximum(curvature, hidden)), joins)
    assert working.conjugate is not None
    rates = working.conjugate @ residual
    largest = jnp.abs(rates).max()
    rates *= jnp.where(largest > 0, -1 / largest, 0)
    direction = jnp.where(straight, -jnp.sign(slope) * new, rates @ working.conjugate)
    return working, direction, jnp.where(straight, 0, rates @ rates)


def live(rows: Problem | Model) -> Array:
    """The rows that have a kink, and a variable to move them."""
    return (rows.hi > rows.lo) & (rows.lengths > 0)


def scaled(move: Array, units: Array) -> Array:
    return jnp.where(units > 0, move / units, 0)


def closing(problem: Problem, sides: Array, direction: Array) -> Array:
    """How fast each row nears its kink, or zero where that is rounding."""
    least = problem.eps**CLEAR_EXPONENT * jnp.linalg.norm(scaled(direction, problem.units))
    rates = -sides * problem.normals.at(direction)
    return jnp.where(jnp.abs(rates) > least * problem.lengths, rates, 0)


def move(
    problem: Problem, state: Pivoting, need: Array, doubt: Array, curvature: Array, priced: Array
) -> tuple[Pivoting, Array]:
    """To the best point along the direction, where the slope is `-need` give or take `doubt`.

    If the rows are `priced` and in range, a slope that turns out to be rounding ends the round.
    """
    clear, length = (
        problem.eps**CLEAR_EXPONENT,
        jnp.linalg.norm(scaled(state.direction, problem.units)),
    )
    rates = closing(problem, state.sides, state.direction)
    nearing = (rates > 0) & (problem.hi > problem.lo)
    times = jnp.where(nearing, state.gaps / rates, jnp.inf)
    weights = jnp.where(nearing, (problem.hi - problem.lo) * rates, 0)
    *ends, total = search.survey(times, weights)
    change = state.image
    if (hessian := problem.hessian) is not None:  # worn conjugate directions would overshoot
        change = hessian.root.at(state.direction)
        bent = hessian.bent(change)
        curvature = jnp.where(curvature > 0, jnp.maximum(curvature, change @ bent), 0)

    # A slope that is left by rounding alone must not carry the point off along a plateau.
    level = (curvature == 0) & (need - total <= clear * doubt)
    need = jnp.where(curvature == 0, need - problem.noise * doubt, need)
    need = jnp.where(level, jnp.minimum(need, (1 - clear) * total), need)
    step = search.step(times, weights, ends, need, curvature, need / (state.bend * length**2))
    ray, still = (step == jnp.inf) & (need > 0), ~(need > 0)
    step = jnp.where(ray | still, 0, step)

    row = search.last_of(times == step)
    met = row >= 0
    sides, gaps = jnp.where(times < step, -state.sides, state.sides), state.gaps - step * rates
    gaps = jnp.maximum(jnp.where(times < step, -gaps, gaps), least_gaps(gaps, state.gaps))
    image = state.image + step * change
    # A bound on what the crossed rows add to the mass saves a pass over all of them.
    added = jnp.where(times < step, (problem.hi - problem.lo) * problem.lengths, 0).sum()
    mass = state.mass + scaled(jnp.full_like(state.move, added), problem.units)
    if hessian is not None:
        mass += hessian.sizes.root.sum(step * jnp.abs(bent))
    force = problem.force(image, sides)
    end = jnp.where(ray, End.RAY.value, jnp.where(still & priced, End.OPTIMAL.value, state.end))
    state = replace(
        state,
        move=state.move + step * state.direction,
        image=image,
        sides=sides,
        gaps=gaps,
        force=force,
        mass=mass,
        bend=jnp.where(step > 0, need / (step * length**2), state.bend),
        settled=still | (~met & _is_complete(problem, state.working)),
        pivots=state.pivots + (met | ~still).astype(jnp.int32),
        end=end,
    )
    return state, row
