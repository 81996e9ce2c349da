"""One turn of any solve: from the oracle's answer to the next point to evaluate.

It keeps the best point, retreats from non-finite values, and ends runs that the method would not.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain, Nudge
from plbl._core.feasible.nudge import SIZE_EXPONENT
from plbl._core.feasible.shapes import farthest
from plbl._core.status import RUNNING, Status
from plbl._jax.pytrees import pytree, select, when
from plbl._methods.base import Method, Observation, Setting
from plbl._oracle.relations import Relations

# A nudge changes the value by no more than this share of the tolerance.
NUDGE_SHARE = 0.01
# A step that met a non-finite value is cut to this share, as often as it takes.
RETREAT = 0.25
# Steps grow geometrically on an unbounded problem. One that is still falling this many times the
# start's size away has left every sensible scale, while float32 can still hold its square.
UNBOUNDED_DISTANCE = 1e15
# A start on the edge of the objective's domain is tried nudged, nudged up, nudged down, and as is.
START_ATTEMPTS = 4
# The first of those nudges takes a variable that starts at zero to be no larger than this.
SMALLEST_UNIT = 1e-8


@pytree
class Run:
    method_state: Any
    start: Array
    point: Array  # where the oracle is called next
    best: Cut  # its value is infinite until a finite one is seen
    started: Array  # the method has been told a cut
    failures: Array  # non-finite answers since the last finite one
    fraction: Array  # how much of the way from the best point to the trial `point` lies
    status: Array

    @property
    def question(self) -> tuple[Array, ...]:
        """The arguments of the next oracle call."""
        tilt = getattr(self.method_state, "tilt", None)
        return (self.point,) if tilt is None else (self.point, tilt)

    @property
    def passes(self) -> Any:
        """Those that the method made over the problem in the last turn, with no oracle call."""
        if not hasattr(self.method_state, "passes"):
            return 0
        return jnp.where(self.failures > 0, 0, self.method_state.passes)


def open_run(
    method: Method, domain: Domain, start: Array, aux_shape: Any, within: Callable[[Nudge], Setting]
) -> tuple[Setting, Run]:
    """Enter the domain, and begin there."""
    entered, nudge, inhabited = method._enter(domain, start)
    sound, setting = jnp.isfinite(start).all(), within(nudge)
    run = begin(method, setting, jnp.where(sound & inhabited, entered, start), aux_shape)
    status = jnp.where(inhabited, run.status, Status.INFEASIBLE.value)
    return setting, replace(run, status=jnp.where(sound, status, Status.NONFINITE.value))


def begin(method: Method, setting: Setting, start: Array, aux_shape: Any) -> Run:
    aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), aux_shape)
    blank = Cut(start, jnp.zeros((), start.dtype), jnp.zeros_like(start), aux)
    if setting.relations is not None:
        blank = replace(blank, relations=Relations.unknown(setting.relations, start))
    return Run(
        method_state=method._init(setting, blank),
        start=start,
        point=_start_attempt(setting, start, jnp.int32(0)),
        best=replace(blank, value=blank.value + jnp.inf),
        started=jnp.array(False),
        failures=jnp.int32(0),
        fraction=jnp.ones_like(blank.value),
        status=jnp.int32(RUNNING),
    )


def advance(
    method: Method, setting: Setting, run: Run, cut: Cut, target: Array, allowance: Any = 1
) -> Run:
    """Take in the oracle's answer at `run.point`. For `allowance`, see `Observation`."""
    usable = jnp.isfinite(cut.value) & jnp.isfinite(cut.gradient @ cut.gradient)
    cut, terms, local = replace(cut, terms=None, local=None), cut.terms, cut.local
    if local is not None:  # only an oracle call can tell whether the target is reached
        usable, allowance = usable & local.finite, jnp.where(target > -jnp.inf, 1, allowance)
    if terms is not None:
        usable &= jnp.isfinite(jnp.sum(terms.gradients**2))
    if cut.relations is not None:
        usable &= cut.relations.finite
    better = _better(setting, cut, run.best) | reaches(setting, cut, target)
    best = select(jnp.isfinite(cut.value) & better, cut, run.best)
    observed = Observation(cut, best, ~run.started, run.fraction, terms, local, allowance)
    state = when(usable, lambda state: method._tell(setting, state, observed), run.method_state)
    failures = jnp.where(usable, 0, run.failures + 1)
    run = replace(
        run,
        method_state=state,
        best=best,
        started=run.started | usable,
        failures=failures,
        fraction=jnp.where(usable | ~run.started, 1, RETREAT * run.fraction),
    )

    eps = jnp.finfo(cut.point.dtype).eps
    exhausted = jnp.where(run.started, run.fraction < eps**2, failures >= START_ATTEMPTS)
    status = jnp.where(exhausted, Status.NONFINITE.value, state.status)
    status = jnp.where(_unbounded(setting, run, cut), Status.UNBOUNDED.value, status)
    status = jnp.where(reaches(setting, best, target), Status.TARGET_REACHED.value, status)
    return replace(run, point=next_point(setting, run), status=status)


def reaches(setting: Setting, cut: Cut, target: Array) -> Array:
    low = cut.value <= target
    return low if setting.ctol is None else low & (cut.violation <= setting.ctol)


def _better(setting: Setting, cut: Cut, other: Cut) -> Array:
    """Feasible points go by their values, and come before the others, which go by violation.

    One that only rounding keeps from being feasible counts as feasible, and a tolerance higher.
    """
    if (ctol := setting.ctol) is None:
        return cut.value < other.value

    def rank(one: Cut) -> tuple[Array, Array]:
        handicap = jnp.where(one.violation > ctol, setting.tolerance(cut.value), 0)
        return jnp.maximum(one.excess, ctol), one.value + handicap

    (ours, value), (theirs, rival) = rank(cut), rank(other)
    return (ours < theirs) | ((ours == theirs) & (value < rival))


def _unbounded(setting: Setting, run: Run, cut: Cut) -> Array:
    distance, limits = jnp.abs(cut.point).max(), jnp.finfo(cut.point.dtype)
    far = distance > UNBOUNDED_DISTANCE * jnp.maximum(1, jnp.abs(run.start).max())
    # A value that is still positive may be a loss in extreme units, so it is followed further.
    far &= (cut.value < 0) | (distance > farthest(cut.point))
    falling = (far & (cut.value <= run.best.value)) | (cut.value == -jnp.inf)
    if not (domain := setting.domain).unconstrained:  # a set may be huge, and yet bounded

        def is_open(_: Array) -> Array:
            way = cut.point - run.start
            return domain.recedes(way) | (domain.recedes(-way) & (cut.value == -jnp.inf))

        falling = when(falling, is_open, falling)
    if cut.relations is None or setting.ctol is None:
        return falling
    # So far out, rounding and the nudge violate a relation by more than is allowed.
    allowed = setting.ctol + cut.relations.rounding(cut.point) / limits.eps ** (1 - SIZE_EXPONENT)
    return falling & (cut.relations.violations <= allowed).all()


def next_point(setting: Setting, run: Run) -> Array:
    trial = run.method_state.trial
    best = getattr(run.method_state, "reference", run.best)
    move = run.fraction * (trial - best.point)
    point = jnp.where(run.failures > 0, best.point + move, trial)
    slope = jnp.where(jnp.isfinite(best.gradient), best.gradient, 0)
    resolution = getattr(run.method_state, "resolution", jnp.inf)
    if resolution is None:
        return jnp.where(run.started, point, _start_attempt(setting, run.start, run.failures))
    limit = NUDGE_SHARE * jnp.minimum(setting.tolerance(best.value), resolution)
    return lax.cond(
        run.started,
        lambda: setting.nudge(point, jnp.abs(point) + jnp.abs(move), slope, limit),
        lambda: _start_attempt(setting, run.start, run.failures),
    )


def _start_attempt(setting: Setting, start: Array, attempt: Array) -> Array:
    if setting.nudge.anchor is None:
        return start
    scale = jnp.where(attempt < START_ATTEMPTS - 1, jnp.maximum(1, jnp.abs(start)), 0)
    scale = jnp.where(attempt == 0, jnp.where(start == 0, SMALLEST_UNIT, jnp.abs(start)), scale)
    if setting.domain.unconstrained:
        upward = jnp.sign(setting.nudge.anchor) * scale
        scale = jnp.where(attempt == 0, scale, jnp.where(attempt == 1, upward, -upward))
    return setting.nudge(start, scale)
