"""One turn of the default method: learn from a cut, store it, and choose the next trial."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._jax.pytrees import select, take, when
from plbl._methods.adaptive import (
    attack,
    boundary,
    kicks,
    linearising,
    penalty,
    pins,
    restart,
    sizes,
    steering,
    storing,
    terms,
    tolerance,
    units,
    valley,
)
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.adapting import adapt, learn_metric
from plbl._methods.adaptive.phase import Events, Phase, transition
from plbl._methods.adaptive.proposal import propose
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.storing import Intake
from plbl._methods.base import Observation, Setting


def turn(
    setting: Setting, state: AdaptiveState, observed: Observation
) -> tuple[AdaptiveState, Array]:
    """The next state, and whether the cut has disproved convexity."""
    cut, slopes = observed.cut, sizes.slopes_of(state, observed)
    old = when(observed.first, lambda state: _open(state, cut, slopes), state)
    if not setting.always_convex:
        old = when(old.within(Phase.KICK), lambda state: units.from_kick(state, cut), old)
    move, fall = cut.point - old.centre.point, old.centre.value - cut.value
    # A fall within rounding must not carry the centre off along a flat direction.
    rounding = 2 * ROUNDINGS * jnp.finfo(fall.dtype).eps * (jnp.abs(cut.gradient) @ jnp.abs(move))
    lower = observed.first | (fall > rounding)
    ratio = fall / (observed.fraction * old.proposal.predicted)
    if old.penalty is not None:
        strays = ~observed.first & penalty.strays(old, cut)
        lower, ratio = lower & ~strays, jnp.where(strays, jnp.minimum(ratio, 0), ratio)
    serious = observed.first | (ratio > c.SERIOUS)
    # A fall past the working tolerance shows that the search for a proof began too early.
    fell = old.probing & lower & (old.search.value - cut.value > old.tolerance)

    limits = tolerance.measure(setting, old)
    if observed.terms is None:
        state, intake = storing.absorb(old, cut, serious, limits.allowance)
    else:
        state, intake = terms.absorb(old, cut, observed.terms, serious, limits.allowance)
    seen = sizes.observe(setting.domain, old, cut, slopes, lower, limits.nominal, limits.leeway)
    state, events = replace(state, sizes=seen), Events()
    if not setting.always_convex:
        state = replace(state, kicks=kicks.record(old, limits))
        state = when(old.on_ray, lambda state: attack.survey(state, cut, limits.nominal), state)
        state, events = valley.observe(state, cut, ratio, c.WORTHWHILE * limits.working)
    if old.penalty is not None:
        state = linearising.correct(state, cut, ~lower & (observed.fraction == 1))
    state = adapt(state, observed, ratio, serious, fell, limits)
    plain = boundary.euclidean(setting.domain, state)
    state = learn_metric(state, observed, intake.change, ~plain)
    if old.penalty is not None:  # the last digits of feasibility may be worth nothing in value
        mends = old.owing & old.within(Phase.DESCEND) & (cut.violation < old.centre.violation)
        lower |= mends & (fall > -limits.floor)
    state = _recentre(state, cut, intake, lower | old.jumping)
    if old.penalty is not None:
        much = c.EASING * jnp.minimum(limits.nominal, limits.accepted)
        falling = old.within(Phase.DESCEND) & serious & (fall > much)
        state = steering.observe(state, cut, serious, falling & ~observed.first)
    unlearning = boundary.euclidean(setting.domain, state) & (state.updates > 0)
    state = restart.renew(setting.domain, state, old.sizes.steepest, unlearning | events.crawling)

    guided = old.penalty is not None or setting.always_convex or sizes.smooth(old)
    phase = transition(old.phase, replace(events, called=True, fell=fell, guided=guided))
    limits = tolerance.measure(setting, state)
    state = replace(state, tolerance=limits.working)
    if not setting.always_convex:
        landing, short = phase == Phase.LAND.value, valley.step_size(state, observed.best, serious)
        state = replace(
            state,
            step_size=jnp.where(landing | old.jumping, short, state.step_size),
            tolerance=jnp.where(landing, limits.landing, limits.working),
        )
    state = replace(state, phase=phase, calls=old.calls + 1)
    newest = intake.slots
    if observed.terms is None:
        newest = jnp.where(take(state.bundle.filled, newest), newest, state.centre_slot)
    elif not setting.always_convex:
        state = terms.fuse(state, probed=old.probing)
    return propose(setting, state, newest, observed.best.point, limits), intake.violated


def _open(state: AdaptiveState, cut: Cut, slopes: Array) -> AdaptiveState:
    """Make the first cut the centre, and guess the scales from it."""
    metric = state.metric
    if state.penalty is None:  # or else its weights needed them first
        metric = replace(metric, units=units.from_start(state.trial, cut.gradient))
    step_size = units.first_step_size(state.trial, cut, metric.units)
    guessed = sizes.opening(cut, slopes, step_size * metric.units**2 * cut.gradient)
    return replace(state, centre=cut, metric=metric, step_size=step_size, sizes=guessed)


def _recentre(state: AdaptiveState, cut: Cut, intake: Intake, moves: Array) -> AdaptiveState:
    """Count the call, whose `cut` is now in the bundle and may become the stability centre."""
    search = replace(
        state.search,
        probes=state.search.probes + 1,
        audits=state.search.audits + state.within(Phase.AUDIT).astype(jnp.int32),
        withheld=state.search.withheld & ~state.bundle.mask(intake.slots),
    )
    old = state.centre, state.centre_slot, state.levels
    centre, slot, levels = select(moves, (cut, intake.slots, intake.values), old)
    state = replace(state, centre=centre, centre_slot=slot, levels=levels, search=search)
    if state.boundary is not None:
        state = pins.pin(boundary.observe(state, moves), moves)
    return replace(state, progress=restart.track(state))
