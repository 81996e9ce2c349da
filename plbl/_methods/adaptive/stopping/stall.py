"""Why a run stalled."""

import jax.numpy as jnp
from jax import Array

from plbl._core.status import Stall
from plbl._methods.adaptive.common.messages import Situation
from plbl._methods.adaptive.common.numerics import NOISE_ROUNDINGS, noise

# Noise or rounding is the cause once the tolerance is less than this many times as large.
MARGIN = 8
# Rounding inside the objective is unknown, so it is ruled out only by this margin.
INNOCENT = 1e4


def cause(now: Situation, working: Array, accepted: Array, kicked: Array) -> Array:
    """The `Stall` that best explains why there is no proof. The first that applies is it."""
    noisy = now.noise > jnp.maximum(NOISE_ROUNDINGS * now.rounding, working / MARGIN)
    # A nonconvex function's slopes may be huge only at its kink, so their rounding is the kink's.
    last_digits = noise(working) * jnp.abs(now.centre.value)
    causes = [
        (noisy, Stall.NOISE),
        (jnp.where(now.nonconvex, last_digits, MARGIN * now.rounding) > accepted, Stall.ROUNDING),
        (now.short & ~kicked, Stall.CUTS),
        (now.nonconvex, Stall.KINK),
        (INNOCENT * now.rounding < accepted, Stall.STEEPNESS),
    ]
    found = jnp.int32(Stall.ROUNDING.value)
    for condition, stall in reversed(causes):
        found = jnp.where(condition, stall.value, found)
    return found
