"""The exact penalty `f + Σ w max(g, 0) + Σ w |h|`, with a model for each relation.

A step on those models keeps the linearised relations, as in sequential quadratic programming, for
as long as each weight is above its multiplier. Weights are powers of two, so the stored cuts follow
a change of them exactly.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._jax.pytrees import loop, when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.state import AdaptiveState, Penalty
from plbl._oracle.relations import Relations
from plbl._oracle.terms import Terms


def parts_of(state: AdaptiveState) -> tuple[Penalty, Relations]:
    """The penalty, and the relations at the centre."""
    assert state.penalty is not None and state.centre.relations is not None
    return state.penalty, state.centre.relations


def penalised(cut: Cut, terms: Terms, weights: Array) -> tuple[Cut, Terms]:
    """The objective's `cut` plus the penalty, and its `terms` followed by the sides."""
    relations = cut.relations
    assert relations is not None
    value = cut.value + weights @ relations.violations
    gradient = cut.gradient + (weights * relations.signs) @ relations.gradients
    values = relations.by_side(weights * relations.values)
    gradients = relations.by_side(weights[:, None] * relations.gradients)
    terms = Terms(jnp.append(terms.values, values), jnp.vstack([terms.gradients, gradients]))
    return replace(cut, value=value, gradient=gradient), terms


def power_of_two(numbers: Array) -> Array:
    """The next above each."""
    return jnp.ldexp(jnp.ones_like(numbers), jnp.frexp(numbers)[1])


def clearances(state: AdaptiveState, levels: Array) -> Array:
    """How far each cut's own piece is below the top of its term, given the cuts' `levels`."""
    pool = state.pool
    below = jnp.maximum(jnp.where(pool.floors, levels, -levels), 0)
    return jnp.where(pool.owners >= pool.parts, below, 0)


def margins(state: AdaptiveState) -> Array:
    """How far steps keep inside each cut: for its correction, and where rounding may violate it."""
    (penalty, relations), pool = parts_of(state), state.pool
    rounding = ROUNDINGS * relations.rounding(state.centre.point)
    coarse = ~relations.is_equality & (2 * rounding > penalty.ctol)
    inside = jnp.where(coarse, 3 * penalty.weights * rounding, 0)
    inside += jnp.where(state.probing, 0, penalty.weights * penalty.corrections)
    inside = relations.by_side(inside)
    inside = pool.spread(jnp.pad(inside, (pool.parts, 0)))
    # A floor wins a tie, so that a relation which is zero everywhere gets no multiplier.
    return jnp.where(pool.floors, jnp.finfo(inside.dtype).tiny ** 0.5, inside)


def strays(state: AdaptiveState, cut: Cut) -> Array:
    """Whether a step has left the relations so far behind that their weights say nothing there.

    The objective may fall faster than any penalty grows.
    """
    (old, here), there, units = parts_of(state), cut.relations, state.metric.units
    assert there is not None
    slopes = there.steepness(units)
    length = jnp.linalg.norm((cut.point - state.centre.point) / units)
    far = there.violations - here.violations > c.CANCELLING * slopes * length
    worse = old.weights @ there.violations > old.weights @ here.violations
    return far.any() & worse & ~state.probing


def usage(state: AdaptiveState) -> Array:
    """For each term, the share of its weight that the last step did not leave to its floor."""
    pool = state.pool
    return jnp.nan_to_num(pool.sums(jnp.where(pool.floors, 0, state.weights)))


def shares(state: AdaptiveState) -> Array:
    """Each relation's multiplier in the last step, over its weight."""
    return parts_of(state)[1].net(usage(state)[state.pool.parts :])


def prices(state: AdaptiveState) -> Array:
    return parts_of(state)[0].weights * shares(state)


def objective_gradient(state: AdaptiveState) -> Array:
    """At the centre."""
    pool = state.pool
    own = state.at_centre & (pool.owners < pool.parts)
    return pool.gradients.combine(own.astype(state.trial.dtype))


def even_slopes(state: AdaptiveState, cut: Cut, terms: Terms) -> Array:
    """The sizes of the slopes that bear on each variable, with relations as steep as the objective.

    In the penalised gradient they may cancel, and say more of the weights than of the units.
    """
    relations, units = cut.relations, state.metric.units
    own = jnp.abs(terms.gradients[: state.pool.parts].sum(axis=0))
    own = jnp.maximum(own, jnp.abs(objective_gradient(state)))
    assert relations is not None
    lengths = relations.steepness(units)
    bearing = (relations.is_equality | (relations.values > 0) | (shares(state) > 0)) & (lengths > 0)
    # A multiplier above that level shows that the objective's own variables have too short a unit.
    weights = jnp.fmax(jnp.linalg.norm(units * own) / lengths, jnp.abs(prices(state)))
    rows = jnp.abs(relations.gradients)

    # A relation whose variables all have far too short a unit would make up for that, and hide it.
    # So it is weighed against slopes that its own variables have, once they have any.
    def pass_on(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, waiting, slopes = carry
        most = c.DISPARITY**0.5 * jnp.where(rows > 0, slopes[None] / rows, 0).max(axis=1)
        due = waiting & (most > 0)
        passed = (jnp.where(due, jnp.minimum(weights, most), 0)[:, None] * rows).max(axis=0)
        return due.any() & (waiting & ~due).any(), waiting & ~due, jnp.maximum(slopes, passed)

    slopes = loop(lambda carry: carry[0], pass_on, (jnp.array(True), bearing, own), trips=1)[2]
    return jnp.where(parts_of(state)[0].restoring | ~own.any(), jnp.abs(cut.gradient), slopes)


def reweigh(state: AdaptiveState, factors: Array) -> AdaptiveState:
    """Multiply the weights by `factors`, and with them all that has been learned of the sides."""

    def change(state: AdaptiveState) -> AdaptiveState:
        assert state.levels is not None
        (penalty, relations), pool = parts_of(state), state.pool
        weights = factors * penalty.weights
        by_term = jnp.pad(relations.by_side(factors, 1), (pool.parts, 0), constant_values=1)
        own = replace(state.centre, value=state.value, gradient=objective_gradient(state))
        centre = penalised(own, Terms(own.value[None], own.gradient[None]), weights)[0]
        shift, changed = centre.value - state.centre.value, pool.spread(by_term != 1) & ~pool.floors
        outdated = state.master.held(changed)
        outdated = jnp.pad(outdated, (0, state.master.outdated.size - outdated.size))
        return replace(
            state,
            penalty=replace(penalty, weights=weights),
            bundle=pool.scaled(by_term),
            centre=centre,
            levels=by_term * state.levels,
            master=state.master.outdate(outdated),
            curvature=replace(state.curvature, concavity=by_term * state.curvature.concavity),
            search=replace(state.search, value=state.search.value + shift),
            progress=replace(state.progress, value=state.progress.value + shift),
            watch=replace(state.watch, value=state.watch.value + shift),
        )

    state = when((factors != 1).any(), change, state)
    return replace(state, bundle=state.pool.grounded(state.centre, state.at_centre))


def opening_weights(cut: Cut, units: Array) -> Array:
    """Those with which each relation changes as much as the objective does, over a first step."""
    relations, eps = cut.relations, jnp.finfo(cut.value.dtype).eps
    assert relations is not None
    length = jnp.maximum(jnp.abs(cut.point / units).max(), 1)
    change = length * jnp.linalg.norm(units * cut.gradient)
    # At a stationary point of the objective its slope is that of the nudge, and says nothing.
    change = jnp.where(change > eps**0.5 * jnp.minimum(jnp.abs(cut.value) + eps**0.5, 1), change, 1)
    sizes = length * relations.steepness(units)
    sizes = jnp.maximum(sizes, jnp.abs(relations.values))
    return power_of_two(change / jnp.where(sizes > c.DISPARITY * eps**2, sizes, 1))
