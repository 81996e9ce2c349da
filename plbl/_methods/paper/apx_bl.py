"""Algorithm 3.1, the bundle-level method with a perturbed oracle."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core import feasible
from plbl._core.feasible import Step
from plbl._jax.checksum import scramble
from plbl._jax.pytrees import pytree
from plbl._methods.base import Setting
from plbl._methods.paper.bl import BL
from plbl._methods.paper.level import LevelState


@pytree
class ApxBL(BL):
    """`BL` with each cut taken at a random point near the iterate (Algorithm 3.1).

    The point is uniform in a ball, then projected onto the constraint set. `minimize`'s `key`
    seeds it.

    >>> import jax.numpy as jnp, plbl
    >>> method = plbl.ApxBL(0.0, radius=1e-3)
    >>> bool(plbl.minimize(lambda x: x @ x + abs(x[0]), jnp.ones(2), method=method).success)
    True

    Args:
        f_star: The optimal value.
        radius: Of that ball: the paper's δ̄. It shrinks to `(f - f_star) / (4 |gradient|)` where
            that is less, so that it does not limit the accuracy.
        cuts: The paper's m. The default follows the size of `x0`, as for every method.
    """

    radius: Array

    def _land(self, setting: Setting, state: LevelState, step: Step) -> LevelState:
        state = super()._land(setting, state, step)
        iterate, steepness = state.aim.point, jnp.linalg.norm(state.best.gradient)
        radius = jnp.minimum(self.radius, state.gap / (4 * steepness))
        offset = radius * _in_unit_ball(setting.key, state.window.clock, iterate)
        point, found = feasible.nearest(setting.domain, iterate + offset)
        return replace(state, trial=jnp.where(found, point, iterate))


def _in_unit_ball(key: Array, step: Array, like: Array) -> Array:
    """A uniform point. `jax.random` would double the compile time, and split the solve's kernel."""
    # A uniform point of a sphere, less two of its coordinates, is uniform in the ball.
    counters = jnp.arange(2 * (like.size + 2), dtype=jnp.uint32)
    bits = scramble(scramble(counters + key[0]) ^ scramble(step.astype(jnp.uint32) + key[1] + 1))
    length, angle = jnp.split(((bits // 2**9).astype(like.dtype) + 0.5) / 2**23, 2)
    normal = jnp.sqrt(-2 * jnp.log(length)) * jnp.cos(2 * jnp.pi * angle)
    return normal[:-2] / jnp.linalg.norm(normal)
