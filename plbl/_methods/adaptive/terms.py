"""A model for each term of a sum: taking in the terms' cuts, and giving the separate models up.

Cuts of different terms combine freely, which is exact for convex terms. Those of other terms can
cancel a slope that the sum really has, so a nonconvex sum is fused into one term for its proof.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._core.pool import Pool
from plbl._core.stack import Stack
from plbl._jax.pytrees import when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import linearising, penalty
from plbl._methods.adaptive.master import Window
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.storing import Intake
from plbl._oracle.terms import Terms


def absorb(
    state: AdaptiveState, cut: Cut, terms: Terms, moved: Array, allowance: Array
) -> tuple[AdaptiveState, Intake]:
    """Compare each term's cut with its others, and store it unless it is one of them."""
    if state.short:
        state = when(_busy(state).sum() > state.bundle.size - terms.values.size, _compress, state)
    pool, old = state.pool, state.curvature
    terms = when(pool.fused, lambda terms: _whole(terms, pool.parts), terms)
    same, concavities, secants = _compare(pool, cut.point, terms, state.metric.units, allowance)
    twins, concavities = pool.one_of(same), jnp.where(pool.floors, 0, concavities)
    fresh, concavity = pool.alive & (twins < 0), pool.most(concavities, 0)
    violated = (concavity > 0).any()
    curvature = replace(
        old,
        concavity=jnp.maximum(jnp.where(moved, c.FORGETTING, 1) * old.concavity, concavity),
        nonconvex=old.nonconvex | violated,
        flat=old.flat | (twins >= 0),
    )
    central = state.at_centre & pool.filled
    theirs, ours = (jnp.where(fresh, pool.sums(jnp.where(central, one, 0)), 0) for one in secants)
    change = _lesson(state, terms, fresh, theirs, ours)
    if pool.sides:
        state = linearising.feel(state, theirs, ours)

    busy = _busy(state) | pool.mask(twins)
    pool = pool.touch(busy, pool.spread(pool.clocks))
    ages = jnp.where(busy, -1, pool.spread(pool.clocks) - pool.stamps)
    vacancies = lax.top_k(jnp.where(pool.filled, ages.astype(jnp.float32), jnp.inf), pool.terms)[1]
    slots = jnp.where(fresh, vacancies[jnp.cumsum(fresh, dtype=jnp.int32) - 1], twins)
    # A cut that is met again counts as taken at the lower point, which is nearer to the answer.
    nearer = (cut.value <= pool.totals[twins]) | state.search.withheld[twins] | state.jumping
    gradients = jnp.where(fresh[:, None], terms.gradients, pool.gradients.at_each(twins))
    pool = replace(pool, clocks=pool.clocks + fresh.astype(jnp.int32)).put_each(
        jnp.where(fresh | nearer, slots, -1), cut, Terms(terms.values, gradients), state.calls
    )
    master = state.master.forget(pool.mask(jnp.where(fresh, slots, -1)))
    state = replace(state, bundle=pool, curvature=curvature, master=master)
    return state, Intake(slots, terms.values, change, violated)


def fuse(state: AdaptiveState, probed: Array) -> AdaptiveState:
    """Descend on one model from here, if a nonconvex run has `probed` or is about to."""

    def afresh(state: AdaptiveState) -> AdaptiveState:
        assert state.levels is not None
        pool, index = state.pool, jnp.arange(state.pool.terms)
        apart = Terms(state.levels, pool.gradients.at_each(state.centre_slot))
        whole, own = _whole(apart, pool.parts), pool.owners < pool.parts
        pool = replace(pool, stamps=jnp.where(own, -1, pool.stamps), fused=jnp.array(True))
        slots, concavity = jnp.where(pool.alive, state.centre_slot, -1), state.curvature.concavity
        joint = jnp.where(index == 0, concavity[: pool.parts].sum(), concavity)
        return replace(
            state,
            bundle=pool.put_each(slots, state.centre, whole, state.calls),
            centre_slot=slots,
            levels=whole.values,
            master=state.master.forget(own),
            curvature=replace(state.curvature, concavity=jnp.where(pool.alive, joint, 0)),
            verdict=replace(state.verdict, proof=jnp.array(False)),
            phase=jnp.int32(Phase.DESCEND.value),
            step_size=jnp.where(state.probing, state.search.step_size, state.step_size),
        )

    pool, nonconvex = state.pool, state.curvature.nonconvex
    if pool.sides:
        nonconvex &= state.curvature.concavity[: pool.parts].any()
    leaving = probed | ~state.within(Phase.DESCEND)
    return when(leaving & nonconvex & ~pool.fused, afresh, state) if pool.parts > 1 else state


def _whole(terms: Terms, parts: int) -> Terms:
    """With the first `parts` summed into the first."""

    def fused(rows: Array) -> Array:
        return rows.at[:parts].set(0).at[0].set(rows[:parts].sum(axis=0))

    return Terms(fused(terms.values), fused(terms.gradients))


def _busy(state: AdaptiveState) -> Array:
    weighed = state.proposal.multipliers[: state.bundle.size] > 0
    return (weighed | state.master.members | state.essential) & state.bundle.filled


def _compare(
    pool: Pool, point: Array, terms: Terms, units: Array, allowance: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Each cut beside its term's new one: if it is the same, the concavity, and both errors."""
    eps = jnp.finfo(point.dtype).eps

    def entries(slope: Array, place: Array, new: Array, point: Array, units: Array) -> list[Array]:
        step, change = point - place, new - slope
        size = (jnp.abs(new) + jnp.abs(slope)) * (jnp.abs(point) + jnp.abs(place))
        unlike = jnp.maximum(jnp.abs(change) - ROUNDINGS * eps * jnp.abs(slope), 0)
        return [(step / units) ** 2, step * change, slope * step, size, unlike]

    operands = pool.points, Stack.of(pool.spread(terms.gradients)), point, units
    squared, along, rises, sizes, unlike = pool.gradients.sums(entries, operands, pool.filled)
    values = pool.spread(terms.values)
    noise = c.NOISE_ROUNDINGS * eps * (sizes + jnp.abs(values) + jnp.abs(pool.values))
    theirs = values - pool.values - rises
    lowest = jnp.where(pool.merged, theirs, jnp.minimum(theirs, along - theirs))
    same = pool.filled & ~pool.merged & (unlike == 0) & (jnp.abs(theirs) <= noise)
    concavities = jnp.where(squared > 0, -2 * (lowest + allowance + noise) / squared, 0)
    return same, concavities, (theirs, along - theirs)


def _lesson(state: AdaptiveState, terms: Terms, fresh: Array, theirs: Array, ours: Array) -> Array:
    """The change in gradient for the metric to learn from, which may be none.

    The metric is for what the models cannot hold. They soon hold a few kinks each, so it learns
    from smooth terms, whose old and new cuts have equal errors at each other's points. Where the
    terms have many kinks, it learns from all whose cut is `fresh`. A relation teaches as much as
    its multiplier weighs.
    """
    pool, central = state.pool, state.at_centre & state.bundle.filled
    own = jnp.arange(pool.terms) < pool.parts
    bends = jnp.where(own, jnp.abs(theirs + ours), 0)
    smooth = jnp.abs(theirs - ours) < c.EVEN * bends
    smooth &= 2 * jnp.where(smooth, bends, 0).sum() > bends.sum()
    kinks = jnp.where(own, jnp.maximum(pool.sums(state.master.members.astype(jnp.int32)) - 1, 0), 0)
    crowded = (kinks.sum() > c.TANGLED * jnp.sign(kinks).sum()) | (pool.count == 1 + pool.sides)
    teaching = jnp.where(crowded, fresh, smooth).astype(bends.dtype)
    if pool.sides:
        teaching = jnp.where(own, teaching, jnp.where(fresh, penalty.usage(state), 0))
    before = jnp.where(central, pool.spread(teaching), 0)
    return teaching @ terms.gradients - pool.gradients.combine(before)


def _compress(state: AdaptiveState) -> AdaptiveState:
    """Merging each term's cuts by their weights keeps the last step optimal."""
    pool, multipliers = state.pool, state.proposal.multipliers
    weights = jnp.where(state.essential | ~pool.filled, 0, multipliers[: pool.size])
    merged, slots = pool.merge_each(weights)
    kept = jnp.where(state.essential, multipliers[: pool.size], 0)
    kept += jnp.where(pool.mask(slots), pool.spread(pool.sums(weights)), 0)
    assert state.master.window is not None
    window = Window(jnp.full_like(state.master.window.index, -1), pool.mask(slots))
    return replace(
        state,
        bundle=merged,
        master=replace(state.master, window=window),
        proposal=replace(state.proposal, multipliers=multipliers.at[: pool.size].set(kept)),
    )
