"""A unit for each variable, and the length of the first step.

The variables are taken as given for as long as that is plausible, since a metric that is nearly
Euclidean learns faster than one guessed from a few gradients.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import loop, when
from plbl._methods.adaptive import attack, sizes
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.diagonal import deviations
from plbl._methods.adaptive.state import AdaptiveState


def from_start(start: Array, gradient: Array) -> Array:
    """The sizes of the start's entries, if they explain the gradient's far better than ones do."""
    entries, slopes = jnp.abs(start), jnp.where(start != 0, jnp.abs(gradient), 0)
    spread = deviations(entries)
    as_given = jnp.where(slopes > 0, deviations(slopes), spread) ** 2
    as_start = jnp.where(slopes > 0, deviations(slopes * entries), c.UNLIKE) ** 2
    # Those of a start are noisy units, so they must earn their place twice over.
    evidence = jnp.where(entries > 0, as_given - 2 * as_start - 1 / 2, 0).sum()
    return jnp.where(evidence > 0, jnp.exp(spread), 1)


def first_step_size(start: Array, cut: Cut, units: Array) -> Array:
    """That of a step of length one, unless the start and its value both speak against that."""
    steepness, slopes = jnp.linalg.norm(units * cut.gradient), jnp.abs(cut.gradient)
    # The lengths over which the cut reaches the origin, and zero. The nudge must not pass for one.
    hints = jnp.stack([slopes @ jnp.abs(start), jnp.abs(cut.value)])
    nudged = slopes @ jnp.abs(cut.point - start)
    hints = jnp.where(hints > c.DISPARITY * nudged, hints / steepness, jnp.nan)
    hinted = jnp.fmin(jnp.fmax(1, jnp.fmin(*hints)), jnp.fmax(*hints))
    plausible = (hinted < c.MOST_CHANGE) & (hinted > 1 / c.MOST_CHANGE)
    length = jnp.where(plausible, 1, c.FIRST_SHARE * hinted)
    length = jnp.where((units != 1).any(), c.FIRST_SHARE * hints[0], length)
    return jnp.where(steepness > 0, jnp.where(length > 0, length, 1) / steepness, 1)


def through_rows(domain: Domain, slopes: Array) -> Array:
    """Give each variable that has no slope the one that the rows pass on from those that have.

    The rows' multipliers would not do: they are tiny whether its unit is too long or too short.
    """
    if not domain.has_own_rows:
        return slopes

    def mean(logs: Array, known: Array, axis: int) -> Array:
        return jnp.where(known, logs, 0).sum(axis) / known.sum(axis, dtype=logs.dtype)

    def pass_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, logs, present = carry[1], jnp.log(jnp.abs(domain.normals)), domain.normals != 0
        prices = mean(jnp.log(slopes)[None] - logs, present & (slopes > 0)[None], 1)[:, None]
        implied = jnp.exp(mean(prices + logs, present & jnp.isfinite(prices), 0))
        reached = (slopes == 0) & (implied > 0) & (implied < jnp.inf)
        return reached.any(), jnp.where(reached, implied, slopes)

    return loop(lambda carry: carry[0], pass_on, ((slopes == 0).any(), slopes), trips=1)[1]


def unlike(domain: Domain, state: AdaptiveState, before: Array) -> Array:
    """Whether the slopes differ too much in the present units to do so by chance."""
    # Once the metric is learning, only a slope that is new to it is a reason to start it again.
    new = (state.sizes.steepest > c.DISPARITY**0.5 * before).any()
    due = (state.calls > 0) & ((state.calls <= c.EUCLIDEAN_CALLS) | new)
    return when(due, lambda _: _stand_out(domain, state), jnp.array(False))


def _stand_out(domain: Domain, state: AdaptiveState) -> Array:
    units, steepest = state.metric.units, through_rows(domain, state.sizes.steepest)
    squares, seen = deviations(steepest * units) ** 2, (steepest > 0).sum(dtype=units.dtype)
    # Few calls, or few variables, are weak evidence.
    early = c.EUCLIDEAN_CALLS / (2 * state.calls + 2).astype(units.dtype)
    band = c.UNLIKE * jnp.maximum(1, early) * (1 + 2 / seen)
    # One odd piece, met by a null step, counts for half as much as what the centres confirm.
    confirmed = jnp.sum(deviations(state.sizes.slopes * units) ** 2)
    spread = jnp.clip(confirmed, squares.sum() / 4, squares.sum()) > band**2 * seen
    outlier = squares.max() > (c.OUTLIER * band) ** 2
    return outlier | (spread & (state.calls <= c.EUCLIDEAN_CALLS))


def rescale(domain: Domain, state: AdaptiveState, before: Array) -> AdaptiveState:
    """Level the slopes. A step is to promise what it did with the slopes known `before`."""
    old, steepest = state.metric.units, through_rows(domain, state.sizes.steepest)
    shares = steepest * old
    # The way back to the units that were given is no stretch.
    least = jnp.minimum(shares.max(), steepest.max() * old) / c.MOST_STRETCH
    raised = jnp.where(shares > 0, jnp.maximum(shares, least), 0)
    units, zeros = old * jnp.exp(-deviations(raised)), jnp.zeros_like(state.curvature.bends)
    flat = jnp.zeros_like(state.curvature.concavity)
    steepness = jnp.sum((old * before) ** 2)
    if state.penalty is not None:  # the objective may have had none, while relations drove the step
        steepness = jnp.maximum(steepness, state.sizes.promise / state.step_size)
    scale = steepness / jnp.sum((units * state.sizes.steepest) ** 2)
    return replace(
        state,
        metric=replace(state.metric, units=units),
        step_size=state.step_size * jnp.where((scale > 0) & (scale < jnp.inf), scale, 1),
        curvature=replace(state.curvature, bounds=zeros, bends=zeros, concavity=flat),
    )


def from_kick(state: AdaptiveState, cut: Cut) -> AdaptiveState:
    """The proportions that the rays needed, and after a symmetric start, that the kick has met.

    A variable whose unit is too long would be put back first, onto the same saddle. Elsewhere one
    secant is too noisy a guide, and uneven units make the next solve crawl along a curved kink.
    """
    old, search, move = state.metric.units, state.search, state.proposal.move
    units = old * jnp.exp(deviations(search.stretches))
    bends = jnp.where(move != 0, attack.new_slopes(state, cut) / jnp.abs(move), 0)
    most = jnp.where(sizes.unmoved(state), math.log(c.MARGIN), 0)
    units *= jnp.exp(-jnp.clip(deviations(bends * units**2), -most, most) / 2)
    scale = jnp.sum((move / old) ** 2) / jnp.sum((move / units) ** 2)
    search = replace(search, curvature=search.curvature * jnp.where(scale > 0, scale, 1))
    return replace(state, metric=replace(state.metric, units=units), search=search)
