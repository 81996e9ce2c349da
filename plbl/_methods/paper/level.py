"""What the paper's methods share: one loop around one projection onto a level set.

A run is a sequence of phases. Each sets an `Aim`, the point to project and the level, and takes in
projections and cuts until it is `done`. A method is its `_plan`, which chooses the next phase.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from plbl._certificate.proof import CLEAR_ROUNDINGS, convex_certificate
from plbl._core import feasible
from plbl._core.bundle import ROUNDINGS, Bundle, Cut
from plbl._core.feasible import Step
from plbl._core.stack import row_norms
from plbl._core.status import RUNNING, Stall, Status
from plbl._jax.pytrees import pytree, select, when
from plbl._methods.base import LEAST_ATOL, Method, Observation, Report, Setting
from plbl._methods.paper import assumptions
from plbl._methods.paper.audit import Audit
from plbl._methods.paper.scales import Scales
from plbl._methods.paper.search import Search
from plbl._methods.paper.window import Window

# The phases. An audit is a certificate search that checks an answer before it is returned.
START, MAIN, SEARCH, AUDIT = range(4)
# What a phase does to the window as it opens; see `Window.open`.
NOTHING, KEEP, CHANGE, CLEAR = range(4)

# Levels lie a third of a gap apart, so a gap of fewer roundings than this cannot be reduced.
LEAST_ROUNDINGS = 4
# A run has stalled after this many futile steps with no progress between them.
PATIENCE = 20
# A step cut to this share has met the edge of the objective's domain, and its gain is no progress.
JAMMED = 1e-4
# Every turn without an oracle call closes a third of a gap; this many cross all of float64.
MOST_TURNS = 8192
# An audit aims this share of the tolerance below its centre, which leaves room for rounding.
AUDIT_DEPTH = 0.9
# A value within this many least gaps of zero is all rounding, and has no size of its own.
BLUR = 10


@pytree
class Aim:
    point: Array  # what is projected next: the paper's x^t, or the centre of a search
    level: Array
    base: Cut  # where the phase started
    opening: Array


@pytree
class LevelState:
    trial: Array
    status: Array
    gap: Array
    resolution: Array  # the difference of values that matters now, which nudges stay below
    phase: Array
    done: Array
    aim: Aim
    window: Window
    best: Cut  # unlike the driver's, it always has a finite gradient
    search: Search
    audit: Audit
    scales: Scales
    nonconvex: Array  # a cut has passed above a value, by more than noise
    reduction: Any
    own: Any  # what only one method needs
    solved: Array  # the last projection was
    idle: Array
    terms: Array  # the tolerances and fields that the conclusions so far rest on


@pytree
class LevelMethod(Method):
    # With the optimal value given, an audit needs no proof, and gets only a call for each cut.
    _knows_optimum: ClassVar[bool] = False

    def __post_init__(self) -> None:
        Method._check(self)
        assumptions.check(self, batched=True)

    def _check(self) -> None:
        Method._check(self)
        assumptions.check(self, batched=False)

    def _blank(self, state: LevelState) -> LevelState:
        """Fill in `reduction` and `own`."""
        return state

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        """A phase is done: open the next, or end the run."""
        raise NotImplementedError

    def _observe(self, setting: Setting, state: LevelState, observed: Observation) -> LevelState:
        """Take in a cut. `state.best` accounts for it, but the window does not yet."""
        return state

    def _land(self, setting: Setting, state: LevelState, step: Step) -> LevelState:
        """Take in a projection of the main phase. `state.trial` is where it led."""
        return state

    def _review(self, setting: Setting, state: LevelState) -> LevelState:
        """Look at the state after any projection, and set its `gap`."""
        return state

    def _model(self, state: LevelState, cuts: Cut) -> Cut:
        """Cuts of the function that is being minimised, from one or many of the objective."""
        return cuts

    def _weak_convexity(self) -> Any:
        """The promised modulus, or None if nothing is promised."""
        return 0

    def _info(self, setting: Setting, state: LevelState, returned: Cut) -> Any:
        return None

    def _conclude(self, setting: Setting, state: LevelState, best: Cut) -> Report:
        window, at = state.window, select(converged(state), state.best, best)
        bundle, multipliers, tolerance = (
            window.bundle,
            window.multipliers,
            setting.tolerance(at.value),
        )
        proof = convex_certificate(setting.domain, bundle, at, multipliers, window.empty, tolerance)
        return Report(at, proof, bundle, multipliers, self._info(setting, state, at))

    def _init(self, setting: Setting, blank: Cut) -> LevelState:
        zero, size = blank.value, self._buffer_size(blank.point.size)
        state = LevelState(
            trial=blank.point,
            status=jnp.int32(RUNNING),
            gap=zero + jnp.inf,
            resolution=zero + jnp.inf,
            phase=jnp.int32(START),
            done=jnp.array(True),
            aim=Aim(blank.point, zero, blank, jnp.int32(NOTHING)),
            window=Window.blank(setting.domain, size, blank),
            best=replace(blank, value=zero + jnp.inf),
            search=Search.begin(zero, zero, zero),
            audit=Audit.begin(zero, blank.point),
            scales=Scales.blank(blank),
            nonconvex=jnp.array(False),
            reduction=None,
            own=None,
            solved=jnp.array(True),
            idle=jnp.int32(0),
            terms=self._terms(setting, zero),
        )
        return assumptions.cast(self, zero)._blank(state)

    def _tell(self, setting: Setting, state: LevelState, observed: Observation) -> LevelState:
        method = assumptions.cast(self, state.gap)
        state = method._take_cut(setting, state, observed)

        def turn(carry: tuple[LevelState, Array, Array]) -> tuple[LevelState, Array, Array]:
            state, _, turns = carry
            suited = state.scales.suited(setting, state.best.value)
            state = _eased(setting, select(state.done, method._plan(suited, state), state))
            state = end_if(turns >= MOST_TURNS, state, Status.STALLED)
            aimed = (state.status == RUNNING) & ~state.done
            state = when(aimed, lambda state: method._project(suited, state), state)
            return state, state.done, turns + 1

        start = state, jnp.array(True), jnp.int32(0)
        state = lax.while_loop(lambda c: (c[0].status == RUNNING) & c[1], turn, start)[0]
        domain, best = setting.domain, state.best.point
        going = (state.status == RUNNING) & jnp.isfinite(state.trial).all()
        trial = jnp.where(going, state.trial, best)
        if domain.has_own_rows:
            units = domain.balanced_units
            outside = domain.excludes(trial, best, units)
            trial = when(outside, lambda trial: feasible.inside(domain, trial, best, units), trial)
        return replace(state, trial=trial)

    def _resume(self, setting: Setting, state: LevelState) -> LevelState:
        terms = self._terms(setting, state.gap)
        anew = (state.status != RUNNING) | (terms != state.terms).any()
        state = select(anew, replace(enter(state, START, done=True), idle=jnp.int32(0)), state)
        return replace(state, status=jnp.int32(RUNNING), terms=terms)

    def _report(self, setting: Setting, state: LevelState, best: Cut) -> Report:
        suited = state.scales.suited(setting, best.value)
        report = assumptions.cast(self, state.gap)._conclude(suited, state, best)
        unlike = state.scales.unlike & (suited.tolerance(best.value) > least_gap(best))
        return replace(report, cause=jnp.where(unlike, jnp.int32(Stall.UNITS.value), -1))

    def _terms(self, setting: Setting, like: Array) -> Array:
        terms = setting.rtol, setting.atol, *assumptions.values(self)
        return jnp.stack([jnp.asarray(term).astype(like.dtype) for term in terms])

    def _model_bundle(self, state: LevelState) -> Bundle:
        bundle = state.window.bundle
        return Bundle.of(self._model(state, bundle.cuts), bundle.stamps)

    def _take_cut(self, setting: Setting, state: LevelState, observed: Observation) -> LevelState:
        cut, window, aim = observed.cut, state.window, state.aim
        model = self._model(state, cut)
        # A step is futile if its cut does not remove the point that it was meant for.
        excess = model.value + model.gradient @ (aim.point - cut.point) - aim.level
        futile = (excess <= least_gap(model)) | (observed.fraction < 1) | ~state.solved
        broken = ~assumptions.in_range(self)
        overshoot, squares = _overshoot(window.bundle, cut)
        size = jnp.maximum(jnp.abs(cut.value), jnp.abs(window.bundle.cuts.value))
        allowed = setting.tolerance(size) + noise(cut)
        nonconvex = state.nonconvex | ((overshoot > allowed).any() & ~setting.convex)
        if self._weak_convexity() is not None:
            overshoot -= self._weak_convexity() / 2 * squares
            broken |= (overshoot > allowed).any()
            # A smaller overshoot is the oracle's noise, and may be all that the cut removes.
            futile |= excess <= LEAST_ROUNDINGS * overshoot.max()
        jammed = observed.fraction < JAMMED
        idle = state.idle + ((state.phase == MAIN) & futile | jammed).astype(jnp.int32)
        idle = jnp.where((cut.value < state.best.value - least_gap(cut)) & ~jammed, 0, idle)
        best = select(cut.value < state.best.value, cut, state.best)
        scales = state.scales.observe(cut, observed.first)
        state = replace(state, best=best, idle=idle, scales=scales, nonconvex=nonconvex)
        state = self._observe(scales.suited(setting, best.value), state, observed)

        search, over = state.search.after_value(model.value, window.active)
        audit = state.audit.after_cut(aim.base, cut, search.depth)
        if not self._knows_optimum:
            over = jnp.where(state.phase == AUDIT, search.refuted | audit.tired(size.size), over)
        searched = replace(state, search=search, audit=audit, done=over)
        state = select(searching(state), searched, state)
        state = _eased(setting, end_if(state.idle >= PATIENCE, state, Status.STALLED))
        state = end_if(broken, state, Status.ASSUMPTION_VIOLATED)
        stored = ~(searching(state) & over)
        window = when(stored, lambda w: w.add(cut, keep_active=searching(state)), window)
        return replace(state, window=window)

    def _project(self, setting: Setting, state: LevelState) -> LevelState:
        aim, domain = state.aim, setting.domain
        window = when(
            aim.opening != NOTHING,
            lambda window: window.open(
                domain, aim.base, changed=aim.opening == CHANGE, clear=aim.opening == CLEAR
            ),
            state.window,
        )
        model = self._model_bundle(replace(state, window=window))
        auditing = state.phase == AUDIT
        units = jnp.where(auditing, state.audit.units, 1)
        window, step = window.project(domain, model, aim.point, aim.level, units)
        audit = when(
            auditing,
            lambda audit: audit.after_step(domain, window, aim.base, state.scales, step.move),
            state.audit,
        )
        state = replace(
            state,
            trial=aim.point + jnp.where(auditing, audit.share, 1) * step.move,
            aim=replace(aim, opening=jnp.int32(NOTHING)),
            window=window,
            audit=audit,
            solved=step.solved,
        )
        search, over = state.search.after_step(step)
        if not self._knows_optimum:  # a set that is empty with no proof is tried in other units
            closed = (over & (state.nonconvex | (audit.gap < jnp.inf))) | audit_proved(state)
            over = jnp.where(auditing, closed, over)
        searched = replace(state, search=search, done=over)
        state = select(searching(state), searched, self._land(setting, state, step))
        return self._review(setting, state)


def enter(state: LevelState, phase: int, *, done: bool = False) -> LevelState:
    return replace(state, phase=jnp.int32(phase), done=jnp.array(done))


def begin_search(
    state: LevelState, phase: int, centre: Cut, search: Search, opening: Any = CLEAR
) -> LevelState:
    aim = Aim(centre.point, centre.value - search.depth, centre, jnp.int32(opening))
    return replace(enter(state, phase), aim=aim, search=search, resolution=search.depth)


def begin_audit(
    state: LevelState, centre: Cut, level: Array, floor: Array, opening: Any = KEEP
) -> LevelState:
    """Seek a proof that no value is below `level`, or else a value below `floor`."""
    search = Search.begin(jnp.maximum(centre.value - level, 2 * least_gap(centre)), jnp.inf, floor)
    bundle = state.window.bundle
    reach = jnp.where(bundle.filled, row_norms(bundle.cuts.point - centre.point[None]), 0).max()
    audit = Audit.begin(
        jnp.where(reach > 0, reach, state.scales.first_length(centre)), centre.point
    )
    return replace(begin_search(state, AUDIT, centre, search, opening), audit=audit)


def audit_proved(state: LevelState) -> Array:
    """Whether the audit has proved its level, but for the rounding that it left room for."""
    return AUDIT_DEPTH * state.audit.gap <= state.search.depth


def _eased(setting: Setting, state: LevelState) -> LevelState:
    """Go on after a failure, if the run was working to a finer `atol` than a success needs."""
    best, old = state.best, state.scales
    least = jnp.where(jnp.abs(best.value) > BLUR * least_gap(best), LEAST_ATOL, setting.atol)
    scales = replace(old, least_atol=least)
    coarser = scales.suited(setting, best.value).atol > old.suited(setting, best.value).atol
    again = replace(enter(state, START, done=True), status=jnp.int32(RUNNING), idle=jnp.int32(0))
    failed = (state.status != RUNNING) & ~converged(state)
    return select(failed & coarser, replace(again, scales=scales), state)


def searching(state: LevelState) -> Array:
    return state.phase >= SEARCH


def converged(state: LevelState) -> Array:
    return state.status == Status.CONVERGED.value


def end(state: LevelState, status: Status) -> LevelState:
    return replace(state, status=jnp.int32(status.value))


def end_if(condition: Array, state: LevelState, status: Status) -> LevelState:
    return select(condition, end(state, status), state)


def first_of(*cases: tuple[Array, LevelState], otherwise: LevelState) -> LevelState:
    """The state of the first case whose condition holds."""
    for condition, state in reversed(cases):
        otherwise = select(condition, state, otherwise)
    return otherwise


def rounding(cut: Cut) -> Array:
    """The uncertainty of a difference of values near `cut`."""
    size = jnp.abs(cut.gradient) @ jnp.abs(cut.point) + 2 * jnp.abs(cut.value)
    return ROUNDINGS * jnp.finfo(cut.value.dtype).eps * size


def least_gap(cut: Cut) -> Array:
    """The least gap that rounding lets a method work on; its square must not underflow either."""
    return LEAST_ROUNDINGS * rounding(cut) + jnp.finfo(cut.value.dtype).tiny ** 0.5


def noise(cut: Cut) -> Array:
    """More than rounding explains. The constant is for objectives whose terms cancel near zero."""
    return CLEAR_ROUNDINGS * (rounding(cut) + jnp.finfo(cut.value.dtype).eps)


def _overshoot(bundle: Bundle, cut: Cut) -> tuple[Array, Array]:
    """How far each cut or the new one is too high at the other's point; their squared distance."""
    offsets = cut.point[None, :] - bundle.cuts.point
    view = bundle.seen_from(cut.point, cut.value)
    new_errors = bundle.cuts.value - cut.value + offsets @ cut.gradient
    drift = ROUNDINGS * jnp.finfo(offsets.dtype).eps * (jnp.abs(offsets) @ jnp.abs(cut.gradient))
    uncertain = CLEAR_ROUNDINGS * (view.rounding + drift)
    excess = -jnp.minimum(view.errors, new_errors) - uncertain
    return jnp.where(bundle.filled, excess, -jnp.inf), view.squared_distances
