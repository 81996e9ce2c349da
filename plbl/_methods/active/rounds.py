"""A round: the convex problem about one of the oracle's points, its *centre*.

For a quadratic that is the whole problem, and a second round checks the first on fresh residuals.
Any other smooth part is replaced by its Taylor model, damped as by Levenberg and Marquardt.
"""

import enum
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._jax.pytrees import pytree, select, when
from plbl._methods.active import windows
from plbl._methods.active.model import Model
from plbl._methods.active.oracle import Local
from plbl._methods.active.pivots import (
    RECALLED,
    TIED,
    Bending,
    End,
    Pivoting,
    Problem,
    least_gaps,
    live,
    scaled,
)
from plbl._methods.active.working import Working
from plbl._program.kinks import Normals, laid_out

# A row is at its kink within this many roundings of its terms. A wall is allowed the second.
TIED_ROUNDINGS, WALL_ROUNDINGS = 8, 64
# So many rounds go to reaching the walls, and as many more to the least violation of them.
ATTEMPTS = 2
# Of the rows at their kinks, so many for each variable are tried for the first working set.
TRIED_PER_VARIABLE = 4
# A tilt of the gradient is this power of the machine epsilon, beside the largest slope.
TILT_EXPONENT = 1 / 3


class Aim(enum.IntEnum):
    OBJECTIVE = 0
    FEASIBILITY = 1  # the sum of the distances to the walls that are crossed
    VIOLATION = 2  # the largest violation of a constraint, once they cannot all hold


@pytree
class Round:
    centre: Cut
    local: Local
    point: Array  # the centre, as `z`
    values: Array  # of the rows there
    crossed: Array  # the walls that it is beyond
    aim: Array
    misses: Array  # the rounds that have begun beyond a wall
    damping: Array
    tolerance: Array  # at the centre
    rounding: Array  # of the objective's value at the centre
    tilt: Array | None  # the direction of a test of a local minimiser, or zeros

    def aims_at(self, aim: Aim) -> Array:
        return self.aim == aim.value

    @property
    def tilted(self) -> Array:
        return jnp.array(False) if self.tilt is None else (self.tilt != 0).any()

    def problem(self, model: Model, sizes: Normals) -> Problem:
        smooth, own = self.local.smooth, self.aims_at(Aim.OBJECTIVE)
        spare, wall = (0, self.point.size - smooth.gradient.size), model.hi == jnp.inf
        lo, hi = (model.lo, model.hi) if self.local.slopes is None else self.local.slopes
        barrier = jnp.where(
            self.crossed & self.aims_at(Aim.FEASIBILITY), 1 / model.lengths, jnp.inf
        )
        gradient = jnp.where(own, jnp.pad(smooth.gradient, spare) + model.linear, 0)
        mass = jnp.where(own, jnp.pad(smooth.mass, spare) + jnp.abs(model.linear), 0)
        units = model.units
        if self.centre.relations is not None:  # `v` moves only while it is the aim
            last, aimed = np.arange(units.size) == units.size - 1, self.aims_at(Aim.VIOLATION)
            units, gradient = (
                jnp.where(last & ~aimed, 0, units),
                jnp.where(last & aimed, 1, gradient),
            )
        if self.tilt is not None:
            way = jnp.pad(self.tilt, spare) / jnp.where(units > 0, units, 1)
            steepest = (units * (mass + sizes.sum(jnp.where(wall, 0, jnp.maximum(-lo, hi))))).max()
            share = jnp.finfo(way.dtype).eps ** TILT_EXPONENT * jnp.where(steepest > 0, steepest, 1)
            gradient -= jnp.where(own & (way != 0), share * way / (jnp.abs(way).max() * units), 0)

        hessian = model.hessian
        if hessian is not None:
            middle = (
                hessian.middle
                if smooth.middle is None
                else smooth.middle + self.damping * hessian.middle
            )
            hessian = Bending.of(hessian.root, jnp.where(own, middle, 0), units)
        return Problem(
            normals=model.normals,
            sizes=sizes,
            lo=jnp.where(own, lo, 0),
            hi=jnp.where(wall, barrier, jnp.where(own, hi, 0)),
            units=units,
            lengths=model.lengths,
            gradient=gradient,
            mass=mass,
            hessian=hessian,
            tolerance=self.tolerance,
            size=jnp.abs(smooth.value) + jnp.abs(self.centre.value),
        )


def rounding(model: Model, sizes: Normals, point: Array) -> Array:
    """That of each row's terms at `point`."""
    return jnp.finfo(point.dtype).eps * (sizes.at(jnp.abs(point)) + jnp.abs(model.offsets))


def extent(model: Model, point: Array) -> Array:
    """The size of `point`, in the units. A step leaves its rounding in every entry."""
    return scaled(jnp.abs(point), model.units).max()


def about(model: Model, sizes: Normals, old: Round, ctol: Array | None) -> tuple[Round, Array]:
    """`old` with the residuals and the aim of its new centre. Also returns the rows' rounding."""
    point, centre = old.local.lifted, old.centre
    relaxed = (old.misses >= ATTEMPTS) & (ctol is not None)
    if ctol is not None:
        point = jnp.append(point[:-1], jnp.where(relaxed, centre.violation, 0))
    values, blur = model.normals.at(point) + model.offsets, rounding(model, sizes, point)
    spread = TIED_ROUNDINGS * jnp.finfo(point.dtype).eps * model.lengths * extent(model, point)
    crossed = (model.hi == jnp.inf) & (values > WALL_ROUNDINGS * blur + spread)
    aim = jnp.where(
        crossed.any() & (old.misses < ATTEMPTS), Aim.FEASIBILITY.value, Aim.OBJECTIVE.value
    )
    if ctol is not None:
        aim = jnp.where(relaxed & (centre.violation > ctol), Aim.VIOLATION.value, aim)
    kept = jnp.where(relaxed, ATTEMPTS, 0)
    misses = jnp.where(aim == Aim.OBJECTIVE.value, kept, old.misses + 1).astype(jnp.int32)
    crossed &= model.lengths > 0
    new = replace(
        old, point=point, values=values, crossed=crossed, aim=aim.astype(jnp.int32), misses=misses
    )
    return new, TIED_ROUNDINGS * blur + spread


def begin(
    model: Model,
    problem: Problem,
    now: Round,
    blur: Array,
    last: Pivoting,
    stale: Array,
    first: Array,
) -> tuple[Round, Pivoting]:
    """Go on with the `last` working set if its rows are still at their kinks and it is not `stale`.

    A row at its kink keeps its side too, since among ties the sides are half of the answer.
    """
    values, wall, old = now.values, problem.hi == jnp.inf, last.sides == 0
    tied = ((jnp.abs(values) <= blur) | (wall & (values > 0))) & live(problem)
    still = ~(old & ~tied).any()
    keeps = still & old.any() & ~stale
    sides = jnp.where(tied & ~old, last.sides, jnp.where(values > 0, 1, -1).astype(values.dtype))
    sides = jnp.where(wall | (tied & old), -1, sides)
    wanted = tied & ~keeps & (old | ~(still & old.any()))

    crowded = jnp.array(False)
    if is_sparse(model):
        sought = _crowding(problem, jnp.abs(values), tied) & first & model.convex
        wanted, crowded = wanted | sought, sought.any()

    def afresh(carry: tuple[Working, Array]) -> tuple[Working, Array]:
        rows, distances = nearest_axial(model.normals, jnp.where(wanted, jnp.abs(values), jnp.inf))
        found, (joint, layers) = distances < jnp.inf, model.normals.parts(index)
        chosen = (layers == rows[None]) & found[None]
        entries = jnp.where(chosen, model.normals.axial, 0).sum(axis=0)
        return carry[0].on_axes(rows, entries), laid_out(joint < 0, chosen)

    index = lax.iota(jnp.int32, values.size)
    working, held = select(keeps, last.working, last.working.cleared()), old & keeps
    axial = index >= model.normals.joint.shape[1]
    if model.normals.axial.size:
        working, held = when((wanted & axial).any(), afresh, (working, held))
    sides, move = jnp.where(held, 0, sides), jnp.zeros_like(now.point)
    waiting = jnp.where(last.waiting == RECALLED, jnp.where(tied, 0, last.waiting), 0)
    waiting = jnp.where(wanted & ~axial, TIED, waiting)
    image = jnp.zeros_like(last.image)
    slopes = problem.slopes(sides)
    force, mass = (
        problem.gradient + problem.normals.sum(slopes),
        problem.mass + problem.sizes.sum(jnp.abs(slopes)),
    )
    terms = jnp.abs(slopes) @ jnp.abs(model.offsets) + mass @ jnp.abs(now.point)
    return replace(now, rounding=ROUNDINGS * problem.eps * (problem.size + terms)), Pivoting(
        working=working,
        move=move,
        image=image,
        sides=sides,
        gaps=jnp.maximum(sides * values, least_gaps(values, blur / (TIED_ROUNDINGS * problem.eps))),
        force=force,
        mass=mass,
        direction=move,
        bend=jnp.full_like(last.bend, jnp.inf),
        waiting=waiting,
        restoring=jnp.where((waiting > 0).any(), TRIED_PER_VARIABLE * move.size, 0).astype(
            jnp.int32
        ),
        begun=last.begun,
        settled=jnp.array(False),
        pivots=jnp.int32(0),
        end=jnp.where(crowded, End.RECALLED.value, jnp.int32(End.NOT_YET.value)),
    )


def is_sparse(model: Model) -> bool:
    """Whether the problem is wide, with too few rows and too little curvature to free them all."""
    rank = model.normals.joint.shape[1] + (model.hessian.root.count if model.hessian else 0)
    return windows.sizes_for(model.normals)[1] > 0 and rank < model.normals.width


def _crowding(problem: Problem, distances: Array, tied: Array) -> Array:
    """The axial rows to move onto at once, from a start with more free variables than a window.

    Those furthest from their kinks stay free, and make up for the others in the equalities.
    """
    normals, room = problem.normals, windows.sizes_for(problem.normals)[1]
    distances = jnp.where(live(problem), jnp.where(tied, 0, distances / problem.lengths), jnp.inf)
    rows, least = nearest_axial(normals, distances)
    moved = (least < jnp.inf).at[lax.top_k(least, room // 4)[1]].set(False)
    moved &= (least > 0) & ((least > 0).sum(dtype=jnp.int32) > room)
    return jnp.zeros_like(tied).at[rows].set(moved)


def nearest_axial(normals: Normals, distances: Array) -> tuple[Array, Array]:
    """For each variable, its axial row with the least of these `distances`, and that."""
    layers, start = normals.parts(distances)[1], normals.joint.shape[1]
    rows, least = start + jnp.arange(normals.width, dtype=jnp.int32), layers[0]
    own = rows
    for index in range(1, len(layers)):
        rows = jnp.where(layers[index] < least, own + index * normals.width, rows)
        least = jnp.minimum(least, layers[index])
    return rows, least
