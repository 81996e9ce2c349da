"""The tolerance that a success must meet, and the tighter one that the method works to.

An `atol` that the caller did not choose knows nothing of the objective, and would pass any answer
to a small one. So it shrinks with the objective, and the method aims well below it.
"""

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import sizes
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.base import LEAST_ATOL, Setting


@pytree
class Tolerances:
    """Differences in value, at the centre."""

    floor: Array  # the least error that can be proved in spite of rounding and noise
    accepted: Array  # the most that a success may have
    nominal: Array  # that, in proportion to the objective and above the floor: the attack's unit
    working: Array  # what a proof is sought to
    landing: Array  # what a landing works to, whose steps promise far less than its leap
    allowance: Array  # by how much a cut may pass above a value, as noise
    leeway: Array | float  # the part of that which the caller has declared


def measure(setting: Setting, state: AdaptiveState) -> Tolerances:
    value, nonconvex = jnp.abs(state.value), state.curvature.nonconvex
    uncertainty = jnp.maximum(sizes.rounding(state), state.sizes.noise)
    # A cut's error has the uncertainty in it, and must still be below a worthwhile step's fall.
    floor = 4 * uncertainty + jnp.finfo(value.dtype).tiny ** 0.5
    relative, leeway = setting.rtol * value, setting.leeway
    size = jnp.where(setting.default_atol, jnp.minimum(sizes.height(state), 1), 1)
    nominal = jnp.maximum(relative + size * setting.atol, floor)
    # A value that is all rounding has no size of its own to be measured against.
    shrunk = jnp.clip(size * setting.atol, LEAST_ATOL, setting.atol)
    blur = c.NEAR * floor if state.penalty is None else sizes.own_rounding(state)
    accepted = relative + jnp.where(value > blur, shrunk, setting.atol)

    # Rounding inside the objective can put the aim out of reach, so each restart gives some up.
    eased = c.EASING ** state.progress.restarts.astype(value.dtype)
    finest = jnp.minimum(c.FINEST_ATOL * size * eased, setting.atol)
    aim = relative + jnp.where(setting.default_atol, finest, setting.atol)
    # A long run, or a solve that disagrees with the last, shows that a proof hides more than usual.
    share = jnp.minimum(c.NONCONVEX_SHARE, 1 / sizes.slowness(state))
    share *= eased / c.MOST_CHANGE ** state.kicks.misses.astype(value.dtype)
    aim *= jnp.where(nonconvex, jnp.minimum(share, c.NONCONVEX_SHARE), 1)
    # A smooth valley can bend with no concavity in sight, and its last digits take few calls.
    if not setting.always_convex:
        aim *= jnp.where(~nonconvex & ~state.convex & sizes.smooth(state), c.NONCONVEX_SHARE, 1)

    assumed = jnp.maximum(nominal, setting.tolerance(value))
    found = jnp.where(nonconvex, jnp.maximum(state.tolerance, floor), nominal)
    allowance = c.ALLOWANCE * jnp.where(state.convex, assumed, found)
    return Tolerances(
        floor=floor,
        accepted=accepted + leeway,
        nominal=nominal + leeway,
        working=jnp.maximum(aim, floor) + c.INEXACT_SHARE * leeway,
        landing=jnp.maximum(aim / c.DISPARITY**2, floor),
        allowance=jnp.where(setting.convex, jnp.inf, allowance + leeway),
        leeway=leeway,
    )
