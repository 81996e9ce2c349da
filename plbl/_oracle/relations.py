"""Constraints given as functions: inequalities `g(x) <= 0`, then equalities `h(x) == 0`."""

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree, static

# A step leaves a constraint violated only by more than this many roundings.
VIOLATION_ROUNDINGS = 10.0


@pytree
class Relations:
    """Their values and gradients at a point."""

    values: Array
    gradients: Array
    equalities: int = static()

    @classmethod
    def unknown(cls, counts: tuple[int, int], like: Array) -> "Relations":
        """So many inequalities and equalities, violated without bound."""
        values = jnp.full(sum(counts), jnp.inf, like.dtype)
        return cls(values, jnp.zeros((values.size, like.size), like.dtype), counts[1])

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.values.size) >= self.values.size - self.equalities

    @property
    def signs(self) -> Array:
        """The slope of each violation in its value."""
        return jnp.where(self.is_equality | (self.values > 0), jnp.sign(self.values), 0)

    @property
    def violations(self) -> Array:
        return jnp.where(self.is_equality, jnp.abs(self.values), jnp.maximum(self.values, 0))

    @property
    def violation(self) -> Array:
        return self.violations.max()

    @property
    def finite(self) -> Array:
        # A large sum would keep the solve from being one kernel, as a product does not.
        squares = self.gradients**2 @ jnp.ones(self.gradients.shape[1], self.gradients.dtype)
        return jnp.isfinite(self.values).all() & jnp.isfinite(squares.sum())

    def rounding(self, point: Array) -> Array:
        """The change in each value over the last digits of `point`."""
        return jnp.finfo(point.dtype).eps * (jnp.abs(self.gradients) @ jnp.abs(point))

    def excess(self, point: Array) -> Array:
        """The largest violation that is more than rounding, which may exceed any tolerance."""
        real = self.violations > VIOLATION_ROUNDINGS * self.rounding(point)
        return jnp.where(real, self.violations, 0).max()

    def steepness(self, units: Array) -> Array:
        """The length of each gradient, in these `units` of the variables."""
        return jnp.linalg.norm(units[None, :] * self.gradients, axis=1)

    def by_side(self, rows: Array, sign: int = -1) -> Array:
        """`rows`, and those of the equalities again times `sign`: each is two inequalities."""
        return jnp.concatenate([rows, sign * rows[len(rows) - self.equalities :]])

    def net(self, per_side: Array) -> Array:
        """For each relation the entry of its first side, less that of its second."""
        count = self.values.size
        return per_side[:count] - jnp.pad(per_side[count:], (count - self.equalities, 0))

    def either(self, per_side: Array) -> Array:
        """For each relation, whether one of its sides is marked."""
        count = self.values.size
        return per_side[:count] | jnp.pad(per_side[count:], (count - self.equalities, 0))
