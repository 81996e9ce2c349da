"""The tolerance that a success must meet, and the tighter one that the method works to.

An `atol` that the caller did not choose knows nothing of the objective, and would pass any answer
to a small one. So it shrinks with the objective, and the method aims well below it.
"""

import jax.numpy as jnp
from jax import Array

from plbl._methods.adaptive.common.messages import Situation, Tolerances
from plbl._methods.adaptive.common.phase import Goal
from plbl._methods.base import Setting

# The default `atol` is aimed at as this share of the objective's size, where that is below one.
FINEST_ATOL = 1e-8
# Each restart gives up this factor of what was aimed at beyond the tolerance.
EASING = 100.0
# Each kick after which the solve did not come back tightens the aim by this factor.
TIGHTENING = 10.0
# Gradients either side of a curved kink can cancel a slope that is really there, by more the
# further apart they are. So a local proof is held to this share of the tolerance at most.
NONCONVEX_SHARE = 0.02
# An inexact oracle can feign decreases as large as its error, so a proof may have this share.
INEXACT_SHARE = 0.5
# A cut above a value proves nonconvexity once it is so by this share of the tolerance.
ALLOWANCE = 0.25
# A value within this many attainable errors of zero is all rounding, and has no size of its own.
BLUR = 10.0
# Steps down to a valley's bottom promise this many times less than the way along it does.
CORRECTOR_RATIO = 1e8


def measure(
    setting: Setting, now: Situation, goal: Goal, restarts: Array, misses: Array
) -> Tolerances:
    """After so many `restarts`, and `misses` among the solves after kicks."""
    value, known = jnp.abs(now.value), setting.known_error
    # A cut's error has the uncertainty in it, and must still be below a worthwhile step's decrease.
    attainable = 4 * jnp.maximum(now.rounding, now.noise) + jnp.finfo(value.dtype).tiny ** 0.5
    relative = setting.rtol * value
    size = jnp.where(setting.default_atol, jnp.minimum(now.own_height, 1), 1)
    nominal = jnp.maximum(relative + size * setting.atol, attainable)
    blur = BLUR * attainable if now.own_rounding is None else now.own_rounding
    accepted = setting.accepted(value, now.own_height, blur)

    # Rounding inside the objective can put the aim out of reach, so each restart gives some up.
    eased = EASING ** restarts.astype(value.dtype)
    finest = jnp.minimum(FINEST_ATOL * size * eased, setting.atol)
    aim = relative + jnp.where(setting.default_atol, finest, setting.atol)
    # A long run, or a solve that disagrees with the last, shows that a proof hides more than usual.
    share = jnp.minimum(NONCONVEX_SHARE, 1 / now.slowness)
    share *= eased / TIGHTENING ** misses.astype(value.dtype)
    aim *= jnp.where(now.nonconvex, jnp.minimum(share, NONCONVEX_SHARE), 1)
    if goal.local:  # a smooth valley can bend with no concavity in sight, and takes few calls
        aim *= jnp.where(~now.nonconvex & ~goal.convex & now.smooth, NONCONVEX_SHARE, 1)

    assumed = jnp.maximum(nominal, setting.tolerance(value))
    found = jnp.where(now.nonconvex, jnp.maximum(goal.tolerance, attainable), nominal)
    allowance = ALLOWANCE * jnp.where(goal.convex, assumed, found)
    return Tolerances(
        attainable=attainable,
        accepted=accepted + known,
        nominal=nominal + known,
        working=jnp.maximum(aim, attainable) + INEXACT_SHARE * known,
        corrector=jnp.maximum(aim / CORRECTOR_RATIO, attainable),
        allowance=jnp.where(setting.convex, jnp.inf, allowance + known),
        oracle_error=known,
    )
