"""A solve as one program: the oracle call, the budget, the history and warm starts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain, Nudge
from plbl._core.status import RUNNING, Status
from plbl._jax import jaxprs, lanes, sweeps
from plbl._jax.checksum import checksum_of
from plbl._jax.kernel import fits
from plbl._jax.pytrees import assign, pytree, select, static
from plbl._loop import progress
from plbl._loop.monitor import Monitor
from plbl._loop.turn import Run, advance, open_run
from plbl._loop.warm_start import State, checksum_for, fitted, kept, resumed
from plbl._methods.active import ActiveSet, Recall, equipped
from plbl._methods.base import Method, Report, Setting
from plbl._oracle import Objective, is_pure

# (rtol, atol) by bytes per number. float32 keeps three of its seven digits for the objective's own
# rounding, which a proof has to cover.
DEFAULT_TOLERANCES = {8: (1e-6, 1e-8), 4: (1e-4, 1e-4)}
# The violation that is allowed of a relation, likewise.
DEFAULT_CTOL = {8: 1e-6, 4: 1e-4}
# The history holds points and gradients only while each takes no more than this many numbers.
LARGEST_PATH = 2**24


@pytree
class Options:
    rtol: Array
    atol: Array
    target: Array
    max_evals: Array
    key: Array
    default_atol: Array
    convex: Array  # the objective's program proves it so
    always_convex: bool = static(default=False)
    history: int | None = static(default=None)  # how many entries to keep
    padded_with_inf: bool = static(default=False)  # its spare entries, in place of NaN
    progress: bool = static(default=False)
    monitor: Monitor | None = None
    oracle_error: Array | None = None
    terms: int = static(default=0)
    relations: tuple[int, int] | None = static(default=None)
    ctol: Array | None = None
    given: Array | bool = False
    loud: bool = static(default=True)  # a derivative that does not exist is NaN, and not zero

    @property
    def is_watched(self) -> bool:
        """Whether the caller is to see every pass, which then takes an oracle call."""
        return self.history is not None or self.monitor is not None

    @property
    def unwatched(self) -> "Options":
        return replace(self, history=None, progress=False, monitor=None, loud=True)

    def within(self, nudge: Nudge) -> Setting:
        known = self.default_atol, self.convex, self.always_convex, self.oracle_error, self.terms
        more = self.relations, self.ctol, self.given
        return Setting(nudge, self.rtol, self.atol, self.key, *known, *more)


@pytree
class History:
    """An entry per oracle call; those past `nfev` are NaN.

    Under `jit` with `jax_debug_nans` on, they are infinite, so that the history can be returned.

    Attributes:
        fun: The value at each call.
        gap: The method's bound on the gap after it, infinite while there is none.
        x: The point, like `x0` with a leading axis. None if `max_evals * x0.size` is over 2**24.
        gradient: The gradient there, like `x`.
    """

    fun: Array
    gap: Array
    x: Any
    gradient: Any


@pytree
class Outcome:
    """A finished solve, over flat vectors. `report.answer` is the point to return."""

    report: Report
    status: Array
    nfev: Array
    history: History | None
    state: State


@pytree
class _Loop:
    run: Run
    nfev: Array
    history: History | None
    interrupted: Array


def solve(
    objective: Objective,
    domain: Domain,
    method: Method,
    start: Array,
    options: Options,
    warm_start: State | Recall | None = None,
) -> Outcome:
    """Run `method` from the projection of `start`. Nothing in the result has a derivative."""
    checksum = checksum_for(method, lax.stop_gradient((objective, domain, options.oracle_error)))
    # From here on, a zero checksum says that the cuts may be used.
    if isinstance(warm_start, State) and not warm_start._is_bare:
        warm_start = replace(warm_start, _checksum=warm_start._checksum - checksum)
    operands = objective, domain, method, start, options, warm_start
    outcome = lanes.run(_solve, *operands, counted=options.progress)
    return replace(outcome, state=replace(outcome.state, _checksum=checksum))


def _solve(
    schedule: lanes.Schedule,
    objective: Objective,
    domain: Domain,
    method: Method,
    start: Array,
    options: Options,
    warm_start: Any,
) -> Outcome:
    """A reading that cannot share a kernel with the solve leaves that one of its own."""
    if not isinstance(method, ActiveSet):
        return _solve_with(schedule, objective, domain, method, start, options, warm_start)
    given = objective, domain, warm_start
    reading, shapes = jax.make_jaxpr(lambda o, d, r: equipped(o, d, False, r), return_shape=True)(
        *given
    )
    read = map(jnp.asarray, jaxprs.call(reading, jax.tree.leaves(given)))
    objective, method = jax.tree.unflatten(jax.tree.structure(shapes), read)
    solve: Any = partial(_solve_with, schedule)
    alone = schedule.in_turn and not fits(reading.jaxpr)
    outcome: Outcome = (lanes.as_lane(solve) if alone else solve)(
        objective, domain, method, start, options, None
    )
    return outcome


def _solve_with(
    schedule: lanes.Schedule,
    objective: Objective,
    domain: Domain,
    method: Method,
    start: Array,
    options: Options,
    warm_start: State | None,
) -> Outcome:
    if warm_start is not None:
        start = jnp.where(warm_start._run.started, warm_start._run.best.point, start)

    def opening(method: Method, domain: Domain, start: Array, options: Options) -> Any:
        return open_run(method, domain, start, objective.aux_shape, options.within)

    # If the oracle cannot share a kernel with the rest of the solve, each other part gets its own.
    monitor, began = options.monitor, None
    quiet = not options.progress and monitor is None
    apart = schedule.in_turn and not (quiet and fits(objective.traced_answer(start)))
    own = lanes.as_lane if apart else lambda part: part
    setting, run = own(opening)(method, domain, start, options.unwatched)
    if monitor is not None:
        began = monitor.start(checksum_of((objective, domain, method, start, options)))
        run, began = lax.optimization_barrier((run, began))

    def unfinished(loop: _Loop) -> Array:
        return (loop.run.status == RUNNING) & (loop.nfev < options.max_evals) & ~loop.interrupted

    def record(loop: _Loop, run: Run, cut: Cut) -> _Loop:
        after = _record(loop, run, cut)
        if monitor is None or began is None:
            return after
        best = run.best
        news = best.point, best.value, best.violation, after.nfev, run.method_state.gap
        return replace(after, interrupted=monitor.poll(unfinished(loop), began, *news))

    loop = fresh = _Loop(run, jnp.int32(0), blank_history(options, start), jnp.array(False))
    if warm_start is not None:
        old = fitted(warm_start, run)

        def compare(fresh: _Loop) -> _Loop:
            cut = Cut(old.best.point, *objective.answer(old.best.point))
            counted = replace(fresh, interrupted=~plausible)  # in lockstep, all lanes come here
            return record(counted, resumed(method, setting, run, old, cut, options.target), cut)

        plausible = old.started & (warm_start._checksum == 0) & (run.status == RUNNING)
        loop = lax.cond(plausible, compare, lambda fresh: fresh, fresh)

    def show(running: Array, loop: _Loop) -> None:
        if schedule.lanes is not None:
            run, done = loop.run, ~unfinished(loop)
            progress.report(
                schedule.lanes, running, loop.nfev, run.best.value, run.method_state.gap, done
            )

    def advancing(loop: _Loop, cut: Cut) -> Run:
        left = jnp.maximum(
            0 if options.is_watched else options.max_evals - loop.nfev - 1, jnp.int32(1)
        )
        return own(advance)(method, setting, loop.run, cut, options.target, left)

    def after_call(loop: _Loop, run: Run, cut: Cut) -> _Loop:
        after = record(loop, run, cut)
        show(unfinished(loop), after)
        return after

    show(~unfinished(loop), loop)
    swept = quiet and _may_sweep(schedule, objective, domain)
    loop = _run_while(unfinished, objective.answer, advancing, after_call, loop, swept)
    report, status = own(conclude)(method, setting, loop.run, loop.interrupted)
    return Outcome(
        report, status, loop.nfev, loop.history, State(kept(method, loop.run), jnp.uint32(0))
    )


def go_on(
    schedule: lanes.Schedule,
    objective: Objective,
    method: Method,
    setting: Setting,
    run: Run,
    calls: Array,
    enough: Array,
) -> Run:
    """Continue `run` until it ends, has made so many `calls`, or has a gap that is `enough`.

    `stepwise.go_on` is the same in Python.
    """

    def unfinished(loop: _Loop) -> Array:
        close = loop.run.method_state.gap <= enough
        return (loop.run.status == RUNNING) & (loop.nfev < calls) & ~close

    def advancing(loop: _Loop, cut: Cut) -> Run:
        return advance(method, setting, loop.run, cut, jnp.full_like(enough, -jnp.inf))

    start = _Loop(run, jnp.int32(0), None, jnp.array(False))
    swept = _may_sweep(schedule, objective, setting.domain)
    return _run_while(unfinished, objective.answer, advancing, _record, start, swept).run


def _run_while(
    unfinished: Callable[[_Loop], Array],
    answer: Callable[..., Any],
    advancing: Callable[[_Loop, Cut], Run],
    record: Callable[[_Loop, Run, Cut], _Loop],
    start: _Loop,
    swept: bool,
) -> _Loop:
    """The one compiled loop over oracle calls."""

    def call(loop: _Loop) -> _Loop:
        cut = Cut(loop.run.point, *answer(*loop.run.question))
        return record(loop, advancing(loop, cut), cut)

    last: _Loop = (sweeps.while_loop if swept else lax.while_loop)(unfinished, call, start)
    return last


def _may_sweep(schedule: lanes.Schedule, objective: Objective, domain: Domain) -> bool:
    """Sweeps repeat some oracle calls, so the host must not notice them."""
    return not schedule.in_turn and is_pure((objective, domain))


def _record(loop: _Loop, run: Run, cut: Cut) -> _Loop:
    history = loop.history
    if history is not None:
        path = (None, None) if history.x is None else (cut.point, cut.gradient)
        entry = History(cut.value, run.method_state.gap, *path)
        history = jax.tree.map(lambda log, new: assign(log, loop.nfev, new), history, entry)
    return _Loop(run, loop.nfev + 1 + run.passes, history, jnp.array(False))


def keeps_path(length: int, point: Array) -> bool:
    return length * point.size <= LARGEST_PATH


def blank_history(options: Options, start: Array) -> History | None:
    if (length := options.history) is None:
        return None
    padding = jnp.inf if options.padded_with_inf else jnp.nan
    numbers = jnp.full(length, padding, start.dtype)
    path = None
    if keeps_path(length, start):
        path = jnp.full((length, start.size), padding, start.dtype)
    return History(numbers, numbers, path, path)


def conclude(
    method: Method, setting: Setting, run: Run, interrupted: Array | bool = False
) -> tuple[Report, Array]:
    """The report on a run that has ended, is out of calls or was `interrupted`, and its status."""
    status = jnp.where(interrupted, Status.INTERRUPTED.value, Status.MAX_EVALS.value)
    status = jnp.where(run.status == RUNNING, status, run.status)
    converged = status == Status.CONVERGED.value
    # The method may have converged on the very call that reached the target.
    state = run.method_state
    overruled = (state.status == Status.CONVERGED.value) & ~converged
    report = method._report(
        setting, replace(state, status=jnp.where(overruled, RUNNING, state.status)), run.best
    )
    answer = select(converged, report.answer, run.best)
    answer = replace(answer, value=jnp.where(answer.value < jnp.inf, answer.value, jnp.nan))
    trusted = run.started & (status != Status.ASSUMPTION_VIOLATED.value)
    if setting.ctol is not None:
        trusted &= answer.violation <= setting.ctol
    certificate = replace(report.certificate, valid=report.certificate.valid & trusted)
    return replace(report, answer=answer, certificate=certificate), status
