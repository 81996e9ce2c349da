"""From the end of a round to a point that is on its kinks, and exactly so where that can be."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._jax.pytrees import loop, when
from plbl._methods.active import rounds
from plbl._methods.active.model import Model
from plbl._methods.active.pivots import Pivoting, Problem
from plbl._methods.active.working import Working

# A held row is kept this many roundings to its cheaper side, where the other side is dear.
MARGIN_ROUNDINGS = 2
# No variable is set to a value further than this many roundings of the point from its own.
SNAP_ROUNDINGS = 64
# A point that missed a held row by so many roundings is refined again, up to the second's times.
ROUGH_ROUNDINGS, REFINEMENTS = 64, 3
# A row's gap is only updated, so it is measured afresh if it is within this factor of a snap.
GAP_DOUBT = 64


def land(
    model: Model, problem: Problem, state: Pivoting, point: Array, extent: Array, affordable: Array
) -> Array:
    """Refine `point`, which has the rounding of a point of this `extent`.

    A row whose rounding would cost more than is `affordable` is kept to its cheaper side.
    """
    working, offsets = state.working, model.offsets[state.working.rows]
    terms = problem.eps * (abs(working.normals).at(jnp.abs(point)) + jnp.abs(offsets))
    up, down = problem.hi[working.rows] - working.prices, working.prices - problem.lo[working.rows]
    dear = (jnp.abs(up - down) * terms > affordable) & (
        jnp.maximum(up, down) > 4 * jnp.minimum(up, down)
    )
    aims = jnp.where(dear & (up < jnp.inf), MARGIN_ROUNDINGS * jnp.sign(down - up) * terms, 0)

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, left = carry
        misses = jnp.where(working.held, aims - working.normals.at(point) - offsets, 0)
        rough = (jnp.abs(misses) > ROUGH_ROUNDINGS * terms).any()
        return point + working.move(misses, problem.units), jnp.where(rough, left - 1, 0)

    point = loop(lambda carry: carry[1] > 0, refine, (point, jnp.int32(REFINEMENTS)), trips=1)[0]

    reach = problem.eps * problem.units * extent
    # A variable is as uncertain as the rows that place it, and no more than the whole point is.
    sizes = jnp.abs(point) + jnp.abs(state.move)
    terms = jnp.where(working.held, abs(working.normals).at(sizes) + jnp.abs(offsets), 0)
    blur = problem.eps * (working.doubt(terms, problem.units) + sizes)
    point, fixed = _onto_single_kinks(
        model, problem, state, point, rounds.TIED_ROUNDINGS * jnp.minimum(blur, reach)
    )
    return _substituted(
        working, offsets, point, fixed | (problem.units == 0), SNAP_ROUNDINGS * reach
    )


def _onto_single_kinks(
    model: Model, problem: Problem, state: Pivoting, point: Array, blur: Array
) -> tuple[Array, Array]:
    """Set each variable that is within `blur` of a kink of its own that is not held."""
    loose = model.single & (state.sides != 0) & (problem.hi > problem.lo)

    def snap(_: tuple[Array, Array]) -> tuple[Array, Array]:
        distances = jnp.abs(problem.normals.at(point) + model.offsets) / problem.lengths
        distance, places = _nearest_single(model, jnp.where(loose, distances, jnp.inf))
        near = distance * problem.units <= blur
        return jnp.where(near, _unsigned(places), point), near

    farthest = (blur / problem.units).max(where=problem.units > 0, initial=0)
    close = loose & (state.gaps <= problem.lengths * farthest * GAP_DOUBT)
    return when(close.any(), snap, (point, jnp.zeros(point.size, bool)))


def _nearest_single(model: Model, distances: Array) -> tuple[Array, Array]:
    """For each variable, the least of these `distances` among its rows, and that row's kink."""

    def nearer(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    normals, never = model.normals, distances.dtype.type(np.inf)
    (joint, layers), offsets = normals.parts(distances), normals.parts(model.offsets)
    found = (jnp.full(len(normals.joint), never),) * 2
    if joint.size:
        apart = jnp.where(normals.joint != 0, joint[None], never)
        found = lax.reduce((apart, -offsets[0][None] / normals.joint), (never, never), nearer, (1,))
    for apart, places in zip(layers, -offsets[1] / normals.axial, strict=True):
        spare = 0, len(normals.joint) - apart.size
        found = nearer(
            (jnp.pad(apart, spare, constant_values=never), jnp.pad(places, spare)), found
        )
    return found  # type: ignore[return-value]


def _substituted(
    working: Working, offsets: Array, point: Array, fixed: Array, most: Array
) -> Array:
    """Solve each held row that has one variable left for it, until there is none.

    That gives zeros, and equal neighbours along a chain of differences. A chain that hangs on no
    fixed variable takes the value of one of its own.
    """
    held, dtype = working.normals, point.dtype
    offsets, own = held.parts(offsets)
    if own.size:
        place, found = held.to_all(-(own / held.axial)[0]), held.to_all(held.axial[0] != 0)
        point = jnp.where(found & (jnp.abs(place - point) <= most), _unsigned(place), point)
        fixed |= found
    if not offsets.size:
        return point
    normals = held.joint.T
    present, slots = (normals != 0).astype(dtype), jnp.arange(1, offsets.size + 1, dtype=dtype)

    def left(fixed: Array) -> Array:
        return present @ (~fixed).astype(dtype)

    pairs = left(jnp.zeros_like(fixed)) == 2

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, fixed, counts = carry
        free = (~fixed).astype(dtype)
        places = -(offsets + normals @ jnp.where(fixed, point, 0)) / (normals @ free)
        # One row for each variable, so that its value is no rounded mean.
        slot = (present * jnp.where(counts == 1, slots, 0)[:, None]).max(axis=0)
        solved, place = (slot > 0) & ~fixed, places[jnp.maximum(slot.astype(jnp.int32) - 1, 0)]
        point = jnp.where(solved & (jnp.abs(place - point) <= most), _unsigned(place), point)
        linked = ((pairs & (counts == 2)).astype(dtype) @ present) * free
        anchor = (
            np.arange(point.size, dtype="int32") == linked.argmax().astype(jnp.int32)
        ) & ~solved.any()
        fixed |= solved | anchor
        return point, fixed, left(fixed)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return ((carry[2] == 1) | (pairs & (carry[2] == 2))).any()

    return loop(goes_on, solve, (point, fixed, left(fixed)), trips=1)[0]


def _unsigned(numbers: Array) -> Array:
    """With no minus before a zero."""
    return jnp.where(numbers == 0, 0, numbers)
