"""From a finished solve to its kink: polish and probe, at one radius after another."""

from dataclasses import astuple, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl import _feasible, _lanes
from plbl._bundle import Cut
from plbl._driver import Options, Outcome
from plbl._implicit import polish, probing
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Kink
from plbl._implicit.scales import Scales, measure
from plbl._implicit.tolerances import tolerances
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.base import Method, Setting
from plbl._state import pytree, select, take
from plbl._status import Status
from plbl._stepping import Run

# A polish may call the oracle twice as often as the solve did, plus this often per slot of its
# buffer, since a warm-started solve may have made hardly any calls.
CALLS_PER_CUT = 20
# A polish that lowers `f` by more than this many tolerances, and this share of its size, has left
# for another minimiser than the one that was returned.
ESCAPE_TOLERANCES = 100
ESCAPE_SHARE = 1e-3


@pytree
class Finding:
    kink: Kink
    scales: Scales
    centre: Array  # the polished minimiser
    radius: Array  # of the probes
    stationary: Array  # the weights are good for the derivative of the value
    sharp: Array  # and the pieces for that of the minimiser, if their curvature agrees


@pytree
class _Attempts:
    run: Run
    best: Finding
    flaw: Array  # of `best`; under one where it is sharp
    count: Array
    done: Array


def locate(problem: Problem, method: Method, options: Options, outcome: Outcome) -> Finding:
    answer = outcome.report.answer
    warm = polish.can_continue(method, answer.point.size)
    # A stalled solve is as good as any where the probes can prove its point a minimiser.
    solved = (outcome.status == Status.CONVERGED.value) | (outcome.status == Status.STALLED.value)
    return _lanes.run(
        _locate,
        problem,
        method if warm else AdaptiveLevel(),
        options,
        outcome.state._run if warm else None,
        answer,
        outcome.nfev,
        solved,
    )


def _locate(
    _: _lanes.Layout,
    problem: Problem,
    method: Method,
    options: Options,
    run: Run | None,
    answer: Cut,
    nfev: Array,
    solved: Array,
) -> Finding:
    objective, x = problem.objective, answer.point
    limits = tolerances(x)
    table = jnp.array([astuple(attempt) for attempt in limits.attempts], x.dtype)
    nudge = _feasible.enter(problem.domain, x)[1]
    setting = Setting(nudge, options.rtol, options.atol, options.key)
    budget = 2 * nfev + CALLS_PER_CUT * method._buffer_size(x.size)
    # A failed solve's point may be outside the domain, where `f` must not be called.
    scales = lax.cond(
        solved,
        lambda: measure(objective, nudge, answer, options.atol),
        lambda: Scales(jnp.ones_like(x), jnp.ones_like(answer.value)),
    )
    escape = ESCAPE_TOLERANCES * setting.tolerance(answer.value) + ESCAPE_SHARE * scales.height

    def attempt(run: Run, count: Array) -> tuple[Run, Finding]:
        gap, radius, tilt, jump = take(table, count)
        tight = replace(setting, rtol=jnp.zeros_like(gap), atol=gap * scales.height)
        tighter = (count == 0) | (gap < take(table, jnp.maximum(count - 1, 0))[0])
        run = polish.polish(objective, method, tight, run, jnp.where(tighter, budget, 0))
        kink = probing.find(problem, nudge, scales, run.best, radius, tilt, jump)
        stationary = jnp.linalg.norm(kink.residual) <= limits.stationary
        stationary &= answer.value - run.best.value <= escape
        sharp = stationary & kink.sharp & (count < limits.sharp_attempts)
        return run, Finding(kink, scales, run.best.point, radius, stationary, sharp)

    # Traced once, for both its shapes and the loop.
    attempt = jax.jit(attempt)

    def again(tried: _Attempts) -> _Attempts:
        run, found = attempt(tried.run, tried.count)
        residual = jnp.linalg.norm(found.kink.residual)
        flaw = jnp.where(found.sharp, residual / limits.stationary / 2, 1 + residual + found.radius)
        flaw = jnp.where(found.stationary, flaw, jnp.inf)
        best, count = select(flaw < tried.flaw, found, tried.best), tried.count + 1
        settled = best.stationary & (jnp.linalg.norm(best.kink.residual) <= limits.settled)
        done = jnp.where(count < limits.sharp_attempts, settled & best.sharp, settled | best.sharp)
        done |= count == len(limits.attempts)
        return _Attempts(run, best, jnp.minimum(flaw, tried.flaw), count, done)

    run = polish.afresh(method, setting, objective, answer) if run is None else run
    count = jnp.int32(0)
    nothing = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), attempt.eval_shape(run, count)[1]
    )
    # With no finding the rule still runs, to no effect, so its points must be safe to evaluate.
    pieces = replace(nothing.kink.pieces, point=nothing.kink.pieces.point + x[None, :])
    nothing = replace(nothing, kink=replace(nothing.kink, pieces=pieces), scales=scales, centre=x)
    start = _Attempts(run, nothing, jnp.full_like(answer.value, jnp.inf), count, ~solved)
    return lax.while_loop(lambda tried: ~tried.done, again, start).best
