"""A turn with constraints as functions: on the penalised objective, or on the violation alone.

Raising a weight takes another QP, but no oracle call. Where no weight is enough, the method starts
afresh from the least violating point, and minimises the largest violation. If it proves that to be
above `ctol`, the problem is infeasible. If it gets below, it starts afresh with heavier weights.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.status import RUNNING, Status
from plbl._jax.pytrees import first, loop, pytree, select, take, when
from plbl._methods.adaptive import trial
from plbl._methods.adaptive.common.messages import Situation, Tolerances
from plbl._methods.adaptive.descent import units
from plbl._methods.adaptive.penalty import PenalisedModel
from plbl._methods.adaptive.penalty.weights import Weights, opening, penalised, relations_of
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.stopping import ConvexRule
from plbl._methods.adaptive.turn import learn
from plbl._methods.base import Observation, Setting
from plbl._oracle.terms import Terms

# A solve comes back from restoring feasibility this often.
RETURNS = 2
# For one trial, the weights and the step size are adjusted at most this often.
MOST_ROUNDS = 40
# A correction that takes away the whole decrease shortens the step by this factor.
FAILED_CORRECTION = 0.15
# The violation is minimised to `ctol` over this.
RESTORING_RATIO = 100.0
# A least violation of this many working tolerances is real, even if its proof is in doubt.
AMPLE = 1e3


@pytree
class ConstrainedState(AdaptiveState):
    model: PenalisedModel
    reopening: Array  # the next call starts afresh
    start_value: Array  # the objective's own, in size

    @property
    def situation(self) -> Situation:
        """A value that is all rounding, as in a search for any feasible point, has no height."""
        now = super().situation
        assert now.own_rounding is not None
        value = jnp.abs(now.value)
        own = jnp.where(value > now.own_rounding, jnp.maximum(value, self.start_value), now.height)
        return replace(now, own_height=own)

    @property
    def reference(self) -> Cut:
        return self.model.reference(self.descent.centre)

    @property
    def restoring(self) -> Array:
        return self.model.restoring

    @property
    def resolution(self) -> Array:
        return jnp.minimum(super().resolution, self.model.resolution(self.descent.centre))


def turn(
    rule: ConvexRule,
    setting: Setting,
    state: ConstrainedState,
    observed: Observation,
    blank: Callable[[Setting, Cut], ConstrainedState],
) -> tuple[ConstrainedState, Array]:
    """The next state, and whether the cut has disproved convexity."""
    cut, best, old = observed.cut, observed.best, state.model
    returning = old.restoring & (cut.excess <= old.ctol)
    afresh, restoring = observed.first | state.reopening | returning, old.restoring & ~returning

    def reopen(state: ConstrainedState) -> ConstrainedState:
        fresh, known = blank(setting, cut), state.descent.metric.units
        scales = jnp.where(observed.first, units.from_start(state.trial, cut.gradient), known)
        weights = replace(old.penalty, returns=old.penalty.returns + returning.astype(jnp.int32))
        values = jnp.where(restoring, 0, weights.caution * opening(cut, scales))
        model = replace(
            select(observed.first, old, fresh.model),  # at first it may be primed
            curvature=replace(fresh.model.curvature, nonconvex=old.curvature.nonconvex),
            penalty=Weights.of(values, weights.returns),
            restoring=restoring,
        )
        return replace(
            fresh,
            trial=state.trial,
            model=model,
            descent=fresh.descent.in_units(scales),
            start_value=jnp.where(observed.first, jnp.abs(cut.value), state.start_value),
        )

    state = when(afresh, reopen, state)
    terms = Terms(cut.value[None], cut.gradient[None]) if observed.terms is None else observed.terms
    cut, terms = select(restoring, _largest_violation(cut, terms), (cut, terms))
    cut, terms = penalised(cut, terms, state.model.penalty.values)
    told = Observation(
        cut=cut,
        best=replace(best, value=jnp.where(restoring, best.violation, best.value)),
        first=afresh,
        fraction=jnp.where(afresh, 1, observed.fraction),
        terms=terms,
    )
    setting = select(restoring, _for_violation(setting), setting)
    state, limits, violated = learn(rule, setting, state, told)
    state = _steer(rule, setting.domain, state, limits)
    errors = state.model.errors(
        setting.domain, state.descent.iterate, rule.goal(state.stop), limits
    )
    state = trial.choose(rule, setting.domain, state, errors, best.point, limits)
    return _conclude(state, best), violated


def _steer(
    rule: ConvexRule, domain: Domain, state: ConstrainedState, limits: Tolerances
) -> ConstrainedState:
    """Search for a step, and again with the raises that it demands, until it demands none."""

    def again(
        carry: tuple[ConstrainedState, Array, Array],
    ) -> tuple[ConstrainedState, Array, Array]:
        state, factors, rounds = carry
        model, centre = state.model.reweighed(factors, state.descent.centre)
        stop = state.stop.shifted(centre.value - state.descent.centre.value)
        state = replace(
            state, model=model, descent=replace(state.descent, centre=centre), stop=stop
        )
        state, _, proposal = trial.search(rule, domain, state, limits, jnp.ones_like(factors))
        goal, model, at = rule.goal(state.stop), state.model, state.descent.iterate

        # Raising a weight lengthens the step, and no call vouches for that.
        share = state.descent.sizes.trusted_share(state.step.move, at.units)
        futile = model.corrections.any() & (state.step.predicted < goal.tolerance)
        share = jnp.where(futile, FAILED_CORRECTION, jnp.where(goal.probing, 1, share))
        shortened = 2 * share < 1
        state = replace(
            state,
            model=replace(model, corrections=jnp.where(shortened, 0, model.corrections)),
            descent=state.descent.with_step_size(jnp.where(shortened, share, 1) * at.step_size),
        )
        assert proposal.raises is not None
        demanded = jnp.where(shortened | goal.probing, 1, proposal.raises)
        settled = ((demanded == 1).all() & ~shortened) | goal.off_model
        return state, demanded, jnp.where(settled, MOST_ROUNDS, rounds + 1)

    start = state, state.model.penalty.relief, jnp.int32(0)
    return loop(lambda carry: carry[2] < MOST_ROUNDS, again, start, trips=1)[0]


def _largest_violation(cut: Cut, like: Terms) -> tuple[Cut, Terms]:
    relations = relations_of(cut)
    worst = first(relations.violations)
    value = take(relations.violations, worst)
    gradient = take(relations.signs, worst) * take(relations.gradients, worst)
    others = like.values.size - 1
    terms = Terms(jnp.pad(value[None], (0, others)), jnp.pad(gradient[None], [(0, others), (0, 0)]))
    return replace(cut, value=value, gradient=gradient), terms


def _for_violation(setting: Setting) -> Setting:
    """The caller's tolerances are for the objective, and may be of any size."""
    assert setting.ctol is not None
    return replace(
        setting,
        rtol=jnp.full_like(setting.rtol, jnp.finfo(setting.rtol.dtype).eps ** 0.4),
        atol=setting.ctol / RESTORING_RATIO,
        default_atol=jnp.array(False),
        oracle_error=None if setting.oracle_error is None else 0 * setting.oracle_error,
    )


def _conclude(state: ConstrainedState, best: Cut) -> ConstrainedState:
    """Turn to restoring if the weights have failed, and say what its ending means."""
    model, stop, centre = state.model, state.stop, state.descent.centre
    failed = ~model.restoring & (centre.excess > model.ctol)
    failed &= model.penalty.spent | (state.status == Status.STALLED.value)
    turning = failed & (model.penalty.returns < RETURNS)
    ample = stop.verdict.proof & (model.value(centre) > AMPLE * stop.tolerance + model.ctol)
    proved = (state.status == Status.CONVERGED.value) | ((state.status != RUNNING) & ample)
    status = jnp.where(proved & (centre.violation > model.ctol), Status.STALLED.value, state.status)
    status = jnp.where(proved & model.restoring, Status.INFEASIBLE.value, status)
    status = jnp.where(failed, jnp.where(turning, RUNNING, Status.STALLED.value), status)
    return replace(
        state,
        trial=jnp.where(turning, best.point, state.trial),
        status=status.astype(jnp.int32),
        model=replace(model, restoring=model.restoring | turning),
        stop=stop.descending(turning),
        reopening=turning,
    )
