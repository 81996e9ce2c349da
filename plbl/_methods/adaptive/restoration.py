"""A turn with relations: on the penalised objective, or on the largest violation alone.

Where no weight is enough, the method starts afresh from the least violating point, and minimises
the violation. If it proves that to be above `ctol`, the problem is infeasible. If it gets below, it
starts afresh once more, with heavier weights.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.status import RUNNING, Status
from plbl._jax.pytrees import first, select, take, when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import penalty, steering, units
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.adaptive.turn import turn as plain_turn
from plbl._methods.base import Observation, Setting
from plbl._oracle.terms import Terms


def turn(
    setting: Setting,
    state: AdaptiveState,
    observed: Observation,
    blank: Callable[[Setting, Cut], AdaptiveState],
) -> tuple[AdaptiveState, Array]:
    """The next state, and whether the cut has disproved convexity."""
    cut, old = observed.cut, penalty.parts_of(state)[0]
    returning = old.restoring & (cut.violation <= old.ctol)
    opening = observed.first | old.reopening | returning
    restoring = old.restoring & ~returning

    def afresh(state: AdaptiveState) -> AdaptiveState:
        fresh = blank(setting, cut)
        new = replace(
            penalty.parts_of(fresh)[0],
            restoring=restoring,
            returns=old.returns + returning.astype(jnp.int32),
        )
        scales = jnp.where(
            observed.first, units.from_start(state.trial, cut.gradient), state.metric.units
        )
        weights = new.caution * penalty.opening_weights(cut, scales)
        weights = jnp.where(restoring, 0, weights)
        return replace(
            fresh,
            trial=state.trial,
            metric=replace(fresh.metric, units=scales),
            curvature=replace(fresh.curvature, nonconvex=state.curvature.nonconvex),
            penalty=replace(new, weights=weights, anchors=weights),
        )

    state = when(opening, afresh, state)
    terms = Terms(cut.value[None], cut.gradient[None]) if observed.terms is None else observed.terms
    cut, terms = select(restoring, _largest_violation(cut, terms), (cut, terms))
    cut, terms = penalty.penalised(cut, terms, penalty.parts_of(state)[0].weights)
    best = observed.best
    told = Observation(
        cut,
        replace(best, value=jnp.where(restoring, best.violation, best.value)),
        first=opening,
        fraction=jnp.where(opening, 1, observed.fraction),
        terms=terms,
    )
    state, violated = plain_turn(select(restoring, _for_violation(setting), setting), state, told)
    return _conclude(state, best), violated


def _largest_violation(cut: Cut, like: Terms) -> tuple[Cut, Terms]:
    relations = cut.relations
    assert relations is not None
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
        atol=setting.ctol / c.EASING,
        default_atol=jnp.array(False),
        oracle_error=None if setting.oracle_error is None else 0 * setting.oracle_error,
    )


def _conclude(state: AdaptiveState, best: Cut) -> AdaptiveState:
    """Turn to restoring if the weights have failed, and say what its ending means."""
    old = penalty.parts_of(state)[0]
    failed = state.owing & (steering.spent(state) | (state.status == Status.STALLED.value))
    turning = failed & (old.returns < c.RETURNS)
    # A proof that is in doubt at its own tolerance may still be far more than enough.
    ample = state.verdict.proof & (state.value > c.NEAR * c.EASING * state.tolerance + old.ctol)
    proved = (state.status == Status.CONVERGED.value) | ((state.status != RUNNING) & ample)
    proved &= old.restoring
    status = jnp.where(proved, Status.INFEASIBLE.value, state.status)
    status = jnp.where(failed, jnp.where(turning, RUNNING, Status.STALLED.value), status)
    return replace(
        state,
        trial=jnp.where(turning, best.point, state.trial),
        status=status.astype(jnp.int32),
        phase=jnp.where(turning, Phase.DESCEND.value, state.phase),
        penalty=replace(old, restoring=old.restoring | turning, reopening=turning),
    )
