"""Room for a new cut: in place of the one longest unused, or by merging two if all are in use."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl import _qp
from plbl._bundle import Cut
from plbl._methods.adaptive.curvature import Lesson
from plbl._methods.adaptive.state import AdaptiveState
from plbl._state import first, only, take, when


def store(state: AdaptiveState, cut: Cut, lesson: Lesson) -> tuple[AdaptiveState, Array]:
    """Put `cut` in the bundle, and return its slot."""
    size = state.bundle.size
    weights = state.proposal.multipliers[:size]
    # The centre's cut keeps the model exact there, unless the buffer has no room for that luxury.
    spared = only(state.centre_slot, weights) & (size > 2)
    bundle = state.bundle.touch((weights > 0) | spared, state.calls)
    oldest = first(-bundle.stamps)
    full = take(bundle.stamps, oldest) == state.calls
    lightness = jnp.where(spared, -jnp.inf, -weights)
    lightest = first(lightness)
    partner = first(jnp.where(only(lightest, weights), -jnp.inf, lightness))
    share = take(weights, lightest) / (take(weights, lightest) + take(weights, partner))
    merging, slot = full & (share > 0), jnp.where(full, lightest, oldest)

    bundle, curvature = when(
        merging,
        lambda both: (both[0].merge(partner, slot, share), both[1].put(partner, 0, 0)),
        (bundle, lesson.curvature),
    )
    warm = lax.fori_loop(
        jnp.int32(0),
        1 + merging.astype(jnp.int32),
        lambda turn, warm: _qp.release(warm, jnp.where(turn == 0, slot, partner)),
        state.proposal.warm,
    )
    return replace(
        state,
        bundle=bundle.put(slot, cut, state.calls),
        curvature=curvature.put(slot, lesson.bound, lesson.bend),
        proposal=replace(state.proposal, warm=warm),
    ), slot
