"""One turn of the bundle method, up to the choice of the next trial: learning from a call."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.feasible import Domain
from plbl._jax.pytrees import when
from plbl._methods.adaptive.common.messages import Call, Intake, Tolerances
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.descent import Descent
from plbl._methods.adaptive.model import Model
from plbl._methods.adaptive.state import S
from plbl._methods.adaptive.stopping import ConvexRule
from plbl._methods.base import Observation, Setting


def learn(
    rule: ConvexRule, setting: Setting, state: S, observed: Observation
) -> tuple[S, Tolerances, Array]:
    """Also returns the new centre's tolerances, and whether the cut has disproved convexity."""
    domain, cut, goal = setting.domain, observed.cut, rule.goal(state.stop)
    slopes = state.model.slopes(observed, state.descent.iterate)
    descent = when(observed.first, lambda new: new.open(state.trial, cut, slopes), state.descent)
    stop, units = rule.units(state.stop, replace(state, descent=descent).situation, cut)
    state = replace(state, descent=descent.in_units(units), stop=stop)
    descent, at = state.descent, state.descent.iterate

    # Each part takes the call in, as seen from the old centre.
    limits = rule.tolerances(setting, stop, state.situation)
    # A trace of a decrease must not carry the centre off across a plateau.
    level = goal.walking & (at.centre.value - cut.value <= goal.tolerance)
    call = descent.judge(observed, state.step, level | state.model.rejects(cut, at, goal))
    model, intake = state.model.absorb(call, at, goal, limits)
    descent = descent.measure(domain, call, intake, slopes, goal, limits)
    now = replace(state, model=model, descent=descent).situation
    stop, events = rule.observe(stop, now, call, intake, limits)
    descent = descent.adapt(call, intake, goal, limits, jnp.asarray(events.fell))
    descent, model = _update_metric(descent, model, call, intake, goal)

    moves = call.lower | intake.restores | goal.jumping
    descent = descent.recentre(cut, moves)
    model = model.recentre(call, intake, moves, descent.iterate, goal, limits)
    stored = model.bundle.mask(intake.slots)
    stop = rule.count(stop, descent.centre.value, stored, now.slots, descent.dilating)
    state = replace(state, model=model, descent=descent, stop=stop)
    state = _forget(domain, state, goal, events.crawling)

    now = state.situation
    limits = rule.tolerances(setting, stop, now)
    stop, step_size = rule.advance(stop, events, now, call, observed.best, limits)
    descent = replace(state.descent.with_step_size(step_size), calls=descent.calls + 1)
    state = replace(state, descent=descent, stop=stop)
    return _fuse(rule, state, goal) if rule.local else state, limits, intake.violated


def _update_metric(
    descent: Descent, model: Model, call: Call, intake: Intake, goal: Goal
) -> tuple[Descent, Model]:
    def update(both: tuple[Descent, Model]) -> tuple[Descent, Model]:
        free, nonconvex = model.region.free, model.curvature.nonconvex
        learned, change = both[0].learn(call, intake, goal, free, nonconvex)
        return learned, both[1].follow(change)

    wanted = descent.learns(call, intake, goal) & ~model.region.euclidean(descent.metric.units)
    return when(wanted, update, (descent, model))


def _forget(domain: Domain, state: S, goal: Goal, crawling: Array | bool) -> S:
    """Start the metric again where the phase, the set or new units call for that."""
    restarting, at = goal.during(Phase.RESTART), state.descent.iterate
    # Near an answer the slopes tell which variables have converged, and no longer their units.
    new_units = ~state.stop.kicks.kicked & state.descent.needs_units(domain, goal)
    unlearning = state.model.region.euclidean(at.units) & (at.updates > 0)

    def forget(state: S) -> S:
        descent = state.descent.forget(domain, state.step, goal, state.model.region.free, new_units)
        cuts = goal.jumping | (restarting & state.stop.exhausted)
        # Rounding can pass for concavity, and the next call measures it again.
        model = state.model.forget(cuts=cuts, concavity=restarting, curvatures=new_units)
        return replace(state, descent=descent, model=model)

    return when(restarting | goal.jumping | new_units | unlearning | crawling, forget, state)


def _fuse(rule: ConvexRule, state: S, last: Goal) -> S:
    """A nonconvex sum descends on one model from here, if it has probed or is about to."""
    goal, descent = rule.goal(state.stop), state.descent
    model, fused = state.model.fuse(last.probing | ~goal.during(Phase.DESCEND), descent.iterate)
    descent = replace(descent, step_size=descent.step_size.resumed(fused & goal.probing))
    return replace(state, model=model, descent=descent, stop=state.stop.descending(fused))
