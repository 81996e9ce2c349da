"""What the weights of a step prove about the centre.

A bound over any fixed radius misses a minimiser far along a gentle slope, and a norm lets one steep
variable hide another. So a proof needs gradients that cancel to rounding, entry by entry, which
holds in any units and leaves no slope that the precision could follow.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate import Certificate, proof
from plbl._certificate.aggregate import (
    GENTLEST,
    Aggregate,
    Mean,
    certificate,
    mean_of,
    pruned,
    within_shape,
)
from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.pool import Pool
from plbl._core.stack import Stack
from plbl._core.status import Status
from plbl._jax.pytrees import loop, pytree, select, when
from plbl._methods.adaptive import boundary, sizes
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.curvature import lowered
from plbl._methods.adaptive.state import AdaptiveState, Verdict
from plbl._methods.adaptive.step import Model
from plbl._methods.base import Setting


@pytree
class Balance:
    """The forces that some multipliers weigh against each other."""

    multipliers: Array
    mass: Array  # of the cuts' gradients alone
    mean: Mean  # of the cuts and the rows
    reaction: Mean | None  # of the shape
    cancelled: Array  # in every variable that is free

    @property
    def total(self) -> Mean:
        return self.mean if self.reaction is None else self.mean.plus(self.reaction)


def judge(
    domain: Domain, state: AdaptiveState, model: Model, multipliers: Array, fresh: Array
) -> tuple[Verdict, Balance]:
    """The verdict, and the balance that it rests on. `fresh` multipliers are the proposal's own."""
    bundle, centre, unit = state.bundle, state.centre, proof.unit_radius(state.centre.point)
    balance = _cancel(domain, state, model, multipliers, state.probing & fresh)
    bound, cancelled = balance.total.bound(), balance.cancelled

    # With too few cuts to surround a point, or a projection that is inexact from afar, the unit
    # radius, in the given or the learned units, has to do once a buffer's worth of probes has
    # found no descent.
    shape = None if domain.explicit else domain.shape
    limited = state.short or (shape is not None and not shape.built_in)
    tired = (state.search.probes >= bundle.shared + c.PERIOD // 2) & limited
    if shape is not None:
        diameter = jnp.asarray(shape.diameter(), unit.dtype)
        radius = jnp.where(state.probing & ~tired, diameter, unit)
        step_size = bundle.total(balance.multipliers)
        bound = within_shape(shape, centre.point, balance.mean, step_size, radius, bound)
        cancelled |= bound.gap(diameter) <= state.tolerance
    units, total = state.metric.units, balance.total
    scaled = jnp.linalg.norm(units * total.slopes) * proof.unit_radius(centre.point / units)
    cancelled |= tired & (jnp.minimum(bound.gap(unit), total.error + scaled) <= state.tolerance)
    found = state.probing & cancelled & (bound.error <= state.tolerance)
    return Verdict(bound, bound.gap(unit) + model.leeway, found), balance


def _cancel(
    domain: Domain, state: AdaptiveState, model: Model, multipliers: Array, refining: Array
) -> Balance:
    """Multipliers of the working set that cancel its true gradients, if there are any.

    The QP's own are those of a finite step size, and as inexact as its metric is flat.
    """
    factors, bundle = state.master.warm.factors, state.bundle

    def refine(last: Balance) -> Balance:
        residual = bundle.total(last.multipliers) * state.metric.slopes(last.total.gradient)
        change = state.master.expand(factors.coefficients(factors.coordinates(residual)))
        return replace(last, multipliers=jnp.maximum(last.multipliers - change, 0))

    def attempt(carry: tuple[Array, Balance, Balance]) -> tuple[Array, Balance, Balance]:
        turn, last, chosen = carry
        multipliers = when(turn > 0, refine, last).multipliers
        if domain.has_own_rows:
            lengths = state.master.expand(state.master.lengths)
            rows = (turn == 3) & (jnp.arange(lengths.size) >= bundle.size)
            multipliers = jnp.where(rows, pruned(multipliers, lengths), multipliers)
        last = _weigh(domain, state, model, multipliers)
        return turn + 1, last, select((turn == 0) | last.cancelled, last, chosen)

    still, zero = jnp.zeros_like(state.trial), jnp.zeros_like(state.tolerance)
    nothing = Mean(still, still, zero)
    reaction = None if state.boundary is None else nothing
    blank = Balance(multipliers, still, nothing, reaction, jnp.array(False))
    # They can cancel only the part of the step that lies in the working set's span.
    step = state.proposal
    spanned = when(refining, lambda _: jnp.linalg.norm(factors.coordinates(step.scaled)), zero)
    noise = jnp.finfo(zero.dtype).eps ** 0.25 * step.steepness * step.step_size
    refining &= jnp.linalg.norm(step.scaled) <= 2 * spanned + noise

    def goes_on(carry: tuple[Array, Balance, Balance]) -> Array:
        """They are tried as they are, refined once and twice, and last with the rows' pruned."""
        pruning = (carry[0] == 3) & ~carry[2].cancelled & domain.has_own_rows
        return (carry[0] == 0) | (refining & ((carry[0] < 3) | pruning))

    return loop(goes_on, attempt, (jnp.int32(0), blank, blank), trips=1)[2]


def _weigh(domain: Domain, state: AdaptiveState, model: Model, multipliers: Array) -> Balance:
    bundle, point, view = state.bundle, state.centre.point, model.view
    total, weights = bundle.total(multipliers), bundle.weights(multipliers)
    prices, faces = jnp.split(multipliers[bundle.size :] / total, [domain.rows])
    # A cut that passes above the value counts twice: as an error, and as the paper's W-gap has it.
    excess = bundle.largest(jnp.where(weights > 0, -view.errors - view.rounding - model.leeway, 0))
    # Steps land where cuts cross, so a cut that concavity lifts can have no error there at all.
    lifted = bundle.spread(state.curvature.concavity) * view.squared_distances / 2
    errors = lowered(view.errors, lifted, model.leeway) + view.rounding + excess
    if state.penalty is not None:
        errors += model.clearances

    # Cuts that pass above an inexact value show it to be too low, which makes up for other errors.
    error = jnp.maximum(jnp.where(weights == 0, 0, weights * errors).sum(), 0)
    gradient, mass = bundle.gradients.combine_with_size(weights)
    mean = own = Mean(gradient, mass, error)
    if domain.rows:
        mean = own.plus(mean_of(Stack.of(domain.normals), domain.slack(point), prices))
    reaction = None if state.boundary is None else boundary.reaction(domain, state, faces, mean)
    balance = Balance(multipliers, own.mass, mean, reaction, jnp.array(False))
    slopes = jnp.abs(state.metric.free * balance.total.slopes)
    return replace(balance, cancelled=(slopes <= GENTLEST * state.sizes.slopes).all() & (total > 0))


def final_certificate(setting: Setting, state: AdaptiveState, best: Cut) -> Certificate:
    """The last verdict's bound, over its own points, or else as far as it usefully reaches."""
    bound, multipliers = state.verdict.bound, state.proposal.multipliers
    converged = state.status == Status.CONVERGED.value
    # Any other ending returns the best point, which is no higher than the centre.
    at = Cut(jnp.where(converged, state.centre.point, best.point), best.value, best.gradient, None)
    error = bound.gap(jnp.linalg.norm(at.point - state.centre.point)) + setting.leeway
    if state.penalty is not None:  # it is lower, but may have been weighed differently
        error += jnp.where(converged, 0, jnp.maximum(best.value - state.centre.value, 0))
    bound, unit = Aggregate(error, bound.slope), proof.unit_radius(at.point)
    asked = setting.tolerance(state.value) + 2 * setting.leeway
    gap = bound.gap(unit)
    # Twice the least gap buys a slope within twice the least, as far as the tolerance allows.
    roomy = jnp.minimum(2 * gap, (gap + asked) / 2)
    far = jnp.maximum(unit, bound.radius(jnp.maximum(roomy, gap)))
    # In small units a Euclidean radius of one can be beyond what the precision resolves.
    far = jnp.where(converged & (gap > asked), bound.radius((bound.error + asked) / 2), far)
    local = sizes.length(state) * state.metric.units.min() * c.LOCAL
    near = jnp.maximum(local, proof.farthest(state.bundle, at, multipliers))
    radius = jnp.where(state.curvature.nonconvex, near, far)
    found = certificate(state.bundle, at, multipliers, radius, bound.gap(radius), jnp.array(True))
    if isinstance(state.bundle, Pool):
        rows = min(state.bundle.shared, at.point.size + 1)
        return replace(found, points=state.bundle.latest_points(multipliers, rows))
    return found
