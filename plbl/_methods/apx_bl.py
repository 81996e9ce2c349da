"""Algorithm 3.1, the bundle-level method with a perturbed oracle."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from plbl import _feasible
from plbl._feasible import Step
from plbl._methods.base import Setting
from plbl._methods.bl import BL
from plbl._methods.level import LevelState
from plbl._methods.promises import checked_pytree


@checked_pytree
class ApxBL(BL):
    """`BL` with each cut taken at a random point near the iterate (Algorithm 3.1).

    The point is uniform in a ball, then projected onto the constraint set. `minimize`'s `key`
    seeds it.

    Args:
        f_star: The optimal value.
        radius: Of that ball: the paper's δ̄. It shrinks to `(f - f_star) / (4 |gradient|)` where
            that is less, so that it does not limit the accuracy.
        cuts: The paper's m. Default: `min(2 * x0.size + 5, 100)`.
    """

    radius: Array

    def _land(self, setting: Setting, state: LevelState, step: Step) -> LevelState:
        state = super()._land(setting, state, step)
        iterate, steepness = state.aim.point, jnp.linalg.norm(state.best.gradient)
        radius = jnp.minimum(self.radius, state.gap / (4 * steepness))
        key = jax.random.wrap_key_data(setting.key, impl="threefry2x32")
        key = jax.random.fold_in(key, state.window.clock)
        # A uniform point of a sphere, less two of its coordinates, is uniform in the ball.
        draw = jax.random.normal(key, (iterate.size + 2,), iterate.dtype)
        offset = radius * draw[:-2] / jnp.linalg.norm(draw)
        point, found = _feasible.nearest(setting.domain, iterate + offset)
        return replace(state, trial=jnp.where(found, point, iterate))
