"""The loop of a plain call, which runs in Python.

The method's turn is compiled apart from the oracle, so one program serves every objective with the
same number of variables, and Ctrl-C is heard between any two calls.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.status import RUNNING
from plbl._jax import room
from plbl._jax.callbacks import as_raised
from plbl._jax.compiling import Compiled, QuickJit, in_background
from plbl._jax.lanes import as_lane
from plbl._jax.packing import Packing
from plbl._loop import driver
from plbl._loop.driver import Options, Outcome
from plbl._loop.log import Log
from plbl._loop.turn import Run, advance, open_run
from plbl._loop.warm_start import State, checksum_for, fitted, kept, resumed
from plbl._methods.base import Method, Setting
from plbl._oracle import Objective
from plbl._oracle.terms import Terms

Arrays = list[Array]
# A packed run, its next question, and all that the host reads of it: the status, the best value,
# the gap, the best point's violation and the passes of the last turn.
Sent = tuple[Arrays, tuple[Array, ...], Array]
Told = tuple[Cut, list[float]]


@dataclass(frozen=True)
class _Kind:
    """What a turn is compiled for."""

    fixed: Packing  # of the method, its setting and the target
    runs: Packing

    @property
    def quick(self) -> bool:
        return bool(self.fixed.shapes[0]._is_small(self.runs.shapes.point.size))

    def send(self, run: Run) -> Sent:
        news = run.status, run.best.value, run.method_state.gap, run.best.violation, run.passes
        numbers = [jnp.asarray(each).astype(run.point.dtype) for each in news]
        return self.runs.pack(run), run.question, jnp.stack(numbers)


class Aborted(BaseException):
    """An exception has ended a solve, which had got as far as `outcome`."""

    def __init__(self, error: BaseException, outcome: Outcome) -> None:
        self.error, self.outcome = error, outcome


def solve(
    objective: Objective,
    domain: Domain,
    method: Method,
    start: Array,
    options: Options,
    warm_start: State | None = None,
) -> Outcome:
    """`driver.solve`, for concrete arrays on one CPU device."""
    given = [domain, method, start, options.unwatched]
    kind, opening, closing = _ends(Packing.of(given), Packing.of(objective.aux_shape))
    checksum, old = checksum_for(method, (objective, domain, options.oracle_error), np), None
    if warm_start is not None:
        run = fitted(warm_start, kind.runs.shapes)
        if run.started:
            given[2] = run.best.point
            old = run if warm_start._is_bare or int(warm_start._checksum) == int(checksum) else None
    fixed, sent = opening(*given)
    stepper = _Stepper(objective, kind, fixed, *sent[:2])
    if options.monitor is not None:
        stepper.compile(old)
    log = Log(options)

    def outcome(interrupted: bool) -> Outcome:
        report, status, run = closing(fixed, stepper.packed, np.bool_(interrupted))
        nfev, stamp = jax.device_put((np.int32(log.calls), checksum))
        return Outcome(report, status, nfev, log.history(start), State(run, stamp))

    try:
        running = np.asarray(sent[2])[0] == RUNNING
        if running and old is not None:
            running = log.goes_on(*stepper.resume(old))
        while running:
            running = log.goes_on(*stepper.step(log.allowance(method._passes_per_launch())))
    except BaseException as error:
        # Ctrl-C before the first answer should not wait for a compiler.
        impatient = not log.calls and not isinstance(error, Exception)
        if impatient or any(array.is_deleted() for array in stepper.packed):
            raise
        raise Aborted(as_raised(error), outcome(True)) from None
    return outcome(log.interrupted)


def go_on(
    objective: Objective, method: Method, setting: Setting, run: Run, calls: int, enough: float
) -> Run:
    """Continue `run` until it ends, has made so many `calls`, or has a gap that is `enough`."""
    constants = method, setting, np.array(-np.inf, run.point.dtype)
    kind = _Kind(Packing.of(constants), Packing.of(run))
    fixed, sent = _pack(kind, constants, run)
    stepper = _Stepper(objective, kind, fixed, *sent[:2])
    for _ in range(calls):
        status, _, gap, *_ = stepper.step(None)[1]
        if status != RUNNING or gap <= enough:
            break
    last: Run = _unpack(kind, stepper.packed)
    return last


class _Stepper:
    """A run in progress. Each call gives the cut, and what the host reads of the run."""

    def __init__(
        self, objective: Objective, kind: _Kind, fixed: Arrays, packed: Arrays, question: Any
    ) -> None:
        self._objective, self._kind, self._fixed = objective, kind, fixed
        self._oracle, self._turn = _oracle(jax.tree.structure(objective)), _turn(kind)
        self.packed, self._question, self._data = packed, question, jax.tree.leaves(objective)

    def compile(self, old: Run | None) -> None:
        """Get that done before a clock starts."""
        self._oracle.lower(self._data, *self._question).compile()
        if old is not None:
            _resume.jitted.lower(self._kind, self._fixed, self.packed, old, old.best).compile()
        self._turn.wait()

    def step(self, allowance: Any) -> Told:
        point, answer = self._question[0], self._ask(*self._question)
        self.packed, self._question, news = self._turn(self._fixed, self.packed, allowance, *answer)
        return Cut(point, *answer), np.asarray(news).tolist()

    def resume(self, old: Run) -> Told:
        cut = replace(Cut(old.best.point, *self._ask(old.best.point)), terms=None)
        self.packed, self._question, news = _resume(self._kind, self._fixed, self.packed, old, cut)
        return cut, np.asarray(news).tolist()

    def _ask(self, *question: Array) -> Any:
        answer = self._oracle(self._data, *question)
        if self._objective.program.calls_host:  # it may raise, and the turn would consume the run
            jax.block_until_ready(answer)
        return answer


@room.cached
def _turn(kind: _Kind) -> Compiled:
    def turn(fixed: Arrays, packed: Arrays, allowance: Any, *answer: Any) -> Sent:
        (method, setting, target), run = kind.fixed.unpack(fixed), kind.runs.unpack(packed)
        return kind.send(advance(method, setting, run, Cut(run.point, *answer), target, allowance))

    cut, state = kind.runs.shapes.best, (kind.fixed.packed_shapes, kind.runs.packed_shapes)
    terms = None
    if count := kind.fixed.shapes[1].terms:
        shapes = (count,), (count, cut.point.size)
        terms = Terms(*(jax.ShapeDtypeStruct(shape, cut.value.dtype) for shape in shapes))  # type: ignore[arg-type]
    answer, allowance = [cut.value, cut.gradient, cut.aux, terms, cut.relations], None
    if (local := getattr(kind.runs.shapes.method_state, "local", None)) is not None:
        answer, allowance = [*answer, local], jax.ShapeDtypeStruct((), np.int32)
    return in_background(turn, *state, allowance, *answer, quick=kind.quick, donated=[1])


@room.cached
def _ends(given: Packing, aux: Packing) -> tuple[_Kind, Compiled, Compiled]:
    """The programs that open and close a solve."""

    @jax.jit
    def begin(domain: Domain, method: Method, start: Array, options: Options) -> Any:
        setting, run = open_run(method, domain, start, aux.shapes, options.within)
        return (method, setting, options.target), run

    def opening(*operands: Any) -> tuple[Arrays, Sent]:
        constants, run = begin(*operands)
        return kind.fixed.pack(constants), kind.send(run)

    def closing(fixed: Arrays, packed: Arrays, interrupted: Array) -> Any:
        (method, setting, _), run = kind.fixed.unpack(fixed), kind.runs.unpack(packed)
        return *driver.conclude(method, setting, run, interrupted), kept(method, run)

    kind = _Kind(*map(Packing.of, jax.eval_shape(begin, *given.shapes)))
    _turn(kind)  # the longest to compile starts first
    state = kind.fixed.packed_shapes, kind.runs.packed_shapes
    opens = in_background(opening, *given.shapes, quick=kind.quick)
    flag = jax.ShapeDtypeStruct((), np.bool_)
    return kind, opens, in_background(closing, *state, flag, quick=kind.quick)


@room.cached
def _oracle(structure: Any) -> Any:
    """A jitted function would compare the programs at every call."""

    def oracle(data: Arrays, *question: Array) -> Any:
        return structure.unflatten(data).answer(*question)

    return jax.jit(as_lane(oracle))


_quickly = partial(QuickJit, static_argnums=0)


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
