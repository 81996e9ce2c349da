"""Why a run stalled."""

import jax.numpy as jnp
from jax import Array

from plbl._core.status import Stall
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import sizes, tolerance
from plbl._methods.adaptive.state import AdaptiveState
from plbl._methods.base import Setting


def cause(setting: Setting, state: AdaptiveState) -> Array:
    """The `Stall` that best explains why there is no proof. The first that applies is it."""
    accepted, rounding = tolerance.measure(setting, state).accepted, sizes.rounding(state)
    last_digits = c.NOISE_ROUNDINGS * jnp.finfo(rounding.dtype).eps * jnp.abs(state.centre.value)
    noisy = state.sizes.noise > jnp.maximum(c.NOISE_ROUNDINGS * rounding, state.tolerance / 8)
    # A nonconvex function's slopes may be huge only at its kink, so their rounding is the kink's.
    bound = jnp.where(state.curvature.nonconvex, last_digits, 8 * rounding)
    causes = [
        (noisy, Stall.NOISE),
        (bound > accepted, Stall.ROUNDING),
        (state.short & (state.kicks.call == 0), Stall.CUTS),
        (state.curvature.nonconvex, Stall.KINK),
    ]
    if state.penalty is not None:
        causes.insert(0, (state.centre.violation > state.penalty.ctol, Stall.VIOLATION))
    found = jnp.int32(Stall.ROUNDING.value)
    for condition, stall in reversed(causes):
        found = jnp.where(condition, stall.value, found)
    return found
