"""A unit for each variable, and the length of the first step.

The variables are taken as given for as long as that is plausible, since a metric that is nearly
Euclidean learns faster than one guessed from a few gradients.
"""

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import loop, when
from plbl._methods.adaptive.common.numerics import deviations
from plbl._methods.adaptive.descent.sizes import Sizes

# Units are unlike when the logarithms of the slopes spread by more than this, where those of a
# random vector spread by 1.1, or when one of them lies that many such spreads from the rest.
UNLIKE, OUTLIER = 1.5, 4.0
# They are on trial for this many calls. After that, only a slope that grows by this factor counts.
TRIAL_CALLS, NEW_SLOPE = 16, 100.0
# No variable is stretched by more at once. A slope may be small by accident, which the next call
# will tell, and curvature need not follow slope.
MOST_STRETCH = 1e3
# The first step has length one, unless the start and its value both say otherwise by this factor.
PLAUSIBLE = 10.0
# It then goes this share of the way to the origin, or to a value of zero.
FIRST_SHARE = 0.3
# A size within this factor of the nudge's is the nudge's, and no hint.
NUDGE_MARGIN = 1e4


def from_start(start: Array, gradient: Array) -> Array:
    """The sizes of the start's entries, if they explain the gradient's far better than ones do."""
    entries, slopes = jnp.abs(start), jnp.where(start != 0, jnp.abs(gradient), 0)
    spread = deviations(entries)
    as_given = jnp.where(slopes > 0, deviations(slopes), spread) ** 2
    as_start = jnp.where(slopes > 0, deviations(slopes * entries), UNLIKE) ** 2
    # Those of a start are noisy units, so they must earn their place twice over.
    evidence = jnp.where(entries > 0, as_given - 2 * as_start - 1 / 2, 0).sum()
    return jnp.where(evidence > 0, jnp.exp(spread), 1)


def first_step_size(start: Array, cut: Cut, units: Array) -> Array:
    """That of a step of length one, unless the start and its value both speak against that."""
    steepness, slopes = jnp.linalg.norm(units * cut.gradient), jnp.abs(cut.gradient)
    # The lengths over which the cut reaches the origin, and zero. The nudge must not pass for one.
    hints = jnp.stack([slopes @ jnp.abs(start), jnp.abs(cut.value)])
    nudged = slopes @ jnp.abs(cut.point - start)
    hints = jnp.where(hints > NUDGE_MARGIN * nudged, hints / steepness, jnp.nan)
    hinted = jnp.fmin(jnp.fmax(1, jnp.fmin(*hints)), jnp.fmax(*hints))
    plausible = (hinted < PLAUSIBLE) & (hinted > 1 / PLAUSIBLE)
    length = jnp.where(plausible, 1, FIRST_SHARE * hinted)
    length = jnp.where((units != 1).any(), FIRST_SHARE * hints[0], length)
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


def unlike(domain: Domain, sizes: Sizes, units: Array, calls: Array) -> Array:
    """Whether the slopes differ too much in the present `units` to do so by chance."""

    def stand_out(_: Array) -> Array:
        steepest = through_rows(domain, sizes.steepest)
        logs, seen = deviations(steepest * units), (steepest > 0).sum(dtype=units.dtype)
        squares = logs**2
        # Few calls, or few variables, are weak evidence.
        early = TRIAL_CALLS / (2 * calls + 2).astype(units.dtype)
        band = UNLIKE * jnp.maximum(1, early) * (1 + 2 / seen)
        # One odd piece, met by a null step, counts for half as much as what the centres confirm.
        confirmed = jnp.sum(deviations(sizes.slopes * units) ** 2)
        spread = jnp.clip(confirmed, squares.sum() / 4, squares.sum()) > band**2 * seen
        # By chance alone, the least of many slopes is smaller than the rest by their number.
        lowest = -jnp.maximum(OUTLIER * band, OUTLIER + jnp.log(seen))
        outlier = (logs.max() > OUTLIER * band) | (logs.min() < lowest)
        return outlier | (spread & (calls <= TRIAL_CALLS))

    new = (sizes.steepest > NEW_SLOPE * sizes.steepest_before).any()
    return when((calls > 0) & ((calls <= TRIAL_CALLS) | new), stand_out, jnp.array(False))


def levelled(domain: Domain, slopes: Array, old: Array) -> Array:
    """Units in which the `slopes` are alike, as far as one stretch from the `old` ones goes."""
    slopes = through_rows(domain, slopes)
    shares = slopes * old
    # The way back to the units that were given is no stretch.
    least = jnp.minimum(shares.max(), slopes.max() * old) / MOST_STRETCH
    return old * jnp.exp(-deviations(jnp.where(shares > 0, jnp.maximum(shares, least), 0)))
