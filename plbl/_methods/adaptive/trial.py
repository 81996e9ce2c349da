"""The next trial: solve for a step, and change phase, until there is something worth a call."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._core import feasible
from plbl._core.feasible import Domain
from plbl._core.status import RUNNING, Status
from plbl._jax.pytrees import loop, pytree
from plbl._methods.adaptive.common.messages import Proposal, Support, Tolerances
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.model.proof import Errors
from plbl._methods.adaptive.state import S
from plbl._methods.adaptive.stopping import ConvexRule


@pytree
class _Attempt:
    state: Any
    proposal: Proposal
    solves: Array  # not counting those that only found out about the set
    ready: Array


def search(
    rule: ConvexRule,
    domain: Domain,
    state: S,
    limits: Tolerances,
    raises: Array | None = None,
) -> tuple[S, Errors, Proposal]:
    """Solve QPs until the stop is ready. `raises` are ones, if the model has weights to raise."""
    errors = state.model.errors(domain, state.descent.iterate, rule.goal(state.stop), limits)

    def attempt(last: _Attempt) -> _Attempt:
        state, at, goal = last.state, last.state.descent.iterate, rule.goal(last.state.stop)
        model, proposal = state.model.propose(domain, errors, at, goal, limits, last.proposal)
        state = replace(state, model=model, step=proposal.step)
        stop, decision = rule.decide(
            state.stop,
            state.situation,
            proposal,
            lambda: model.support(errors, at),
            limits,
            last.solves,
        )
        step_size = state.descent.step_size.after_solve(proposal.step, goal, decision)
        state = replace(state, stop=stop, descent=replace(state.descent, step_size=step_size))
        counts = ~((proposal.blocked & ~proposal.small) | proposal.released)
        solves = jnp.where(decision.audits, 0, last.solves + counts.astype(jnp.int32))
        return _Attempt(state=state, proposal=proposal, solves=solves, ready=decision.ready)

    blank = Proposal.blank(state.step, state.stop.verdict, raises)
    start = _Attempt(
        state, blank, solves=jnp.int32(0), ready=jnp.asarray(rule.goal(state.stop).jumping)
    )
    last = loop(lambda last: ~last.ready, attempt, start, trips=1)
    return last.state, errors, last.proposal


def choose(
    rule: ConvexRule,
    domain: Domain,
    state: S,
    errors: Errors,
    best: Array,
    limits: Tolerances,
) -> S:
    """Turn the search's step or phase into a trial, or an ending. `best` is the lowest point."""
    goal, now, model = rule.goal(state.stop), state.situation, state.model

    def support() -> Support:
        return model.support(errors, now)

    step, origin = state.step.within(now.reach, goal.probing), model.region.origin(now.centre)
    trial = rule.trial(state.stop, model.region.trial(now.centre, step), now, support, best, limits)
    trial = _inside(domain, trial, origin, now.units, goal)
    solved = rule.succeeds(state.stop, now, limits)
    ending = jnp.where(solved, Status.CONVERGED.value, Status.STALLED.value)
    return replace(
        state,
        trial=trial,
        status=jnp.where(state.stop.done, ending, RUNNING).astype(jnp.int32),
        step=replace(step, move=jnp.where(goal.off_model, trial - origin, step.move)),
        model=replace(model, region=model.region.asking(trial)),
    )


def _inside(domain: Domain, trial: Array, origin: Array, units: Array, goal: Goal) -> Array:
    """The nearest feasible point. A kick rebounds halfway, to leave no variable on a bound."""
    only_shape = domain.explicit and not domain.has_own_rows  # the nudge puts its steps back
    if domain.unconstrained or (only_shape and not goal.local):
        return trial

    def approach(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, last = carry
        nearest = feasible.inside(
            domain, jnp.where(turn == 0, trial, 2 * last - trial), origin, units
        )
        return turn + 1, jnp.where(turn == 0, nearest, (last + nearest) / 2)

    outside = goal.off_model
    if not domain.explicit:
        outside |= (domain.slack(trial) < 0).any()
    elif domain.has_own_rows:
        outside |= domain.excludes(trial, origin, units)
    turns = jnp.where(outside, 1 + goal.during(Phase.KICK).astype(jnp.int32), 0)
    return loop(lambda carry: carry[0] < turns, approach, (jnp.int32(0), trial), trips=0)[1]
