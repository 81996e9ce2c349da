"""The sizes of a problem, as far as a run has seen them.

The paper's steps are the same in any units of `f` and of `x`. So that the stops and the default
guesses are too, they take their sizes from here and not from constants.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import pytree
from plbl._methods.base import LEAST_ATOL, Setting

# Slopes that differ by this factor, each at its steepest, are taken for unlike units.
UNLIKE = 100.0


@pytree
class Scales:
    start: Array
    height: Array  # |f| at the start
    slopes: Array  # the steepest seen in each variable
    least_atol: Array  # below which the default `atol` does not shrink

    @classmethod
    def blank(cls, start: Cut) -> "Scales":
        return cls(start.point, start.value, start.gradient, start.value)

    def observe(self, cut: Cut, first: Array) -> "Scales":
        # At a zero of `f` the first value is that of the nudge, and no size to be measured against.
        nudged = 2 * jnp.abs(cut.gradient) @ jnp.abs(cut.point - self.start)
        sized = jnp.abs(cut.value) > nudged
        return replace(
            self,
            height=jnp.where(first & sized, jnp.abs(cut.value), self.height),
            slopes=jnp.maximum(self.slopes, jnp.abs(cut.gradient)),
            least_atol=jnp.where(first & ~sized, LEAST_ATOL, self.least_atol),
        )

    def suited(self, setting: Setting, value: Array) -> Setting:
        """`setting` with a default `atol` in proportion to an objective that is below one."""
        shrunk = setting.atol * jnp.maximum(self.height, jnp.abs(value))
        atol = jnp.minimum(jnp.maximum(shrunk, self.least_atol), setting.atol)
        return replace(setting, atol=jnp.where(setting.default_atol, atol, setting.atol))

    def first_length(self, cut: Cut) -> Array:
        """A guess at the length of a step. One that is too short keeps a nonconvex solve local.

        It is the lesser of `|x|` and `|f| / |g|`. Where `x` or `f` is zero, it tells nothing.
        """
        size, steepness = jnp.linalg.norm(self.start), jnp.linalg.norm(cut.gradient)
        run = jnp.where(self.height > 0, self.height / steepness, jnp.inf)
        return jnp.minimum(jnp.where(size > 0, size, 1), run)

    def extent(self, point: Array) -> Array:
        """The size of `point`, or the way that it has come."""
        return jnp.maximum(jnp.linalg.norm(point), jnp.linalg.norm(point - self.start))

    @property
    def gentlest(self) -> Array:
        """The least of the slopes, among the variables that have any."""
        return jnp.where(self.slopes > 0, self.slopes, self.slopes.max()).min()

    @property
    def unlike(self) -> Array:
        return self.slopes.max() > UNLIKE * self.gentlest
