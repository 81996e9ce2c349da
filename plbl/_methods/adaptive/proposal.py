"""The next trial: solve for a step, and change phase, until there is something worth a call."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core import feasible
from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import Box
from plbl._core.status import RUNNING, Status
from plbl._jax.pytrees import loop, pytree, select, when
from plbl._methods.adaptive import (
    attack,
    boundary,
    kicks,
    metric,
    pins,
    restart,
    steering,
    step,
    valley,
    verdict,
)
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.master import Master
from plbl._methods.adaptive.phase import Events, Phase, transition
from plbl._methods.adaptive.state import AdaptiveState, Boundary, Proposal, Search, Verdict
from plbl._methods.adaptive.tolerance import Tolerances
from plbl._methods.base import Setting


@pytree
class _Attempt:
    proposal: Proposal
    master: Master
    boundary: Boundary | None
    free: Array
    step_size: Array
    phase: Array
    search: Search
    verdict: Verdict
    guess: Array  # where the bent cuts are linearised
    relinearised: Array
    solves: Array
    faces: Array  # solves that were spent on finding the shape
    ready: Array
    raises: Array | None  # of the relations' weights, which the step is waiting for

    @classmethod
    def before(cls, state: AdaptiveState) -> "_Attempt":
        step = state.proposal, state.master, state.boundary, state.metric.free, state.step_size
        guess, no, zero = jnp.zeros_like(state.trial), jnp.array(False), jnp.int32(0)
        stage = state.phase, state.search, state.verdict
        raises = None if state.penalty is None else jnp.ones_like(state.penalty.weights)
        return cls(*step, *stage, guess, no, zero, zero, state.jumping, raises)

    def into(self, state: AdaptiveState) -> AdaptiveState:
        return replace(
            state,
            proposal=self.proposal,
            master=self.master,
            boundary=self.boundary,
            metric=replace(state.metric, free=self.free),
            step_size=self.step_size,
            phase=self.phase,
            search=self.search,
            verdict=self.verdict,
        )


def propose(
    setting: Setting, state: AdaptiveState, newest: Array, best: Array, limits: Tolerances
) -> AdaptiveState:
    """Choose the next trial, or end the run. `best` is the lowest point of all."""
    domain = setting.domain
    change = kicks.change(state, limits)

    def search(state: AdaptiveState) -> tuple[AdaptiveState, step.Model, Array | None]:
        model = step.model_of(domain, state, limits)
        last = loop(
            lambda last: ~last.ready,
            lambda last: _attempt(setting, last.into(state), model, last, newest, limits, change),
            _Attempt.before(state),
            trips=1,
        )
        return last.into(state), model, last.raises

    if state.penalty is None:
        state, model, _ = search(state)
    else:
        state = steering.steer(state, lambda state: search(state)[::2])
        model = step.model_of(domain, state, limits)
    proposal = step.within_reach(state)
    trial = state.origin + proposal.move if state.boundary is None else state.boundary.contact
    solved = state.verdict.proof & (state.verdict.bound.error <= limits.accepted)
    if not setting.always_convex:
        trial = when(state.off_model, lambda _: _excursion(state, model, best, limits), trial)
        solved &= state.convex | kicks.upheld(state, limits, change)
    only_shape = domain.explicit and not domain.has_own_rows  # the nudge puts its steps back
    if not (domain.unconstrained or (only_shape and setting.always_convex)):
        outside = state.off_model
        if not domain.explicit:
            outside |= (domain.slack(trial) < 0).any()
        elif domain.has_own_rows:
            outside |= domain.excludes(trial, state.origin, state.metric.units)
        trial = when(outside, lambda goal: _back_inside(domain, state, goal), trial)
    ending = jnp.where(solved, Status.CONVERGED.value, Status.STALLED.value)
    return replace(
        state,
        trial=trial,
        proposal=replace(
            proposal, move=jnp.where(state.off_model, trial - state.origin, proposal.move)
        ),
        status=jnp.where(state.within(Phase.DONE), ending, RUNNING).astype(jnp.int32),
    )


def _excursion(state: AdaptiveState, model: step.Model, best: Array, limits: Tolerances) -> Array:
    """A trial that does not come from the model."""
    centre, units, site = state.centre.point, state.metric.units, state.valley
    ray = attack.ray(state, model, limits.nominal)
    goal = centre + jnp.where(state.within(Phase.KICK), kicks.lengthen(state, ray, limits), ray)
    goal = jnp.where(state.within(Phase.LEAP), site.point + units * site.leap, goal)
    # The best point of all would undo a kick, so a landing after one falls back on its own.
    lowest = jnp.where(site.value < state.centre.value, site.point, centre)
    if state.penalty is not None:  # the best point may owe its value to the violation allowed
        best = jnp.where(state.kicks.value < jnp.inf, state.kicks.point, lowest)
    tested = (state.kicks.value < jnp.inf) & ~state.verdict.proof
    goal = jnp.where(state.within(Phase.RETREAT), jnp.where(tested, lowest, best), goal)
    return jnp.where(jnp.isfinite(goal), goal, centre)


def _back_inside(domain: Domain, state: AdaptiveState, goal: Array) -> Array:
    """The nearest feasible point. A kick rebounds halfway, to leave no variable on a bound."""

    def approach(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, last = carry
        aim = jnp.where(turn == 0, goal, 2 * last - goal)
        nearest = feasible.inside(domain, aim, state.origin, state.metric.units)
        return turn + 1, jnp.where(turn == 0, nearest, (last + nearest) / 2)

    turns = 1 + state.within(Phase.KICK).astype(jnp.int32)
    return loop(lambda carry: carry[0] < turns, approach, (jnp.int32(0), goal), trips=1)[1]


def _attempt(
    setting: Setting,
    state: AdaptiveState,
    model: step.Model,
    last: _Attempt,
    newest: Array,
    limits: Tolerances,
    change: Array,
) -> _Attempt:
    """One QP, the verdict on its weights, and the phase that they call for."""
    domain, convex = setting.domain, setting.always_convex
    proposal, master, uneven = step.solve(domain, state, model, last.guess, newest)
    state = replace(state, master=master, proposal=proposal)
    # A ray's cut is no reason to give up the weights of a proof, unless it has spoiled them.
    held = state.on_ray & (not convex)
    multipliers = jnp.where(held, last.proposal.multipliers, proposal.multipliers)
    found, balance = verdict.judge(domain, state, model, multipliers, ~held)
    held_slopes = balance.total.mass - balance.mass
    weighed = replace(
        proposal, multipliers=balance.multipliers, mass=balance.mass, held=held_slopes
    )
    state = replace(state, proposal=weighed)
    blocked = loose = jnp.array(False)
    if balance.reaction is not None:
        force, normal = -balance.mean.slopes, balance.reaction.gradient
        state, blocked = boundary.meet(domain, state, normal)
        if isinstance(shape := boundary.walls(domain, force), Box):
            state = pins.weigh(shape, state, force, normal, balance.cancelled)
            state, loose = pins.release(domain, state)
        found = replace(found, proof=found.proof & ~loose)
        blocked &= last.faces < c.MOST_SOLVES

    relinearising = uneven & ~last.relinearised
    again = held | relinearising | loose
    # Among many kinks a step promises little of what is left, and probes cost more than steps.
    wanted = state.tolerance / metric.boldness(last.guess.size) ** 2
    wanted = jnp.where(
        state.within(Phase.DESCEND), jnp.maximum(wanted, limits.floor), state.tolerance
    )
    small = ~again & ~(step.attainable(domain, state) > c.WORTHWHILE * wanted)
    spent = ~again & restart.spent(state) & (found.bound.error <= state.tolerance)
    raises, raising, unfinished = None, jnp.array(False), jnp.array(False)
    if state.penalty is not None:
        raises = steering.demand(state, model, small)
        raising, unfinished = (raises > 1).any(), state.owing & found.proof
        small &= ~raising & ~state.correcting & ~(state.owing & state.within(Phase.DESCEND))
        found = replace(found, proof=found.proof & ~state.owing)
    room = valley.has_room(state) & (last.solves < c.RETRIES) & (not convex)
    events = Events(
        fell=unfinished,
        small=small & ~room,
        stuck=spent | (last.solves >= c.MOST_SOLVES) | restart.idle(state),
        proof=found.proof,
        convex=state.convex,
        exhausted=restart.exhausted(state),
    )
    search, auditing = state.search, jnp.array(False)
    if convex:
        phase = transition(state.phase, events)
    else:
        suspect = attack.suspect(state, model)
        events = replace(
            events,
            astray=change > 0,
            surveyed=attack.surveyed(state, model),
            sharp=kicks.needed(state, model, limits, change),
            audited=~suspect.any(),
            withholding=search.withheld.any(),
        )
        phase = transition(state.phase, events)
        auditing = (found.proof | events.stuck) & (phase == Phase.AUDIT.value)
        search = select(auditing, attack.withhold(search, suspect, found.proof), search)

    following = replace(state, phase=phase, verdict=found)
    waiting = ~raising & (again | small | blocked)
    ready = ~(auditing | unfinished) & (
        following.off_model | following.within(Phase.DONE) | ~waiting
    )
    reach = jnp.sqrt(2 * c.WORTHWHILE * state.tolerance * proposal.step_size)
    begun = Search.begin(state.bundle, reach, state.centre.value, state.step_size)
    # As the paper's certificate search lowers its level, a probe raises its step size.
    factor = state.tolerance * proposal.step_size / (2 * proposal.scaled @ proposal.scaled)
    factor = jnp.fmax(jnp.where(state.probing, jnp.minimum(factor, c.DISPARITY), 0), 4)
    raised = small & ~ready & (state.probing | room)
    step_size = jnp.where(raised, factor, 1) * state.step_size
    return _Attempt(
        proposal=state.proposal,
        master=state.master,
        boundary=state.boundary,
        free=state.metric.free,
        step_size=jnp.where(auditing | unfinished, search.step_size, step_size),
        phase=phase,
        search=select(state.probing, search, begun),
        verdict=found,
        guess=proposal.scaled,
        relinearised=last.relinearised | held | relinearising,
        solves=jnp.where(
            auditing, 0, last.solves + 1 - (blocked & ~small | loose).astype(jnp.int32)
        ),
        faces=last.faces + (blocked & ~small).astype(jnp.int32),
        ready=ready,
        raises=None if raises is None else jnp.where(following.probing, 1, raises),
    )
