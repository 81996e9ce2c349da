"""Smooth, nonconvex relations, which a descent treats as sequential quadratic programming does."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.penalty import parts_of, prices, strays
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState


def feel(state: AdaptiveState, theirs: Array, ours: Array) -> AdaptiveState:
    """Take in the errors of each term's new cut and its central one, at each other's points."""
    old, parts = parts_of(state)[0], state.pool.parts
    theirs, ours = (errors[parts:][: old.weights.size] for errors in (theirs, ours))
    size = jnp.abs(theirs) + jnp.abs(ours)
    roughness = jnp.maximum(c.SMOOTHING * old.roughness, jnp.abs(theirs - ours) / size)
    return replace(
        state, penalty=replace(old, roughness=jnp.where(size > 0, roughness, old.roughness))
    )


def linearised(state: AdaptiveState) -> Array:
    """The relations that a descent knows by their central cut alone: smooth, nonconvex ones.

    Their other cuts would be walls that are not there, and the metric holds their curvature.
    """
    old, relations = parts_of(state)
    bent = relations.either(state.curvature.concavity[state.pool.parts :] > 0)
    return bent & (old.roughness < c.SMOOTH) & state.within(Phase.DESCEND)


def bypassed(state: AdaptiveState) -> Array:
    """Those other cuts."""
    terms = jnp.pad(
        parts_of(state)[1].by_side(linearised(state).astype(jnp.int32), 1), (state.pool.parts, 0)
    )
    return state.pool.spread(terms) > 0


def correct(state: AdaptiveState, cut: Cut, rejected: Array) -> AdaptiveState:
    """Try a step once more, allowing for the curvature that it met, if only that spoiled it.

    This is the second-order correction against the Maratos effect.
    """
    (old, here), there, centre = parts_of(state), cut.relations, state.centre
    assert there is not None
    smooth = linearised(state)
    misses = jnp.where(
        smooth, there.values - here.values - here.gradients @ (cut.point - centre.point), 0
    )
    regained = old.weights @ jnp.where(smooth, there.violations, 0) - prices(state) @ misses
    hopeful = centre.value - cut.value + regained > c.CANCELLING * state.proposal.predicted
    wanted = rejected & hopeful & ~strays(state, cut) & ~state.correcting
    return replace(state, penalty=replace(old, corrections=jnp.where(wanted, misses, 0)))
