"""Following a curved kink of a nonconvex function.

Cuts make such a kink straight, so ordinary steps crawl along it. A landing takes steps too short
for the curvature to matter, and finds the floor of the valley and its slope. A leap goes far down
that slope, off the floor, and the next landing shows whether it paid.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import select, when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import sizes
from plbl._methods.adaptive.phase import Events, Phase
from plbl._methods.adaptive.state import AdaptiveState, Valley, Watch


def observe(
    state: AdaptiveState, cut: Cut, ratio: Array, wanted: Array
) -> tuple[AdaptiveState, Events]:
    """Take in a call that fell by `ratio` of its prediction. A leap must promise `wanted`."""
    old, step, units = state.valley, state.proposal, state.metric.units
    watch, crawling = _watch(state, cut)
    slope, walls = -step.scaled / step.step_size, jnp.linalg.norm(units * state.proposal.mass)
    landing, kicking = state.within(Phase.LAND), state.within(Phase.KICK)
    # The step went as predicted, along the floor more than down to it, and the walls cancel.
    landed = landing & (2 * ratio > 1) & (-2 * slope @ step.scaled > step.predicted)
    landed &= jnp.linalg.norm(slope) < c.CANCELLING * walls
    elapsed = (state.calls - state.watch.call).astype(walls.dtype)
    lost = landing & (elapsed > 2 * sizes.period(state))

    move = (cut.point - state.centre.point) / units
    sag = (units * cut.gradient) @ move - (cut.value - state.centre.value)
    leapt = jnp.fmax(c.FORGETTING * old.curvature, jnp.abs(2 * sag / (move @ move)))
    known = jnp.maximum(
        state.curvature.concavity.sum(), jnp.where(kicking, state.search.curvature, 0)
    )
    curvature, fresh = jnp.where(state.within(Phase.LEAP), leapt, old.curvature), crawling | kicking
    valley = replace(
        old,
        value=jnp.where(fresh, jnp.inf, old.value),
        curvature=jnp.where(fresh, known, curvature),
        paid=old.paid & ~fresh,
    )
    valley = when(landed, lambda valley: aim(valley, cut, slope, units, walls), valley)
    promising = landed & (valley.promise > wanted)
    events = Events(crawling=crawling, landed=landed | lost, promising=promising)
    return replace(state, valley=valley, watch=watch), events


def _watch(state: AdaptiveState, cut: Cut) -> tuple[Watch, Array]:
    """Whether the descent crawls: it meets concavity, and one period falls much as the last did."""
    old, value = state.watch, jnp.minimum(cut.value, state.centre.value)
    elapsed = (state.calls - old.call).astype(value.dtype)
    due = state.within(Phase.DESCEND) & (elapsed >= old.periods * sizes.period(state))
    fall, step = old.value - value, jnp.sum((state.proposal.move / state.metric.units) ** 2)
    steady = (fall > c.CRAWL * old.fall) & (old.fall > c.CRAWL * fall)
    concave = state.curvature.concavity.sum() * step * c.DISPARITY > state.proposal.predicted
    # Leaps that were no longer than steps are not worth trying again soon.
    periods = old.periods * jnp.where(state.within(Phase.RETREAT) & ~state.valley.paid, 2, 1)
    reset = Watch(state.calls, value, jnp.where(due, fall, jnp.inf), periods)
    return select(due | state.jumping | (state.calls == 0), reset, old), due & steady & concave


def aim(old: Valley, cut: Cut, slope: Array, units: Array, walls: Array) -> Valley:
    """The next leap, from the lower of two landings, by the BFGS update of their secant."""
    first, lower = old.value == jnp.inf, cut.value < old.value
    chord, change = (cut.point - old.point) / units, slope - old.slope
    site = select(lower, replace(old, point=cut.point, value=cut.value, slope=slope), old)
    bend, steepness = chord @ change, jnp.linalg.norm(site.slope)
    convex = ~first & (bend > 0)

    share = chord @ site.slope / bend
    across = (site.slope - share * change) * bend / (change @ change)
    newton = across + (share - change @ across / bend) * chord
    longest = jnp.linalg.norm(chord) * jnp.where(lower, c.MOST_CHANGE, 1 / 2)
    longest = jnp.where(first, c.LEAP * steepness / old.curvature, longest)
    # Near the radius of the walls' curvature, the floor may be anywhere.
    longest = jnp.minimum(longest, walls / (2 * old.curvature))
    leap = -jnp.where(convex, newton, site.slope)
    scale = longest / jnp.linalg.norm(leap)
    leap *= jnp.where(convex, jnp.minimum(scale, 1), scale)

    # Where the floor curves nearly as much as the walls do, ordinary steps are as good as leaps.
    flat = old.curvature * (chord @ chord) > c.LEAP * bend
    promise = jnp.maximum(site.slope @ newton, steepness**2 * (chord @ chord) / bend)
    # A change of slope that is within the errors of the two landings sets no limit to the fall.
    clear = bend > 2 * c.LANDING * jnp.abs(chord @ site.slope)
    promise = jnp.where(convex & clear, promise, jnp.inf)
    promise = jnp.where(lower, promise, jnp.minimum(promise, -site.slope @ leap))
    paid = old.paid | (~first & lower & flat)
    return replace(site, leap=leap, promise=jnp.where(first | flat, promise, 0), paid=paid)


def step_size(state: AdaptiveState, best: Cut, serious: Array) -> Array:
    """That of a landing: too short to feel the walls' curvature, but for the way down to them."""
    steepness = jnp.sum((state.metric.units * state.centre.gradient) ** 2)
    down = (state.centre.value - best.value) / steepness
    chosen = jnp.fmax(c.LANDING / state.valley.curvature, down)
    # The walls may curve more than was measured, and then null steps have the last word.
    most = jnp.where(serious, c.MOST_CHANGE**2, 1) * state.step_size
    chosen = jnp.where(state.within(Phase.LAND), jnp.minimum(chosen, most), chosen)
    return jnp.where((chosen > 0) & (chosen < jnp.inf), chosen, state.step_size)


def has_room(state: AdaptiveState) -> Array:
    """Whether a landing whose step is lost in rounding can afford a larger step size."""
    return state.within(Phase.LAND) & (state.step_size * state.valley.curvature < 4 * c.LANDING)
