"""More steps of the default method, until the active pieces stand out from the rest."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import Cut
from plbl._core.status import RUNNING
from plbl._jax.lanes import Schedule
from plbl._loop.driver import Outcome, while_loop
from plbl._loop.turn import Run, advance, begin, next_point
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.base import Method, Setting
from plbl._oracle import Objective


def continuation(method: Method, outcome: Outcome) -> tuple[Method, Run | None]:
    """The solve's own method and run, if they are a good start. A short buffer would stall."""
    size, default = outcome.report.answer.point.size, AdaptiveLevel()
    roomy = method._buffer_size(size) >= default._buffer_size(size)
    if isinstance(method, AdaptiveLevel) and roomy and outcome.state is not None:
        return method, outcome.state._run
    return default, None


def afresh(method: Method, setting: Setting, answer: Cut) -> Run:
    return replace(begin(method, setting, answer.point, answer.aux), best=answer)


def reopen(method: Method, setting: Setting, run: Run) -> Run:
    state = lax.cond(
        run.started,
        lambda state: method._resume(setting, state),
        lambda state: state,
        run.method_state,
    )
    run = replace(
        run,
        method_state=state,
        failures=jnp.zeros_like(run.failures),
        fraction=jnp.ones_like(run.fraction),
        status=jnp.full_like(run.status, RUNNING),
    )
    return replace(run, point=next_point(setting, run))


def polish(
    schedule: Schedule,
    objective: Objective,
    method: Method,
    setting: Setting,
    run: Run,
    budget: Array,
) -> Run:
    """Go on to the tolerance of `setting`. Any ending will do, since the probes judge the point."""
    no_target = jnp.full_like(run.best.value, -jnp.inf)

    def iterate(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, left = carry
        cut = Cut(run.point, *objective.answer(run.point))
        return advance(method, setting, run, cut, no_target), left - 1

    def unfinished(carry: tuple[Run, Array]) -> Array:
        # The method itself would go on to widen its certificate, which does not move the point.
        run, left = carry
        return (run.status == RUNNING) & (left > 0) & ~(run.method_state.gap <= setting.atol)

    loop = while_loop(schedule, objective, setting.domain)
    polished: Run = loop(unfinished, iterate, (reopen(method, setting, run), budget))[0]
    return polished
