"""The loop of a plain call, which runs in Python.

The method's turn is compiled apart from the oracle, so one program serves every objective with the
same number of variables, and Ctrl-C is heard between any two calls.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.status import RUNNING
from plbl._jax.compiling import Compiled, as_lane, compiler_options, in_background
from plbl._jax.packing import Packing
from plbl._loop import driver, progress
from plbl._loop.driver import History, Options, Outcome
from plbl._loop.turn import Run, advance, open_run
from plbl._loop.warm_start import State, check_fits, checksum_of, resumed
from plbl._methods.base import Method, Setting
from plbl._oracle import Objective
from plbl._oracle.objective import Program

# Optimising a turn takes several seconds. Up to this many variables no solve would win them back.
QUICK_DIMENSION = 32
# So many of the latest kinds of solve, and of objective, stay compiled.
CACHED = 256

Arrays = list[Array]
# A packed run, its next point, and all that the host reads of it: status, best value and gap.
Sent = tuple[Arrays, Array, Array]


@dataclass(frozen=True)
class _Kind:
    """What a turn is compiled for."""

    fixed: Packing  # of the method, its setting and the target
    runs: Packing

    @property
    def quick(self) -> bool:
        return bool(self.runs.shapes.point.size <= QUICK_DIMENSION)

    def send(self, run: Run) -> Sent:
        news = run.status.astype(run.point.dtype), run.best.value, run.method_state.gap
        return self.runs.pack(run), run.point, jnp.stack(news)


def solve(
    objective: Objective,
    domain: Domain,
    method: Method,
    start: Array,
    options: Options,
    warm_start: State | None = None,
) -> Outcome:
    """`driver.solve`, for concrete arrays on one CPU device."""
    given = [domain, method, start, replace(options, history=None, progress=False)]
    kind, opening, closing = _ends(Packing.of(given), Packing.of(objective.aux_shape))
    checksum, old = checksum_of((objective, domain), np), None
    if warm_start is not None:
        check_fits(warm_start._run, kind.runs.shapes)
        if warm_start._run.started:
            given[2] = warm_start._run.best.point
            old = warm_start._run if int(warm_start._checksum) == int(checksum) else None
    fixed, sent = opening(*given)
    log, budget = _Log(options), int(options.max_evals)

    def goes_on(cut: Cut, status: float, best: float, gap: float) -> bool:
        done = status != RUNNING or log.calls + 1 >= budget
        log.add(cut, best, gap, done)
        return not done

    running = np.asarray(sent[2])[0] == RUNNING
    if running and old is not None:
        cut = Cut(old.best.point, *_oracle(objective.program)(objective.params, old.best.point))
        sent = _resume(kind, fixed, sent[0], old, cut)
        running = goes_on(cut, *np.asarray(sent[2]).tolist())
    packed = _iterate(objective, kind, fixed, sent, goes_on) if running else sent[0]
    report, status, run = closing(fixed, packed)
    nfev, checksum = jax.device_put((np.int32(log.calls), checksum))
    return Outcome(report, status, nfev, log.history(start), State(run, checksum))


def go_on(
    objective: Objective, method: Method, setting: Setting, run: Run, calls: int, enough: float
) -> Run:
    """Continue `run` until it ends, has made so many `calls`, or has a gap that is `enough`."""
    constants, made = (method, setting, np.array(-np.inf, run.point.dtype)), itertools.count(1)
    kind = _Kind(Packing.of(constants), Packing.of(run))

    def goes_on(_: Cut, status: float, __: float, gap: float) -> bool:
        return status == RUNNING and next(made) < calls and not gap <= enough

    fixed, sent = _pack(kind, constants, run)
    last: Run = _unpack(kind, _iterate(objective, kind, fixed, sent, goes_on))
    return last


def _iterate(
    objective: Objective, kind: _Kind, fixed: Arrays, sent: Sent, goes_on: Callable[..., bool]
) -> Arrays:
    oracle, turn, (run, point, _) = _oracle(objective.program), _turn(kind), sent
    while True:
        answer = oracle(objective.params, point)
        cut, (run, point, news) = Cut(point, *answer), turn(fixed, run, *answer)
        if not goes_on(cut, *np.asarray(news).tolist()):
            return run


@lru_cache(CACHED)
def _turn(kind: _Kind) -> Compiled:
    def turn(fixed: Arrays, packed: Arrays, *answer: Any) -> Sent:
        (method, setting, target), run = kind.fixed.unpack(fixed), kind.runs.unpack(packed)
        return kind.send(advance(method, setting, run, Cut(run.point, *answer), target))

    cut, state = kind.runs.shapes.best, (kind.fixed.packed_shapes, kind.runs.packed_shapes)
    answer = cut.value, cut.gradient, cut.aux
    return in_background(turn, *state, *answer, quick=kind.quick, donated=[1])


@lru_cache(CACHED)
def _ends(given: Packing, aux: Packing) -> tuple[_Kind, Compiled, Compiled]:
    """The programs that open and close a solve."""

    @jax.jit
    def begin(domain: Domain, method: Method, start: Array, options: Options) -> Any:
        setting, run = open_run(method, domain, start, aux.shapes, options.within)
        return (method, setting, options.target), run

    def opening(*operands: Any) -> tuple[Arrays, Sent]:
        constants, run = begin(*operands)
        return kind.fixed.pack(constants), kind.send(run)

    def closing(fixed: Arrays, packed: Arrays) -> Any:
        (method, setting, _), run = kind.fixed.unpack(fixed), kind.runs.unpack(packed)
        return *driver.conclude(method, setting, run), run

    kind = _Kind(*map(Packing.of, jax.eval_shape(begin, *given.shapes)))
    _turn(kind)  # the longest to compile starts first
    state = kind.fixed.packed_shapes, kind.runs.packed_shapes
    opens = in_background(opening, *given.shapes, quick=kind.quick)
    return kind, opens, in_background(closing, *state, quick=kind.quick)


@lru_cache(CACHED)
def _oracle(program: Program) -> Callable[..., Any]:
    """A jitted function would compare the programs at every call."""

    def oracle(params: tuple[Array, ...], point: Array) -> Any:
        return Objective(params, program)(point)

    return jax.jit(as_lane(oracle))


_quickly = partial(jax.jit, static_argnums=0, compiler_options=compiler_options(quick=True))


@_quickly
def _resume(kind: _Kind, fixed: Arrays, fresh: Arrays, old: Run, cut: Cut) -> Sent:
    method, setting, target = kind.fixed.unpack(fixed)
    return kind.send(resumed(method, setting, kind.runs.unpack(fresh), old, cut, target))


@_quickly
def _pack(kind: _Kind, constants: Any, run: Run) -> tuple[Arrays, Sent]:
    """The turn overwrites its run, so this is a copy."""
    return kind.fixed.pack(constants), kind.send(jax.tree.map(jnp.copy, run))


@_quickly
def _unpack(kind: _Kind, packed: Arrays) -> Any:
    return kind.runs.unpack(packed)


class _Log:
    """The count of calls, the history and the progress bar."""

    def __init__(self, options: Options) -> None:
        self.calls = 0
        self._options = options
        self._entries: list[History] = []

    def add(self, cut: Cut, best: float, gap: float, done: bool) -> None:
        self.calls += 1
        if self._options.history is not None:
            has_path = driver.keeps_path(self._options.history, cut.point)
            path = (cut.point, cut.gradient) if has_path else (None, None)
            self._entries.append(History(cut.value, cast(Array, gap), *path))
        if self._options.progress:
            progress.show(1, True, self.calls, best, gap, done)

    def history(self, start: Array) -> History | None:
        def column(blank: Any, *entries: Any) -> Array:
            whole = np.full(blank.shape, np.nan, blank.dtype)
            for row, entry in enumerate(entries):
                whole[row] = entry
            return jax.device_put(whole)

        if self._options.history is None:
            return None
        blank = jax.eval_shape(partial(driver.blank_history, self._options.history), start)
        history: History = jax.tree.map(column, blank, *self._entries)
        return history
