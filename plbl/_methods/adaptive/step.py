"""One proximal step on the bent and shifted cuts."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core import feasible
from plbl._core.bundle import View
from plbl._core.pool import Pool
from plbl._jax.pytrees import only, pytree, take
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import linearising, penalty, window
from plbl._methods.adaptive.curvature import lowered
from plbl._methods.adaptive.master import Master
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import AdaptiveState, Proposal
from plbl._methods.adaptive.tolerance import Tolerances


@pytree
class Model:
    """The cuts and the domain's rows, as seen from the centre."""

    view: View
    slacks: Array
    remote: Array  # taken too far up, or passing too far above the centre, for a local proof
    leeway: Array | float  # how far above the centre a cut may pass, as its value is inexact
    clearances: Array | float  # what a cut's error gains from the kink between a side and its floor
    margins: Array | float  # how far inside an inequality steps aim


def model_of(domain: feasible.Domain, state: AdaptiveState, limits: Tolerances) -> Model:
    bundle, centre = state.bundle, state.centre
    values = centre.value if state.levels is None else bundle.spread(state.levels)
    rises = bundle.heights - centre.value
    clearances: Array | float = 0.0
    margins: Array | float = 0.0
    if state.penalty is not None:
        clearances, margins = penalty.clearances(state, values), penalty.margins(state)
        values = jnp.where(state.pool.floors, 0, values)
        rises = jnp.abs(rises)  # the weights may have been lighter then
    view = bundle.seen_from(centre.point, values, state.metric.units)
    remote = rises > c.NEAR * limits.nominal
    remote |= view.errors + view.rounding + limits.leeway < -c.WORTHWHILE * state.tolerance
    return Model(view, domain.slack(state.origin), remote, limits.leeway, clearances, margins)


def offset(state: AdaptiveState, slot: Array) -> Array:
    """From the centre to the point of a cut, in the variables' units."""
    return (state.bundle.points.at(slot) - state.centre.point) / state.metric.units


def solve(
    domain: feasible.Domain,
    state: AdaptiveState,
    model: Model,
    guess: Array,
    newest: Array,
) -> tuple[Proposal, Master, Array]:
    """One QP. Also returns whether the bends that it ended on are uneven."""
    if isinstance(state.bundle, Pool):
        return *_by_term(domain, state, state.bundle, model), jnp.array(False)
    size = state.bundle.size
    bends = jnp.where((state.updates == 0) & state.within(Phase.DESCEND), state.curvature.bends, 0)
    bends = jnp.where(state.bundle.filled, bends, 0)
    mean = _weights(state.master.warm.multipliers[:size], newest) @ bends
    step_size, extra = 1 / (1 / state.step_size + mean), bends - mean
    errors = errors_of(state, model, bends)

    offsets = jnp.concatenate([errors + extra * (guess @ guess) / 2, _slacks(state, model)])
    entering = jnp.where(take(errors, newest) == jnp.inf, state.centre_slot, newest)
    master = _with_normals(domain, state, bends, extra, guess)
    master, result = master.solve(master.problem(offsets, size, step_size), entering)
    move, scaled, share = _inside(domain, state, result.point, result.feasible)

    weights = _weights(result.multipliers[:size], newest)
    error = jnp.where(weights > 0, weights * errors, 0).sum()
    bending = extra * (guess @ (scaled - guess / 2)) - bends * (scaled @ scaled) / 2
    predicted = weights @ bending - share * result.level + (1 - share) * error
    # The linearised bends can miss so badly that the bent model rises; the QP's own never does.
    predicted = jnp.where(predicted > 0, predicted, error + scaled @ scaled / step_size)
    proposal = replace(
        state.proposal,
        move=move,
        scaled=scaled,
        predicted=predicted,
        step_size=step_size,
        multipliers=result.multipliers,
        steepness=jnp.sqrt(weights @ master.lengths[:size] ** 2),
    )
    uneven = step_size * (weights @ jnp.abs(extra)) > c.UNEVEN
    return proposal, master, uneven


def _by_term(
    domain: feasible.Domain, state: AdaptiveState, pool: Pool, model: Model
) -> tuple[Proposal, Master]:
    """The cuts of terms are not bent: a bent cut's normal is new at every call."""

    def refresh(master: Master) -> Master:
        now, cuts = replace(state, master=master), master.held(jnp.arange(pool.size, dtype="int32"))
        return master.refresh(now.live, lambda slot: _normal(domain, state, slot, cuts))

    errors, step_size = errors_of(state, model, 0), state.step_size
    slacks = _slacks(state, model)
    last = window.solve(pool, state.master, state.metric, errors, slacks, step_size, refresh)
    move, scaled, share = _inside(domain, state, last.point, last.feasible)
    weights = pool.weights(last.multipliers)
    error = jnp.where(weights > 0, weights * errors, 0).sum()
    predicted = (1 - share) * error - share * last.level
    proposal = replace(
        state.proposal,
        move=move,
        scaled=scaled,
        predicted=jnp.where(predicted > 0, predicted, error + scaled @ scaled / step_size),
        step_size=step_size,
        multipliers=last.multipliers,
        steepness=last.steepness,
    )
    return proposal, last.master


def errors_of(state: AdaptiveState, model: Model, bends: Array | float) -> Array:
    """Those of the bent and shifted cuts. They are infinite for cuts that are not to be used."""
    view, spreads = model.view, model.view.squared_distances / 2
    shifts = state.curvature.shifts(state.step_size, state.bundle) * spreads
    errors = lowered(view.errors - bends * spreads, shifts, model.leeway)
    errors += view.rounding  # a far cut's would spoil a certificate
    if state.penalty is not None:
        errors += model.clearances - model.margins
    hidden = state.probing & (state.search.withheld | (model.remote & state.curvature.nonconvex))
    if state.penalty is not None:
        hidden |= linearising.bypassed(state)
    if state.levels is not None:  # no term may be left without a cut
        hidden &= ~state.essential
    return jnp.where(hidden | ~state.bundle.filled, jnp.inf, errors)


def _slacks(state: AdaptiveState, model: Model) -> Array:
    if (edge := state.boundary) is None:
        return model.slacks
    return jnp.concatenate([model.slacks, jnp.where(edge.filled, edge.slacks, jnp.inf)])


def _inside(
    domain: feasible.Domain, state: AdaptiveState, point: Array, found: Array
) -> tuple[Array, Array, Array | int]:
    """The move to the QP's `point` as far as the rows allow, the same scaled, and that share."""
    scaled = jnp.where(found & jnp.isfinite(point).all(), point, 0)
    move = state.metric.move(scaled)
    share = domain.share_inside(state.origin, move, state.metric.units) if domain.rows else 1
    return share * move, share * scaled, share


def _normal(
    domain: feasible.Domain, state: AdaptiveState, slot: Array, cuts: Array | None = None
) -> Array:
    """That of a slot of the QP, in the metric. It holds these `cuts`, or else all."""
    size = state.bundle.size if cuts is None else cuts.size
    cut = jnp.minimum(slot, size - 1)
    normal = state.bundle.gradients.at(cut if cuts is None else take(cuts, cut))
    if domain.rows:
        row = take(domain.normals, jnp.clip(slot - size, 0, domain.rows - 1))
        normal = jnp.where(slot < size, normal, row)
    if state.boundary is not None:
        face = state.boundary.normals.at(jnp.maximum(slot - size - domain.rows, 0))
        normal = jnp.where(slot < size + domain.rows, normal, face)
    return state.metric.slopes(normal)


def _with_normals(
    domain: feasible.Domain, state: AdaptiveState, bends: Array, extra: Array, guess: Array
) -> Master:
    """The QP with each bent cut linearised at `guess`. Such a normal serves only once."""
    size = state.bundle.size

    def normal_of(slot: Array) -> Array:
        cut = jnp.minimum(slot, size - 1)
        bend = take(extra, cut) * guess - take(bends, cut) * state.metric.free * offset(state, cut)
        return _normal(domain, state, slot) + jnp.where(take(bent, slot), bend, 0)

    bent = (bends > 0) | ((extra != 0) & (guess != 0).any())
    bent = jnp.pad(bent, (0, state.master.outdated.size - size))
    return state.master.outdate(bent).refresh(state.live, normal_of).outdate(bent)


def _weights(multipliers: Array, fallback: Array) -> Array:
    total = multipliers.sum()
    return jnp.where(
        total > 0, multipliers / total, only(fallback, multipliers).astype(total.dtype)
    )


def attainable(domain: feasible.Domain, state: AdaptiveState) -> Array:
    """The predicted fall, less what comes of overstepping the rows by their rounding."""
    bundle, proposal = state.bundle, state.proposal
    if not domain.rows:
        return proposal.predicted
    prices = proposal.multipliers[bundle.size :][: domain.rows] / bundle.total(proposal.multipliers)
    return proposal.predicted - jnp.fmax(prices @ domain.rounding(state.origin), 0)


def within_reach(state: AdaptiveState) -> Proposal:
    """A probe goes the way of the long step, but only so far that its cut will be of use."""
    proposal = state.proposal
    share = state.search.reach / jnp.linalg.norm(proposal.scaled)
    share = jnp.where(state.probing & (share > 0) & (share < 1), share, 1)
    return replace(
        proposal,
        move=share * proposal.move,
        scaled=share * proposal.scaled,
        predicted=share * proposal.predicted,
        step_size=share * proposal.step_size,
    )
