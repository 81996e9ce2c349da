"""The piece that a solve ended on, and the linear equations that move its minimiser:

    H d + Nᵀ μ = force,    N d = levels

`N` has the held rows. Along a direction with no curvature, where the minimiser is not unique,
nothing moves.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from plbl._core.feasible.equalities import DEPENDENT_EXPONENT, opposed
from plbl._core.feasible.nudge import generic
from plbl._core.qp import factors as qr
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import assign, first, fold, loop, pytree, static, take, when
from plbl._methods.active import pivots
from plbl._methods.active.working import Working
from plbl._program.kinks import Hessian

# The sine of a generic vector times multiples of this is a new generic vector each time.
SCRAMBLE = 1009.0


@pytree
class Basis:
    working: Working
    ranges: tuple[Array, Array]  # of the held rows' multipliers
    sides: Array
    point: Array  # the answer, as `z`
    units: Array
    hessian: Hessian | None  # with no damping
    joint: int = static(kw_only=True)  # how many of the model's rows are
    optimal: Array  # the answer is the minimiser of its piece, as far as rounding tells

    def completed(self, walls: tuple[Array, Array, Array] | None) -> "Basis":
        """Ready to `solve`. `walls` are those of `model.walls_of`."""
        working, sides, units = self.working, self.sides, self.units
        if walls is not None and walls[0].size:
            working, sides = as_lane(partial(_holding, self.joint))(
                working, sides, self.ranges, units, *walls
            )
        if self.hessian is not None:
            held = replace(working.factors, mixtures=None)  # type: ignore[arg-type]
            working = replace(working, conjugate=as_lane(_conjugate)(held, self.hessian, units))
        return replace(self, working=working, sides=sides)

    def solve(self, force: Array, levels: Array) -> tuple[Array, Array]:
        """`d` and `μ`, refined once."""
        working = self.working
        move, prices = self._roughly(force, levels)
        force -= self._bent(move) + working.normals.sum(prices)
        more = self._roughly(force, levels - working.normals.at(move))
        return move + more[0], prices + more[1]

    def _roughly(self, force: Array, levels: Array) -> tuple[Array, Array]:
        working = replace(self.working, prices=jnp.zeros_like(levels))
        move, conjugate = working.move(levels, self.units), working.conjugate
        if conjugate is not None:
            move += (conjugate @ (force - self._bent(move))) @ conjugate
        return move, working.balanced(self._bent(move) - force, self.units).prices

    def _bent(self, move: Array) -> Array | float:
        if (hessian := self.hessian) is None:
            return 0.0
        return hessian.force(hessian.root.at(move))


def _holding(
    joint: int,
    working: Working,
    sides: Array,
    ranges: tuple[Array, Array],
    units: Array,
    rows: Array,
    walls: Array,
    offsets: Array,
) -> tuple[Working, Array]:
    """An equality binds in every piece, though pivots hold it only where it needs a multiplier.

    One that depends on the held rows takes over from the kink whose multiplier it drives to the
    end of its range first, as in a step of the dual simplex method.
    """
    equal = opposed(walls.T * units[None, :], offsets)
    tiny = jnp.finfo(units.dtype).eps ** DEPENDENT_EXPONENT

    def hold(wall: Array, carry: tuple[Working, Array]) -> tuple[Working, Array]:
        (working, sides), row, normal = carry, take(rows, wall), take(walls, wall, axis=1)
        solved = replace(working, prices=0 * working.prices).balanced(-normal, units)
        rates = solved.balanced(-normal, units).prices
        least = tiny * jnp.linalg.norm(units * normal)
        lengths = jnp.sqrt(working.normals.map(jnp.square).at(units**2))
        # The rounding in a rate grows with the length of its row's edge.
        shares = jnp.abs(rates) * lengths / working.edges(lengths)
        marked = ((working.rows[:, None] == rows[None]) & equal[None]).any(axis=1)
        below, above = (working.prices - end for end in ranges)
        room = jnp.where(below <= -above, below, above)
        yields = working.held & ~marked & (shares > least)
        slot = first(jnp.where(yields, -jnp.abs(room / rates), -jnp.inf))
        swaps = yields.any() & (
            jnp.linalg.norm(qr.outside(working.factors, units * normal)) <= least
        )
        price = jnp.where(swaps, take(room / rates, slot), 0)

        def release(_: tuple[Working, Array]) -> tuple[Working, Array]:
            side = jnp.where(take(below <= -above, slot), -1, 1)
            moved = replace(working, prices=working.prices - price * rates)
            return moved.release(slot), assign(sides, take(working.rows, slot), side)

        working, sides = when(swaps, release, carry)
        variable = jnp.where(row < joint, -1, first(jnp.abs(normal)))
        new, joins = working.hold(row, normal, variable, units, least)
        prices = jnp.where(new.held & ~working.held, price, new.prices)
        return replace(new, prices=prices), assign(sides, row, jnp.where(joins, 0, -1))

    return fold(equal & (sides[rows] != 0), hold, (working, sides))


def _conjugate(held: qr.Factors, hessian: Hessian, units: Array) -> Array:
    """`Working.conjugate`, with all the curvature along the held rows.

    The solve's own span only the directions that its gradients led to. A generic direction has some
    of the curvature that is left, so the first flat one is the last.
    """
    bending = pivots.Bending.of(hessian.root, hessian.middle, units)
    seeds = jnp.asarray(SCRAMBLE * generic(units.size, 0), units.dtype)
    free = (held.free_part(units) > 0).sum(dtype=jnp.int32) - held.member.sum(dtype=jnp.int32)
    slots = min(units.size, hessian.root.count)
    free = jnp.minimum(free, slots)

    def extend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        known, count = carry
        mixture = jnp.sin((count + 1).astype(seeds.dtype) ** 2 * seeds)
        way = qr.outside(held, jnp.where(units > 0, mixture, 0))
        new, image, curvature = bending.conjugated(known, units * way)
        length = jnp.linalg.norm(pivots.scaled(new, units))
        curved = curvature > bending.hidden(image, jnp.maximum(length, jnp.linalg.norm(way)))
        known = assign(known, count, jnp.where(curved, new / jnp.sqrt(curvature), 0))
        return known, jnp.where(curved, count + 1, free)

    start = jnp.zeros((slots, units.size), units.dtype), jnp.int32(0)
    return loop(lambda carry: carry[1] < free, extend, start, trips=slots)[0]
