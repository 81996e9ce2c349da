"""Keeping each weight just above its multiplier.

A weight that is too light lets the steps leave the feasible set, and one that is too heavy makes
them crawl along its curved boundary. Raising one takes another QP, but no oracle call.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import loop
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import penalty, sizes
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.step import Model, errors_of

Search = Callable[[AdaptiveState], tuple[AdaptiveState, Array | None]]


def demand(state: AdaptiveState, model: Model, small: Array) -> Array:
    """The factors by which the proposal asks for the weights to be raised.

    It has used one up if it leaves that relation violated. That is accepted only for as long as it
    is worth a call, and lowers the violation.
    """
    (old, relations), pool, weights = penalty.parts_of(state), state.pool, state.weights
    shares, bearing = jnp.abs(penalty.shares(state)), (pool.owners >= pool.parts) & (weights > 0)
    slopes = pool.gradients.dot(state.proposal.move, bearing)
    noise = c.NOISE_ROUNDINGS * jnp.finfo(slopes.dtype).eps * jnp.abs(slopes)
    rises = slopes - errors_of(state, model, 0) - noise - c.NEAR * model.view.rounding
    rises = jnp.where(bearing, weights * rises, 0)
    assert state.levels is not None
    left = (pool.sums(rises) + jnp.maximum(state.levels, 0))[pool.parts :]
    # Multipliers that are not unique may take a whole weight and leave nothing violated.
    violated = relations.net(jnp.maximum(left, 0)) != 0
    wanted = violated & ((old.raises > 0) | (rises.sum() > 0) | small)
    ones = jnp.ones_like(shares)
    # Headroom is added only where that leaves the step as it is, or there would be no end to it.
    full = penalty.usage(state)[pool.parts :] > 1 - 1 / c.DISPARITY
    factors = jnp.where((c.HEADROOM * shares > 1) & ~relations.either(full), 2, ones)
    factors = jnp.where(shares > 1 - 1 / c.DISPARITY, jnp.where(wanted, c.RAISE, ones), factors)
    allowed = ~state.probing & ~state.correcting & ~old.restoring & ~spent(state)
    return jnp.where(allowed, factors, 1)


def spent(state: AdaptiveState) -> Array:
    """Whether raising the weights has long ceased to lower the violation."""
    old = penalty.parts_of(state)[0]
    return (old.weights > c.PRESSURE * old.anchors).any() & ~old.restoring


def steer(state: AdaptiveState, search: Search) -> AdaptiveState:
    """`search` for a step, and again with the raises that it demands, until it demands none."""

    def again(carry: tuple[AdaptiveState, Array, Array]) -> tuple[AdaptiveState, Array, Array]:
        state, factors, rounds = carry
        state = penalty.reweigh(state, factors)
        old = penalty.parts_of(state)[0]
        raises = old.raises - ((factors == c.RAISE).any()).astype(jnp.int32)
        state, demanded = search(replace(state, penalty=replace(old, raises=raises)))
        assert demanded is not None
        # A correction that takes away the whole fall shows that the step was too long after all.
        futile = state.correcting & (state.proposal.predicted < state.tolerance)
        share = jnp.where(futile, c.FORCED_SHRINKAGE, _share_allowed(state))
        shortened, new = 2 * share < 1, penalty.parts_of(state)[0]
        state = replace(
            state,
            step_size=jnp.where(shortened, share, 1) * state.step_size,
            penalty=replace(new, corrections=jnp.where(shortened, 0, new.corrections)),
        )
        demanded = jnp.where(shortened, 1, demanded)
        settled = (demanded == 1).all() & ~shortened
        return state, demanded, jnp.where(settled | state.off_model, c.MOST_SOLVES, rounds + 1)

    start = state, penalty.parts_of(state)[0].relief, jnp.int32(0)
    return loop(lambda carry: carry[2] < c.MOST_SOLVES, again, start, trips=1)[0]


def _share_allowed(state: AdaptiveState) -> Array:
    """How much of the step is within reach. Raising lengthens it, and no call vouches for that."""
    moves = state.sizes.travel, state.proposal.move
    known, wanted = (jnp.linalg.norm(move / state.metric.units) for move in moves)
    return jnp.where(state.probing | (known == 0), 1, c.MOST_CHANGE * known / wanted)


def observe(state: AdaptiveState, cut: Cut, serious: Array, falling: Array) -> AdaptiveState:
    """Take in a call. Weights are lowered only while the value is `falling` by much."""
    old, violation = penalty.parts_of(state)[0], state.centre.violation
    halved = 2 * violation <= old.record
    # Once the relations have held, a later violation sets a new mark to halve.
    record = jnp.where(
        halved | ((old.record <= old.ctol) & (violation > old.ctol)), violation, old.record
    )
    # Weights that fell after every step could lead round in a circle. A kick begins a new descent.
    mark = jnp.where(state.within(Phase.KICK), jnp.inf, old.mark)
    falling &= halved | (state.centre.value < mark)
    relief = jnp.where(falling, _relief(state), 1)
    # A start where a relation has no slope but the nudge's gives it an absurd weight.
    own = replace(cut, value=state.value, gradient=penalty.objective_gradient(state))
    again = penalty.opening_weights(own, state.metric.units) / old.weights
    absurd = (state.calls == 1) & (again < jnp.finfo(again.dtype).eps ** 0.5)
    return replace(
        state,
        penalty=replace(
            old,
            relief=jnp.where(old.restoring, 1, jnp.where(absurd, again, relief)),
            anchors=jnp.where(halved, jnp.maximum(old.weights, old.anchors), old.anchors),
            record=record,
            mark=jnp.where(falling, state.centre.value, mark),
            raises=jnp.where(serious, jnp.int32(c.RAISES), 0),
        ),
    )


def _relief(state: AdaptiveState) -> Array:
    """The factors by which to lower the weights. They grow reluctant, so that nothing cycles."""
    (old, relations), units = penalty.parts_of(state), state.metric.units
    force = jnp.linalg.norm(units * penalty.objective_gradient(state))
    even = force / relations.steepness(units)
    needed = jnp.maximum(c.HEADROOM * jnp.abs(penalty.prices(state)), c.LIGHTEST * even)
    needed *= old.caution
    reluctance = 2 * (1 + jnp.sqrt(sizes.slowness(state)))
    wanted = penalty.power_of_two(needed) / old.weights
    least = jnp.minimum(penalty.power_of_two(jnp.sqrt(wanted)), 1 / c.RELIEF)
    heavy = (needed > 0) & (old.weights > reluctance * needed)
    return jnp.where(heavy, jnp.maximum(wanted, least), 1)
