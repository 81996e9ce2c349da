"""Variables that rest on a bound are pinned there, and then need no face and no part in the metric.

Faces are exact, and pins are cheap: each change of the pins spoils something that the metric has
learned. So once it is learning, no more are pinned and any doubt frees one, until the faces prove
too dear. From then on the run is thrifty, and pins all that it can.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import Box
from plbl._jax.pytrees import fold, only, take
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.master import Master
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState


def pin(state: AdaptiveState, moved: Array) -> AdaptiveState:
    """Pin what the box holds at a new centre. Null steps pin nothing, so they cannot cycle."""
    edge, old, master = state.boundary, state.metric.free, state.master
    assert edge is not None
    held = edge.holding & (old > 0) & moved & state.within(Phase.DESCEND)
    held &= (state.updates == 0) | (edge.thrifty & (held.sum(dtype=jnp.int32) > edge.few))
    free = jnp.where(moved & state.off_model, 1, jnp.where(held, 0, old))
    edge = replace(edge, strain=edge.strain + jnp.where(held, edge.pressure, 0))
    master = master.outdate((free != old).any())
    return replace(state, boundary=edge, master=master, metric=replace(state.metric, free=free))


def weigh(
    box: Box, state: AdaptiveState, force: Array, normal: Array, exact: Array
) -> AdaptiveState:
    """Find the variables that the shape holds, now that its faces answer `force` with `normal`.

    One step's force may be that of a single cut, which says little unless it is `exact`. A thrifty
    run averages it, and takes what is left on the free variables for its error on the pinned ones.
    """
    edge, free, units = state.boundary, state.metric.free, state.metric.units
    assert edge is not None
    strain, exact = force - free * normal, exact | ~edge.thrifty
    old, change = free * units * edge.strain, free * units * (strain - edge.strain)
    share = jnp.clip(-(old @ change) / (change @ change), c.SERIOUS, 1)
    strain = jnp.where(~exact & (share < 1), edge.strain + share * (strain - edge.strain), strain)
    doubt = jnp.linalg.norm(free * units * strain) / jnp.sqrt(jnp.maximum(free.sum(), 1))
    doubt = jnp.where(exact, 0, doubt / units)
    pressure = jnp.where(free > 0, normal, jnp.clip(edge.pressure, strain - doubt, strain + doubt))
    holding = box.holds(edge.contact, pressure)
    return replace(state, boundary=replace(edge, strain=strain, pressure=pressure, holding=holding))


def release(domain: Domain, state: AdaptiveState) -> tuple[AdaptiveState, Array]:
    """Free the pinned variables that the shape no longer holds, and say whether there were any."""
    edge, metric, live = state.boundary, state.metric, state.live
    assert edge is not None
    loose = (metric.free == 0) & ~edge.holding
    metric = replace(metric, free=jnp.where(loose, 1, metric.free))

    def add(index: Array, master: Master) -> Master:
        rows = take(domain.normals, index, axis=1)
        cuts = master.held(state.bundle.gradients.entries(index))
        entries = cuts, rows, edge.normals.entries(index)
        axis = metric.slopes(only(index, loose).astype(rows.dtype))
        return master.add(live, jnp.concatenate(entries), axis)

    # Each costs as much as two of the QP's members do when it is built again.
    many = 2 * loose.sum(dtype=jnp.int32) > state.master.warm.factors.member.sum(dtype=jnp.int32)
    master = fold(loose & ~many, add, state.master.outdate(many))
    return replace(state, metric=metric, master=master), loose.any()
