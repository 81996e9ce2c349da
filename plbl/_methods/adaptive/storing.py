"""Room for a new cut: in place of the one longest unused, or by merging two if all are in use."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import Cut
from plbl._jax.pytrees import assign, first, only, pytree, take, when
from plbl._methods.adaptive.curvature import compare
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.base import MANY_CUTS


@pytree
class Intake:
    """What became of a call's cut, or of each term's."""

    slots: Array
    values: Array | None  # of the terms
    change: Array  # in gradient since the centre, for the metric to learn from
    violated: Array  # some cut is above a value


def absorb(
    state: AdaptiveState, cut: Cut, moved: Array, allowance: Array
) -> tuple[AdaptiveState, Intake]:
    """Store `cut`, and compare it with the others."""
    state, slot = _store(state, cut)
    learned, violated = compare(
        state.curvature, state.bundle, slot, cut, state.metric.units, moved, allowance
    )
    change = cut.gradient - state.centre.gradient
    return replace(state, curvature=learned), Intake(slot, None, change, violated)


def _store(state: AdaptiveState, cut: Cut) -> tuple[AdaptiveState, Array]:
    """Put `cut` in the bundle, and return its slot."""
    size, proposal = state.bundle.size, state.proposal
    weights = proposal.multipliers[:size]
    # The centre's cut keeps the model exact there, unless the buffer has no room for that luxury.
    spared = only(state.centre_slot, weights) & (size > 2)
    used = state.master.warm.factors.member[:size] | (weights > 0) | spared
    bundle = state.bundle.touch(used, state.calls)
    # A call costs as much as there are cuts, so a large buffer fills on demand.
    if size > MANY_CUTS:
        idle = state.calls - bundle.stamps > MANY_CUTS + 2 * used.sum(dtype=jnp.int32)
        bundle = replace(bundle, stamps=jnp.where(idle, -1, bundle.stamps))
    state = replace(state, bundle=bundle)
    slot = first(-state.bundle.stamps)
    if state.short:
        state, slot = _merge_if_full(state, slot, jnp.where(spared, jnp.inf, weights))
    bundle = state.bundle.put(slot, cut, state.calls)
    master = state.master.outdate(only(slot, state.master.outdated))
    return replace(state, bundle=bundle, master=master), slot


def _merge_if_full(
    state: AdaptiveState, oldest: Array, weights: Array
) -> tuple[AdaptiveState, Array]:
    """Merging the two lightest cuts by their weights keeps the last step optimal."""
    full = take(state.bundle.stamps, oldest) == state.calls
    lightest = first(-weights)
    partner = first(jnp.where(only(lightest, weights), -jnp.inf, -weights))
    share = take(weights, lightest) / (take(weights, lightest) + take(weights, partner))
    merging, slot = full & (share > 0), jnp.where(full, lightest, oldest)
    bundle, curvature = when(
        merging,
        lambda both: (both[0].merge(partner, slot, share), both[1].put(partner, 0, 0)),
        (state.bundle, state.curvature),
    )
    master = lax.fori_loop(
        jnp.int32(0),
        1 + merging.astype(jnp.int32),
        lambda turn, master: master.vacate(jnp.where(turn == 0, slot, partner), bundle.size),
        state.master,
    )
    multipliers = state.proposal.multipliers
    joint = take(multipliers, partner) + take(multipliers, slot)
    multipliers = assign(assign(multipliers, partner, joint), slot, 0)
    proposal = replace(state.proposal, multipliers=multipliers)
    return replace(
        state, bundle=bundle, curvature=curvature, proposal=proposal, master=master
    ), slot
