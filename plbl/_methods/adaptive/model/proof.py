"""What the multipliers of a step prove about the centre.

A bound over any fixed radius misses a minimiser far along a gentle slope, and a norm lets one steep
variable hide another. So a proof needs an aggregate cut whose error is within the tolerance, and
whose gradients cancel to rounding, entry by entry. That holds in any units.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import GENTLEST, Mean, mean_of, pruned, within_shape
from plbl._certificate.proof import unit_radius
from plbl._core.bundle import View
from plbl._core.feasible import Domain
from plbl._core.stack import Stack
from plbl._jax.pytrees import loop, pytree, select, when
from plbl._methods.adaptive.common.messages import Iterate, Step, Verdict
from plbl._methods.adaptive.common.numerics import downshifted, generic
from plbl._methods.adaptive.common.phase import Goal

if TYPE_CHECKING:
    from plbl._methods.adaptive.model.base import Model

# Where gradients cannot be made to cancel, a weaker proof is accepted after this many probes, and
# one for each slot.
SPARE_PROBES = 10
# One generic slope may miss the direction in which a vertex is weakest, and so many will not.
SLOPES = 4


@pytree
class Errors:
    """The cuts and the set's rows, as seen from the centre."""

    view: View
    slacks: Array
    remote: Array  # taken too far up, or passing too far above the centre, for a local proof
    oracle_error: Array | float  # how far above the centre a cut may pass, as its value is inexact
    clearances: Array | float = 0.0  # how far a cut's own piece is below its term's `max(g, 0)`
    margins: Array | float = 0.0  # how far inside an inequality steps aim


@pytree
class Balance:
    """The forces that some multipliers weigh against each other."""

    multipliers: Array
    magnitudes: Array  # of the cuts' gradients alone
    mean: Mean  # of the cuts and the rows
    reaction: Mean | None  # of a set that has no rows
    cancelled: Array  # in every variable that is free

    @property
    def total(self) -> Mean:
        return self.mean if self.reaction is None else self.mean.plus(self.reaction)

    @property
    def reactions(self) -> Array:
        return self.total.mass - self.magnitudes


def judge(
    domain: Domain,
    model: "Model",
    errors: Errors,
    at: Iterate,
    goal: Goal,
    step: Step,
    multipliers: Array,
) -> tuple[Verdict, Balance]:
    """The verdict, and the balance that it rests on."""
    point, unit = at.centre.point, unit_radius(at.centre.point)
    balance = _cancel(domain, model, errors, at, step, multipliers, goal.probing & ~goal.testing)
    bound, cancelled, total = balance.total.bound(), balance.cancelled, balance.total

    # With too few cuts to surround a point, or a projection that is inexact from afar, a bound over
    # the unit radius has to do, in the given or the learned units.
    shape = None if domain.explicit else domain.shape
    limited = model.short or (shape is not None and not shape.built_in)
    tired = (goal.probes >= model.bundle.shared + SPARE_PROBES) & limited
    if shape is not None:
        diameter = jnp.asarray(shape.diameter(), unit.dtype)
        radius = jnp.where(goal.probing & ~tired, diameter, unit)
        step_size = model.bundle.total(balance.multipliers)
        bound = within_shape(shape, point, balance.mean, step_size, radius, bound)
        cancelled |= bound.gap(diameter) <= goal.tolerance
    scaled = jnp.linalg.norm(at.units * total.slopes) * unit_radius(point / at.units)
    cancelled |= tired & (jnp.minimum(bound.gap(unit), total.error + scaled) <= goal.tolerance)
    found = goal.probing & cancelled & (bound.error <= goal.tolerance)
    gap = bound.gap(unit) + errors.oracle_error
    return Verdict(bound, gap, found, firmness=0 * unit, vertex=jnp.array(False)), balance


def firmness(model: "Model", errors: Errors, at: Iterate, multipliers: Array) -> Array:
    """The slope that the multipliers could absorb, over the mean distance of their cuts.

    Curvature has changed a gradient by its size times that distance. The slope is the least of a
    few generic ones that would bring a multiplier to zero.
    """
    bundle, factors, free = model.bundle, model.master.warm.factors, model.region.free

    def strain(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope = generic(at.units.size, carry[0], multipliers) / at.units
        change = factors.coefficients(factors.coordinates(at.metric.slopes(slope, free)))
        change = jnp.abs(model.master.expand(change)) * bundle.total(multipliers)
        return carry[0] + 1, jnp.maximum(
            carry[1], jnp.where(change > 0, change / multipliers, 0).max()
        )

    start = jnp.int32(0), jnp.zeros((), multipliers.dtype)
    most = loop(lambda carry: carry[0] < SLOPES, strain, start, trips=1)[1]
    weights, distances = bundle.weights(multipliers), jnp.sqrt(errors.view.squared_distances)
    return 1 / (most * jnp.where(weights > 0, weights * distances, 0).sum())


def _cancel(
    domain: Domain,
    model: "Model",
    errors: Errors,
    at: Iterate,
    step: Step,
    multipliers: Array,
    refining: Array,
) -> Balance:
    """Multipliers of the working set that cancel its true gradients, if there are any.

    The QP's own are those of a finite step size, and as inexact as its metric is flat. They are
    tried as they are, refined once and twice, and last with the rows' pruned.
    """
    master, bundle, factors = model.master, model.bundle, model.master.warm.factors

    def refine(last: Balance) -> Balance:
        residual = at.metric.slopes(last.total.gradient, model.region.free)
        residual = bundle.total(last.multipliers) * residual
        change = master.expand(factors.coefficients(factors.coordinates(residual)))
        return replace(last, multipliers=jnp.maximum(last.multipliers - change, 0))

    def attempt(carry: tuple[Array, Balance, Balance]) -> tuple[Array, Balance, Balance]:
        turn, last, chosen = carry
        multipliers = when(turn > 0, refine, last).multipliers
        if domain.has_own_rows:
            lengths = master.expand(master.lengths)
            rows = (turn == 3) & (jnp.arange(lengths.size) >= bundle.size)
            multipliers = jnp.where(rows, pruned(multipliers, lengths), multipliers)
        last = _weigh(domain, model, errors, at, multipliers)
        return turn + 1, last, select((turn == 0) | last.cancelled, last, chosen)

    def goes_on(carry: tuple[Array, Balance, Balance]) -> Array:
        pruning = (carry[0] == 3) & ~carry[2].cancelled & domain.has_own_rows
        return (carry[0] == 0) | (refining & ((carry[0] < 3) | pruning))

    still, zero = jnp.zeros_like(step.move), jnp.zeros_like(step.predicted)
    nothing = Mean(still, still, zero)
    blank = Balance(multipliers, still, nothing, None if domain.explicit else nothing, zero > 0)
    # They can cancel only the part of the step that lies in the working set's span.
    spanned = when(refining, lambda _: jnp.linalg.norm(factors.coordinates(step.scaled)), zero)
    noise = jnp.finfo(zero.dtype).eps ** 0.25 * step.steepness * step.step_size
    refining &= jnp.linalg.norm(step.scaled) <= 2 * spanned + noise
    return loop(goes_on, attempt, (jnp.int32(0), blank, blank), trips=1)[2]


def _weigh(
    domain: Domain, model: "Model", seen: Errors, at: Iterate, multipliers: Array
) -> Balance:
    bundle, point, view, known = model.bundle, at.centre.point, seen.view, seen.oracle_error
    total, weights = bundle.total(multipliers), bundle.weights(multipliers)
    prices, faces = jnp.split(multipliers[bundle.size :] / total, [domain.rows])
    # A cut that passes above the value counts twice: as an error, and as the paper's W-gap has it.
    excess = bundle.largest(jnp.where(weights > 0, -view.errors - view.rounding - known, 0))
    # Steps land where cuts cross, so a cut that concavity lifts can have no error there at all.
    lifted = bundle.spread(model.curvature.concavity) * view.squared_distances / 2
    errors = downshifted(view.errors, lifted, known) + view.rounding + excess + seen.clearances

    # Cuts that pass above an inexact value show it to be too low, which makes up for other errors.
    error = jnp.maximum(jnp.where(weights == 0, 0, weights * errors).sum(), 0)
    mean = own = Mean(*bundle.gradients.combine_with_size(weights), error)  # type: ignore[call-arg]
    if domain.rows:
        mean = own.plus(mean_of(Stack.of(domain.normals), domain.slack(point), prices))
    reaction = model.region.reaction(domain, point, faces, mean)
    balance = Balance(multipliers, own.mass, mean, reaction, jnp.array(False))
    slopes = jnp.abs(model.region.free * balance.total.slopes)
    weighed = (total > 0) & (total < jnp.inf)
    return replace(balance, cancelled=(slopes <= GENTLEST * at.slopes).all() & weighed)
