"""Solving again from a point nearby, where a local proof may be an artefact.

Along a sharp kink, cuts that are as near as the tolerance can tell may still hide a slope, or a
saddle. A kick moves the centre away and drops the cuts. The answer stands if the next solve comes
back to it.
"""

import jax.numpy as jnp
from jax import Array

from plbl._methods.adaptive import attack, sizes
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState, Kicks
from plbl._methods.adaptive.step import Model
from plbl._methods.adaptive.tolerance import Tolerances


def needed(state: AdaptiveState, model: Model, limits: Tolerances, moved: Array) -> Array:
    """Whether the answer needs one more solve to agree with it. `moved` is from `change`."""
    kicks, search, tolerance = state.kicks, state.search, limits.nominal
    # The first sign rests on guesses at the function's size, and the second on none: both sides of
    # a heavy penalty's kink bend alike.
    doubt = _sharp(state, limits)
    doubt |= (search.concavest > c.BALANCED * search.convexest) & (
        search.convexest > (1 - c.BALANCED) * search.concavest
    )
    doubt |= (search.curvature == 0) | (sizes.slowness(state) > c.LONG_RUN**2)
    doubt |= state.penalty is not None  # separate models can cancel a slope that their sum has
    doubt |= sizes.unmoved(state)  # it may lie on a plane of symmetry
    flat = jnp.sqrt(jnp.mean(attack.flattest(state, model) ** 2)) / search.stretches.min()
    valley = (kicks.sharpness > 0) | (c.NEAR * flat > attack.first_length(state, tolerance))
    valley |= c.MOST_CHANGE * search.stretches.min() < 1  # it is far narrower than was guessed
    doubt |= _coarse(limits) & valley
    # Where rounding keeps the proof loose, two solves agree by chance too often.
    wanted = jnp.where(state.tolerance > 2 * c.NONCONVEX_SHARE * tolerance, 2, 1)
    if state.penalty is not None:  # rays leave the feasible set, so they miss an inflection in it
        wanted = jnp.where(c.NEAR * c.RAY * _away(state) > kicks.distance, 2, wanted)
    agreements = jnp.where(moved == 0, kicks.agreements + 1, 0)
    return state.curvature.nonconvex & (doubt | (kicks.call > 0)) & (agreements < wanted)


def lengthen(state: AdaptiveState, ray: Array, limits: Tolerances) -> Array:
    """The kick along `ray`. Each retreat shortens it, as it may have reached another basin."""
    curvature, length = state.search.curvature, jnp.linalg.norm(ray / state.metric.units)
    climb = jnp.minimum(c.MARGIN * limits.nominal, c.KICK**2 * sizes.height(state))
    climb *= jnp.maximum(state.kicks.sharpness, c.MARGIN)
    least = c.KICK * sizes.length(state) * ray.size**0.5
    factor = jnp.minimum(jnp.sqrt(2 * climb / curvature) / length, c.RAY)
    factor = jnp.where(curvature > 0, jnp.maximum(factor, least / length), 1)
    kick = ray * factor / c.MOST_CHANGE ** (state.kicks.retreats.astype(length.dtype) / 2)
    if state.penalty is None:
        return kick
    return jnp.where(change(state, limits) == 0, -state.kicks.move, kick)


def change(state: AdaptiveState, limits: Tolerances) -> Array:
    """Zero if the centre agrees with the answer before the last kick; negative if it is better."""
    kicks, difference = state.kicks, state.centre.value - state.kicks.value
    window = c.NEAR * jnp.minimum(limits.working, c.NONCONVEX_SHARE * limits.nominal)
    agree = jnp.abs(difference) <= window + limits.working
    adrift = _coarse(limits) & (_away(state) > c.RETURN * kicks.distance)
    if state.penalty is not None:  # it is kicked in any case, and its minimisers may be many
        adrift &= _sharp(state, limits)
    return jnp.where(agree, jnp.where(adrift, 1, 0), jnp.sign(difference))


def _away(state: AdaptiveState) -> Array:
    """From the answer before the last kick."""
    return jnp.linalg.norm((state.centre.point - state.kicks.point) / state.metric.units)


def _sharp(state: AdaptiveState, limits: Tolerances) -> Array:
    """Whether the concavity that rays have met lets a proof's error hide a whole tolerance."""
    loosest = jnp.maximum(state.tolerance, c.NONCONVEX_SHARE * limits.nominal)
    return 2 * state.kicks.sharpness * loosest > limits.nominal


def _coarse(limits: Tolerances) -> Array:
    """Whether rounding can hide a valley's slope, so that only a return shows that it has none."""
    return limits.floor * c.DISPARITY > limits.nominal


def upheld(state: AdaptiveState, limits: Tolerances, moved: Array) -> Array:
    """Whether the last solve agreed with the one before, and rounding left room to tell."""
    sharpness = jnp.maximum(state.kicks.sharpness, sizes.slowness(state))
    hidden = jnp.minimum(state.verdict.bound.error, limits.floor) * sharpness
    hidden = jnp.maximum(jnp.where(state.curvature.nonconvex, hidden, 0), 2 * limits.floor)
    return (hidden <= limits.accepted) & ((state.kicks.call == 0) | (moved == 0))


def record(state: AdaptiveState, limits: Tolerances) -> Kicks:
    """The record after a call, before a kick or a retreat from one moves the centre."""
    old, kicking = state.kicks, state.within(Phase.KICK)
    retreating = state.within(Phase.RETREAT) & state.verdict.proof
    judged, agreed = kicking | retreating, change(state, limits) == 0
    distance = jnp.linalg.norm(state.proposal.move / state.metric.units)
    # Far below the answer that was kicked, its kink has been left behind.
    fall = jnp.where(old.value < jnp.inf, old.value - state.centre.value, 0)
    left = state.within(Phase.DESCEND) & (fall > c.DISPARITY * limits.nominal)
    return Kicks(
        sharpness=jnp.where(left, 0, old.sharpness),
        value=jnp.where(kicking, state.centre.value, jnp.where(retreating, jnp.inf, old.value)),
        point=jnp.where(kicking, state.centre.point, old.point),
        move=jnp.where(kicking, state.proposal.move, old.move),
        distance=jnp.where(kicking, distance, old.distance),
        call=jnp.where(kicking, state.calls, old.call),
        agreements=jnp.where(judged, jnp.where(agreed, old.agreements + 1, 0), old.agreements),
        misses=old.misses + (judged & ~agreed & (old.value < jnp.inf)).astype(jnp.int32),
        retreats=old.retreats + retreating.astype(jnp.int32),
    )
