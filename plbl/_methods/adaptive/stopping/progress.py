"""Noticing that a run is stuck."""

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import CANCELLED
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Step
from plbl._methods.adaptive.common.phase import Goal, Phase

# A run is stuck after this many calls, and one for each slot, that improve neither value nor gap.
IDLE_CALLS = 60
# An improvement lowers the value by the tolerance over the first, or the gap to the second's share.
FINEST_DECREASE, GAP_SHARE = 100.0, 0.95


@pytree
class Progress:
    idle: Array  # calls since the value or the gap last improved
    value: Array  # the centre's then
    gap: Array  # likewise
    restarts: Array  # since the last real descent
    restart_value: Array  # the centre's at the last of them

    @classmethod
    def none(cls, like: Array) -> "Progress":
        count, endless = jnp.int32(0), jnp.full_like(like, jnp.inf)
        return cls(idle=count, value=endless, gap=endless, restarts=count, restart_value=endless)

    def track(self, value: Array, gap: Array, goal: Goal, excused: Array) -> "Progress":
        """After a call, which has had its chance to move the centre, now at `value`."""
        restarting = goal.during(Phase.RESTART)
        moved = goal.jumping | (value < self.value - goal.tolerance / FINEST_DECREASE)
        anew = moved | restarting | (gap < GAP_SHARE * self.gap)
        restarts = jnp.where(value < self.restart_value - goal.tolerance, 0, self.restarts)
        return Progress(
            idle=jnp.where(anew | excused, 0, self.idle + 1),
            value=jnp.where(moved, value, self.value),
            gap=jnp.where(anew, gap, self.gap),
            restarts=restarts + restarting.astype(jnp.int32),
            restart_value=jnp.where(restarting, value, self.restart_value),
        )

    def stuck(self, slots: int) -> Array:
        return self.idle > IDLE_CALLS + slots

    def lost_in_rounding(self, step: Step) -> Array:
        """Whether the gradients cancel so well in the metric that a probe would follow rounding.

        Another metric may show a slope that this one hides. After that, rounding is followed.
        """
        roundings = jnp.where(self.restarts == 0, 2 * CANCELLED, 1 / CANCELLED**2)
        noise = roundings * jnp.finfo(step.steepness.dtype).eps * step.steepness * step.step_size
        return jnp.linalg.norm(step.scaled) <= noise
