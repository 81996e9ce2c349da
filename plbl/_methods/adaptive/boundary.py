"""Keeping steps within a shape that has no rows, in any metric.

The QP knows the shape only by the faces that its own steps have run into. A step that leaves the
shape is projected back, and if that costs too much of its promise, the QP is solved again with the
new faces. That takes no oracle call.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Mean, mean_of
from plbl._core.feasible import Domain, faces
from plbl._core.feasible.domain import SLACK_ROUNDINGS
from plbl._core.feasible.shapes import Box, Shape
from plbl._jax.pytrees import assign, first, loop, take, when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import step
from plbl._methods.adaptive.master import Master
from plbl._methods.adaptive.state import AdaptiveState, Boundary
from plbl._methods.base import VERTEX_DIMENSION


def walls(domain: Domain, like: Array) -> Shape:
    assert domain.shape is not None
    return domain.shape.walls(like)


def observe(state: AdaptiveState, moved: Array) -> AdaptiveState:
    """Take in a call, which may have `moved` the centre, and ask if the faces are too dear."""
    edge, master, free = state.boundary, state.master, state.metric.free
    assert edge is not None
    edge = when(moved, lambda edge: _move(state, edge), edge)
    crowded = 2 * (edge.holding & (free > 0)).sum(dtype=jnp.int32) > edge.size
    dear = (crowded | (master.work > c.DEAR * edge.size)) & (free.size > VERTEX_DIMENSION)
    edge = replace(edge, thrifty=edge.thrifty | (dear & (state.updates > 0)))
    return replace(state, boundary=edge, master=replace(master, work=c.FORGETTING * master.work))


def euclidean(domain: Domain, state: AdaptiveState) -> Array:
    """Whether the metric is to be Euclidean, so that a projection can do the work of many faces."""
    if state.boundary is None or isinstance(walls(domain, state.trial), Box):
        return jnp.array(False)
    return state.boundary.thrifty & (state.metric.units == 1).all()


def _move(state: AdaptiveState, old: Boundary) -> Boundary:
    """The centre has moved: to the trial but for a nudge, unless the call fell short of it."""
    centre, trial = state.centre, state.trial
    change = jnp.abs(centre.gradient) @ jnp.abs(centre.point - trial)
    nudged = change <= c.WORTHWHILE * state.tolerance
    holding = old.holding & nudged & ~state.off_model
    origin = jnp.where(holding, old.contact, jnp.where(nudged, trial, centre.point))

    def terms(normal: Array, origin: Array) -> list[Array]:
        return [normal * origin, jnp.abs(normal * origin)]

    slacks = _slack(old.offsets, *old.normals.sums(terms, (origin,), old.filled))
    return replace(old, origin=origin, slacks=slacks, holding=holding)


def _slack(offset: Array, level: Array, size: Array) -> Array:
    return jnp.maximum(offset - level, 0) + SLACK_ROUNDINGS * jnp.finfo(size.dtype).eps * size


def reaction(domain: Domain, state: AdaptiveState, prices: Array, rest: Mean) -> Mean:
    """The normal of the shape that the faces' `prices` give, against the `rest` of a mean."""
    edge, shape, point = state.boundary, walls(domain, state.trial), state.centre.point
    assert edge is not None
    normal = mean_of(edge.normals, edge.slacks, prices)
    if not isinstance(shape, Box):
        nudge = jnp.abs(normal.gradient @ (edge.origin - point))
        return replace(normal, error=normal.error + nudge)
    # A bound takes up whatever slope pushes a pinned variable against it.
    taken = jnp.where(shape.holds(edge.origin, -rest.gradient), -rest.gradient, 0)
    gradient = jnp.where(state.metric.free > 0, normal.gradient, taken)
    room = jnp.where(gradient > 0, shape.upper, shape.lower) - point
    return Mean(gradient, normal.mass, jnp.where(gradient == 0, 0, gradient * room).sum())


def meet(domain: Domain, state: AdaptiveState, normal: Array) -> tuple[AdaptiveState, Array]:
    """Learn from the proposal, whose faces pushed back with `normal`.

    Also returns whether it lies too far outside to be worth a call.
    """
    edge, metric, proposal = state.boundary, state.metric, step.within_reach(state)
    assert edge is not None
    shape, goal = walls(domain, normal), edge.origin + proposal.move
    reaches, source = metric.units**2 * metric.squares, goal
    whole, exact = state.proposal, euclidean(domain, state)
    if not isinstance(shape, Box):
        # The step that the cuts alone would take projects to the very solution for their weights.
        goal = jnp.where(exact, edge.origin + whole.move, goal)
        source = jnp.where(exact, goal + whole.step_size * normal, goal)
    inside = shape.project(source)
    face = faces.beyond(shape, source, inside, reaches)
    found = face.normal @ (goal - face.point) > 0
    shortened = edge.origin + proposal.step_size / whole.step_size * (inside - edge.origin)
    inside, goal = jnp.where(exact, shortened, inside), edge.origin + proposal.move
    edge, parts = replace(edge, contact=inside), jnp.int32(1)
    if isinstance(shape, Box):
        # A few crossed bounds get a face each, and many share a few.
        many = (face.normal != 0).sum(dtype=jnp.int32) > edge.few
        parts = jnp.where(many, edge.few // 4 + 1, jnp.int32(goal.size))
    else:
        turning = jnp.linalg.norm(normal) * face.normal - normal
        edge = replace(edge, turning=jnp.where(found, turning, 0))
    face = replace(face, normal=jnp.where(found, face.normal, 0))
    edge, master = _store(state, edge, face, parts)

    cuts = state.bundle
    losses = cuts.gradients.dot(domain.tidy(inside) - goal, cuts.filled)
    loss = jnp.maximum(cuts.highest(losses), cuts.highest(-losses))
    costly = loss > c.TOLERATED_ERROR * proposal.predicted
    # A projection onto the bounds alone would break the other rows.
    costly |= domain.has_own_rows and isinstance(shape, Box)
    return replace(state, boundary=edge, master=master), found & costly


def _store(
    state: AdaptiveState, edge: Boundary, face: faces.Face, parts: Array
) -> tuple[Boundary, Master]:
    """Deal the entries of the normal out among `parts` faces, as a sum of bounds allows."""
    start = state.master.outdated.size - edge.size
    hands = jnp.arange(face.normal.size, dtype=jnp.int32) % parts

    def store(
        carry: tuple[Boundary, Master, Array, Array],
    ) -> tuple[Boundary, Master, Array, Array]:
        edge, master, worth, left = carry
        slot, hand = first(-worth), hands == take(hands, first(left))
        normal = jnp.where(hand, face.normal, 0)
        offset, terms = normal @ face.point, normal * edge.origin
        edge = replace(
            edge,
            normals=edge.normals.put(slot, normal),
            offsets=assign(edge.offsets, slot, offset),
            slacks=assign(edge.slacks, slot, _slack(offset, terms.sum(), jnp.abs(terms).sum())),
            stamps=assign(edge.stamps, slot, state.master.solves),
        )
        return edge, master.vacate(start + slot, 0), assign(worth, slot, jnp.inf), left & ~hand

    prices = state.proposal.multipliers[-edge.size :]
    used = state.master.warm.factors.member[start:] | (prices > 0)
    stamps = jnp.where(used, state.master.solves, edge.stamps)
    idle = state.master.solves - stamps
    # The face longest unused gives way, or if all are in use, the lightest.
    worth = jnp.where(used, prices, jnp.where(edge.filled, -idle.astype(prices.dtype), -jnp.inf))
    edge = replace(edge, stamps=jnp.where(idle > c.IDLE_CALLS + edge.size // 4, -1, stamps))
    carry = edge, state.master, worth, face.normal != 0
    return loop(lambda carry: carry[3].any(), store, carry, trips=1)[:2]
