"""Pivots on a large problem, most of which see only a window of it.

Of many rows the window has those nearest to their kinks, and the others count as the lines that
they are on. Its pivots stand if the whole objective has fallen. Of many variables it has the free
ones and the likeliest to be freed, and the others stay where they are held. Between any two windows
comes a pivot on the whole problem, and only such a one ends a round.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from plbl._core.stack import Stack
from plbl._jax.kernel import LARGE_MATRIX, LIBRARY_REDUCTION, VECTOR_WIDTH
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import loop, select, when
from plbl._methods.active import glide, pivots
from plbl._methods.active.pivots import Bending, End, Pivoting, Problem
from plbl._methods.active.working import Working
from plbl._program.kinks import Normals, laid_out

# A window pays if it has at most this share of the rows, or of the variables.
MOST_SHARE = 0.4
# It has at least so many rows for each variable, and so many times the root of the variables.
ROWS_PER_VARIABLE, VARIABLES_PER_ROOT = 4, 6
# A step that crosses more than this share of a window's rows is too long for one.
LONG_STEP = 1 / 16


def sizes_for(normals: Normals) -> tuple[int, int]:
    """The joint rows and the variables in a window. Zero stands for all."""
    (size, count), width = normals.joint.shape, normals.width

    def fitted(wanted: float, whole: int) -> int:
        wanted = int(wanted) // VECTOR_WIDTH * VECTOR_WIDTH
        return wanted if wanted <= MOST_SHARE * whole else 0

    # The cost of choosing a window then matches that of its pivots.
    rows = min(math.sqrt(size * count), (LARGE_MATRIX - 1) / size, LIBRARY_REDUCTION / 2)
    rows = fitted(max(rows, ROWS_PER_VARIABLE * size), count) * (size * count >= LARGE_MATRIX)
    return rows, fitted(VARIABLES_PER_ROOT * math.sqrt(width), width) if normals.axial.size else 0


def pivots_each(normals: Normals) -> int:
    """A window is chosen afresh after so many."""
    rows, variables = sizes_for(normals)
    return variables // 4 or (2 * len(normals.joint) if rows else 1)


def run(problem: Problem, start: Pivoting, until: Array) -> Pivoting:
    """As `pivots.run`."""
    (rows, variables), size = sizes_for(problem.normals), start.move.size
    if not (rows or variables):
        return pivots.run(problem, start, until)

    many = int(LONG_STEP * rows)

    def goes_on(state: Pivoting) -> Array:
        return (state.end == End.NOT_YET.value) & (state.pivots < until)

    def in_window(carry: tuple[Pivoting, Array]) -> tuple[Pivoting, Array]:
        state = carry[0]
        window = _chosen(problem, state, rows, variables)
        last = jnp.minimum(state.pivots + pivots_each(problem.normals), until)
        found = as_lane(pivots.run)(*_restricted(problem, state, window), last)
        new, lower = _extended(problem, state, window, found)
        return select(lower, new, state) if rows else new, lower & (found.end != End.RAY.value)

    def turn(carry: tuple[Pivoting, Array]) -> tuple[Pivoting, Array]:
        old, helped = carry
        whole = jnp.where(helped, jnp.int32(1), (variables or size) // 4 + 1)
        state = pivots.run(problem, old, jnp.minimum(old.pivots + whole, until))
        if rows:
            far = (old.sides * state.sides < 0).sum(dtype=jnp.int32) > many * whole
            gliding = partial(glide.run, problem, until=until, rows=rows, many=many)
            state = when(goes_on(state) & far, gliding, state)
        fits = _free(state.working).sum(dtype=jnp.int32) < variables if variables else True
        return when(goes_on(state) & fits, in_window, (state, jnp.array(False)))

    def unfinished(carry: tuple[Pivoting, Array]) -> Array:
        return goes_on(carry[0]) | (carry[0].restoring > 0)

    return loop(unfinished, turn, (start, jnp.array(True)), trips=1)[0]


@dataclass(frozen=True)
class _Window:
    rows: Array | slice  # of the joint ones
    axes: Array | slice  # of the variables that the layers have
    variables: Array | slice  # those, and the further ones

    @property
    def of_variables(self) -> "_Window":
        return replace(self, rows=slice(None))

    def cut(self, normals: Normals) -> Normals:
        return Normals(normals.joint[:, self.rows][self.variables], normals.axial[:, self.axes])

    def take(self, normals: Normals, vector: Array) -> Array:
        joint, layers = normals.parts(vector)
        return laid_out(joint[self.rows], layers[:, self.axes])

    def put(self, normals: Normals, vector: Array, own: Array) -> Array:
        (joint, layers), new = normals.parts(vector), self.cut(normals).parts(own)
        parts = joint.at[self.rows].set(new[0]), layers.at[:, self.axes].set(new[1]).ravel()
        return jnp.concatenate([*parts, vector[joint.size + layers.size :]])

    def indices(self, normals: Normals) -> Array:
        return self.take(normals, lax.iota(jnp.int32, normals.count))


def _free(working: Working) -> Array:
    return working.normals.axial[0] == 0


def _chosen(problem: Problem, state: Pivoting, rows: int, variables: int) -> _Window:
    def best(scores: Array, always: Array, count: int) -> Array:
        scores = jnp.minimum(scores, float(jnp.finfo(jnp.float32).max)).astype(jnp.float32)
        return lax.top_k(jnp.where(always, jnp.inf, scores), count)[1]

    normals, window = problem.normals, _Window(*[slice(None)] * 3)
    if rows:
        nearness = jnp.where(pivots.live(problem), -jnp.log(state.gaps / problem.lengths), -jnp.inf)
        nearness, held = (normals.parts(each)[0] for each in (nearness, state.sides == 0))
        window = replace(window, rows=best(nearness, held, rows))
    if variables:
        working = state.working.balanced(state.force, problem.units)
        excess = working.normals.parts(pivots.excesses(problem, working))[1][0]
        scaled = excess / jnp.abs(excess).max(where=~_free(working), initial=0)
        axes = best(jnp.where(jnp.isnan(scaled), 0, scaled), _free(working), variables)
        further = jnp.arange(normals.width, state.move.size, dtype=axes.dtype)
        window = replace(window, axes=axes, variables=jnp.append(axes, further))
    return window


def _restricted(problem: Problem, state: Pivoting, window: _Window) -> tuple[Problem, Pivoting]:
    own, rows, part = window.variables, partial(window.take, problem.normals), window.of_variables
    normals, hessian, image = window.cut(problem.normals), problem.hessian, state.image
    if hessian is not None:
        entries = part.indices(hessian.root)
        middle = hessian.middle[entries]
        middle = middle if middle.ndim == 1 else middle[:, entries]
        image = part.take(hessian.root, image)
        hessian = Bending.of(part.cut(hessian.root), middle, problem.units[own])
    small = replace(
        problem,
        normals=normals,
        sizes=abs(normals),
        **{name: rows(getattr(problem, name)) for name in ("lo", "hi", "lengths")},
        units=problem.units[own],
        gradient=state.force[own],
        mass=problem.mass[own],
        hessian=hessian,
        known=None,
    )
    # All that is outside the window adds a constant to the force.
    sides, zeros = rows(state.sides), jnp.zeros_like(small.units)
    inside = replace(small, gradient=zeros).force(image, sides)
    places = jnp.zeros(problem.normals.count, jnp.int32)
    places = window.put(problem.normals, places, lax.iota(jnp.int32, normals.count))
    working = replace(state.working, rows=places[state.working.rows])
    return replace(small, gradient=small.gradient - inside), replace(
        state,
        working=working if isinstance(own, slice) else _narrowed(working, part),
        move=zeros,
        image=image,
        sides=sides,
        gaps=rows(state.gaps),
        force=state.force[own],
        mass=state.mass[own],
        direction=zeros,
        waiting=rows(state.waiting),
    )


def _narrowed(working: Working, window: _Window) -> Working:
    own, factors, slots = window.variables, working.factors, partial(window.take, working.normals)
    assert factors.fixed is not None and not isinstance(own, slice)
    return Working(
        factors=replace(
            factors, directions=Stack.of(factors.basis[:, own]), fixed=factors.fixed[own]
        ),
        normals=window.cut(working.normals),
        rows=slots(working.rows),
        prices=slots(working.prices),
        conjugate=None if working.conjugate is None else working.conjugate[: own.size][:, own],
        spanning=working.spanning[: own.size],
    )


def _widened(problem: Problem, old: Working, window: _Window, new: Working) -> Working:
    """`new.rows` are already the problem's own."""
    own, slots, factors = window.variables, partial(window.put, old.normals), new.factors
    assert old.factors.fixed is not None
    joint = problem.normals.joint[:, new.normals.parts(new.rows)[0]]
    joint = jnp.where(factors.member[None], joint, 0)
    basis = (factors.inverse @ joint.T * problem.units[None]).at[:, own].set(factors.basis)
    fixed, conjugate = old.factors.fixed.at[own].set(factors.fixed), None
    if old.conjugate is not None and new.conjugate is not None:
        conjugate = jnp.zeros_like(old.conjugate).at[: len(new.conjugate), own].set(new.conjugate)
    return Working(
        factors=replace(factors, directions=Stack.of(basis), fixed=fixed),
        normals=Normals(joint, old.normals.axial.at[:, window.axes].set(new.normals.axial)),
        rows=slots(old.rows, new.rows),
        prices=slots(old.prices, new.prices),
        conjugate=conjugate,
        spanning=jnp.pad(new.spanning, (0, old.spanning.size - new.spanning.size)),
    )


def _extended(
    problem: Problem, old: Pivoting, window: _Window, new: Pivoting
) -> tuple[Pivoting, Array]:
    """The state of the whole problem, and whether that is no higher than the `old` one."""
    own, normals, rows = window.variables, problem.normals, partial(window.put, problem.normals)
    step, image = jnp.zeros_like(old.move).at[own].set(new.move), old.image
    mass, bend = problem.mass, jnp.zeros_like(old.bend)
    if (hessian := problem.hessian) is not None:
        change = hessian.root.at(step)
        image, bend = image + change, change @ hessian.bent(change)
        mass += hessian.sizes.root.sum(jnp.abs(hessian.bent(image)))
    gaps = rows(old.gaps - pivots.closing(problem, old.sides, step), new.gaps)
    crossed = (gaps < 0) & (problem.hi > problem.lo)
    sides = rows(jnp.where(crossed, -old.sides, old.sides), new.sides)
    gaps = jnp.maximum(jnp.abs(gaps), pivots.least_gaps(gaps, old.gaps))
    slopes = problem.slopes(sides)
    rise = old.force @ step + bend / 2 + (slopes - problem.slopes(old.sides)) @ (sides * gaps)
    working = replace(new.working, rows=window.indices(normals)[new.working.rows])
    if not isinstance(own, slice):
        working = _widened(problem, old.working, window.of_variables, working)
    return replace(
        old,
        working=working,
        move=old.move + step,
        image=image,
        sides=sides,
        gaps=gaps,
        force=problem.force(image, sides),
        mass=jnp.maximum(old.mass.at[own].set(new.mass), mass + problem.sizes.sum(jnp.abs(slopes))),
        bend=new.bend,
        settled=new.settled & ~crossed.any(),
        pivots=new.pivots,
    ), ~crossed.any() | (rise < 0)
