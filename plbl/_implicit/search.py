"""From a finished solve to its kink: polish and probe, at one radius after another."""

from dataclasses import astuple, replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from plbl._core import feasible
from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._implicit import polish, probing, refine
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Finding
from plbl._implicit.scales import Scales, measure
from plbl._implicit.tolerances import tolerances
from plbl._jax import lanes
from plbl._jax.pytrees import pytree, select, take
from plbl._loop.driver import Options, Outcome, go_on
from plbl._loop.turn import Run
from plbl._methods.base import Method, Setting

# A polish may call the oracle twice as often as the solve did, plus this often per slot of its
# buffer, since a warm-started solve may have made hardly any calls.
CALLS_PER_CUT = 20
# A polish that lowers `f` by more than this many tolerances, and this share of its size, has left
# for another minimiser than the one that was returned.
ESCAPE_TOLERANCES = 100
ESCAPE_SHARE = 1e-3
# Values of `f` locate a curved minimum to half the digits only. Newton steps supply the rest: one
# or two as a rule, and more where the radius has to shrink.
NEWTON_STEPS = 6
# Probes stay within this share of the distance to a wall. Further out, the Hessian is so unlike the
# centre's that a Newton step may go through the wall.
WALL_SHARE = 1e-2


@pytree
class Site:
    """What stays fixed during the search."""

    setting: Setting  # of the polish, but for its tolerance
    scales: Scales
    value: Array  # that the solve returned
    escape: Array  # the fall from it that shows another minimiser
    widest: Array  # of the radii that may give a sharp kink
    budget: Array  # of each polish


@pytree
class Attempts:
    aim: refine.Aim
    best: Finding
    flaw: Array  # of `best`; under one where it is sharp
    index: Array  # of the next attempt
    steps: Array  # the Newton steps of this attempt, the next included
    done: Array


def locate(
    problem: Problem, method: Method, options: Options, outcome: Outcome, curved: bool
) -> Finding:
    """The kink that a solve ended on. `curved` says whether `f` has second derivatives."""
    method, run = polish.continuation(method, outcome)
    ending = outcome.report.answer, outcome.status, outcome.nfev
    found: Finding = lanes.run(partial(_locate, curved), problem, method, options, run, *ending)
    return found


def _locate(
    curved: bool,
    schedule: lanes.Schedule,
    problem: Problem,
    method: Method,
    options: Options,
    run: Run | None,
    answer: Cut,
    *ending: Array,
) -> Finding:
    site, start = begin(problem, method, options, answer, *ending)

    def again(carry: tuple[Attempts, Run]) -> tuple[Attempts, Run]:
        tried, old = carry
        tight, calls = wanted(site, tried)
        # Any ending will do, and the method's own would only widen its certificate.
        run = polish.reopen(method, tight, old)
        run = go_on(schedule, problem.objective, method, tight, run, calls, enough=tight.atol)
        return look(curved, problem, site, tried, run.best, old.method_state.gap), run

    run = polish.afresh(method, site.setting, answer) if run is None else run
    return lax.while_loop(lambda carry: ~carry[0].done, again, (start, run))[0].best


def begin(
    problem: Problem, method: Method, options: Options, answer: Cut, status: Array, nfev: Array
) -> tuple[Site, Attempts]:
    x = answer.point
    # A stalled solve is as good as any where the probes can prove its point a minimiser.
    solved = (status == Status.CONVERGED.value) | (status == Status.STALLED.value)
    nudge = feasible.enter(problem.domain, x)[1]
    setting = replace(options.within(nudge), default_atol=jnp.array(False), oracle_error=None)
    problem = problem.with_rows(x)  # the polish goes on in the solve's own domain
    nudge = replace(nudge, domain=problem.domain)
    one, zero, no = jnp.ones_like(answer.value), jnp.zeros_like(answer.value), jnp.array(False)
    scales = lax.cond(
        solved,
        lambda: measure(problem.objective, nudge, answer, options.atol),
        lambda: Scales(jnp.ones_like(x), one, one),
    )
    site = Site(
        setting=setting,
        scales=scales,
        value=answer.value,
        escape=ESCAPE_TOLERANCES * setting.tolerance(answer.value) + ESCAPE_SHARE * scales.height,
        widest=jnp.maximum(WALL_SHARE * scales.clearance, refine.least_radius(x, scales)),
        budget=2 * nfev + CALLS_PER_CUT * method._buffer_size(x.size),
    )
    nothing = Finding(probing.nothing(problem, x), scales, nudge.anchor, x, zero, no, no)
    aim = refine.as_is(nothing).aim
    return site, Attempts(aim, nothing, zero + jnp.inf, jnp.int32(0), jnp.int32(0), ~solved)


def wanted(site: Site, tried: Attempts) -> tuple[Setting, Array]:
    """The tolerance of the polish before the next look, and the calls that it may make."""
    gaps, index = _table(site.value)[:, 0], tried.index
    gap = take(gaps, index)
    tight = replace(site.setting, rtol=jnp.zeros_like(gap), atol=gap * site.scales.height)
    tighter = (index == 0) | (gap < take(gaps, jnp.maximum(index - 1, 0)))
    return tight, jnp.where(tighter & (tried.steps == 0), site.budget, 0)


def _table(like: Array) -> Array:
    """Each attempt's gap, radius, tilt and jump."""
    return jnp.array([astuple(attempt) for attempt in tolerances(like).attempts], like.dtype)


def look(
    curved: bool, problem: Problem, site: Site, tried: Attempts, lowest: Cut, proved: Array
) -> Attempts:
    """Probe around the polish's `lowest` point. `proved` is the gap before that polish."""
    limits, scales, index, steps = tolerances(site.value), site.scales, tried.index, tried.steps
    problem = problem.with_rows(lowest.point)
    nudge = replace(site.setting.nudge, domain=problem.domain)
    row, rough = take(_table(site.value), index), jnp.array(False)
    if limits.scout is not None:
        exact = proved <= limits.scout.gap * scales.height
        rough = (row[0] == jnp.inf) & (steps == 0) & ~exact
        row = jnp.where(rough, jnp.array(astuple(limits.scout), row.dtype), row)
    _, radius, tilt, jump = row
    radius = jnp.where(index < limits.sharp_attempts, jnp.minimum(radius, site.widest), radius)
    radius = jnp.where(steps > 0, jnp.minimum(radius, tried.aim.radius), radius)
    tilt = tried.aim.tilt(radius, tilt)
    # After a Newton step the old value will do, as a level to measure from.
    centre = replace(lowest, point=jnp.where(steps > 0, tried.aim.point, lowest.point))
    kink = probing.find(problem, nudge, scales, centre, radius, tilt, jump, rough)

    residual = jnp.linalg.norm(kink.residual)
    stayed = site.value - lowest.value <= site.escape
    stationary = stayed & (residual <= limits.stationary)
    eligible = stayed & (index < limits.sharp_attempts)
    latest = Finding(kink, scales, nudge.anchor, centre.point, radius, stationary, eligible)
    review = refine.review(problem, latest, jump, rough) if curved else refine.as_is(latest)
    latest = replace(latest, sharp=stationary & review.sharp)
    flaw = radius + jnp.where(latest.sharp, 0, jnp.where(stationary, 1 + residual, jnp.inf))
    best = select(stationary & (flaw <= tried.flaw), latest, tried.best)

    stepping = review.promising & (steps < NEWTON_STEPS)
    index = jnp.where(stepping, index, index + 1)
    balanced = best.stationary & (jnp.linalg.norm(best.kink.residual) <= limits.settled)
    done = ~stepping & (best.sharp | (balanced & (index >= limits.sharp_attempts)))
    done |= index == len(limits.attempts)
    steps = jnp.where(stepping, steps + 1, 0)
    return Attempts(review.aim, best, jnp.minimum(flaw, tried.flaw), index, steps, done)
