"""Convex sets over flat vectors that are known by their Euclidean projection.

Each `project` is differentiable, in the point and in the shape's own fields.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from plbl._jax.pytrees import pytree


def farthest(like: Array) -> float:
    """The largest size of an entry that leaves room for the sum of many squares."""
    return float(jnp.finfo(like.dtype).max) ** 0.45


class Shape:
    @property
    def built_in(self) -> bool:
        """Whether `project` keeps its accuracy for points as far away as 1 / eps."""
        return True

    def project(self, point: Array) -> Array:
        raise NotImplementedError

    def diameter(self) -> Array | float:
        """A bound on the distance between two of its points."""
        return jnp.inf

    def recedes(self, ray: Array) -> Array:
        """Whether it goes on for ever along `ray`, whose entries are at most one in size."""
        return ~ray.any()

    def walls(self, like: Array) -> "Shape":
        """What is left of the shape once a domain's rows have taken their part."""
        return self

    def deepen(self, point: Array) -> Array:
        """Move a point of the shape away from the faces that projections tend to stay on."""
        return point


@pytree
class Box(Shape):
    lower: Array
    upper: Array

    def diameter(self) -> Array:
        return jnp.linalg.norm(self.upper - self.lower)

    def recedes(self, ray: Array) -> Array:
        return ((ray == 0) | (jnp.where(ray > 0, self.upper, -self.lower) == jnp.inf)).all()

    def project(self, point: Array) -> Array:
        raised = jnp.where(point < self.lower, self.lower, point)
        return jnp.where(raised > self.upper, self.upper, raised)

    def holds(self, point: Array, force: Array) -> Array:
        """The variables of `point` that are on a bound which `force` does not pull them off."""
        return ((point == self.lower) & (force <= 0)) | ((point == self.upper) & (force >= 0))


@pytree
class Ball(Shape):
    radius: Array
    centre: Array

    def diameter(self) -> Array:
        return 2 * self.radius

    def project(self, point: Array) -> Array:
        offset = point - self.centre
        size = lax.stop_gradient(jnp.abs(offset).max())
        unit = jnp.where(size > 0, offset / jnp.where(size > 0, size, 1), 1)
        length = jnp.linalg.norm(unit)
        outside = size * length > self.radius
        return jnp.where(
            outside, self.centre + unit * (jnp.where(outside, self.radius, 0) / length), point
        )


@pytree
class Simplex(Shape):
    total: Array

    def diameter(self) -> Array:
        return 2 * self.total

    def project(self, point: Array) -> Array:
        return _onto_simplex(point, self.total)

    def walls(self, like: Array) -> Shape:
        return Box(jnp.zeros_like(like), jnp.full_like(like, jnp.inf))

    def deepen(self, point: Array) -> Array:
        return (point + self.total / point.size) / 2


@pytree
class L1Ball(Shape):
    radius: Array

    def diameter(self) -> Array:
        return 2 * self.radius

    def project(self, point: Array) -> Array:
        outside = jnp.abs(point).sum() > self.radius
        shrunk = _onto_simplex(jnp.abs(point), jnp.where(outside, self.radius, 1))
        return jnp.where(outside, jnp.sign(point) * shrunk, point)


@pytree
class Custom(Shape):
    function: Callable[[Array], Array]  # a pytree, whose leaves are the set's parameters

    @property
    def built_in(self) -> bool:
        return False

    def recedes(self, ray: Array) -> Array:
        far = farthest(ray) * ray
        return jnp.abs(self.function(far) - far).max() <= jnp.abs(far).max() / 2

    def project(self, point: Array) -> Array:
        # Most projections lose digits on a far point; the second pass lands it in the set.
        once = self.function(point)
        return once + lax.stop_gradient(self.function(lax.stop_gradient(once)) - once)


def _onto_simplex(point: Array, total: Array) -> Array:
    """Michelot's method: shift the support to the right sum, and drop what turns negative."""
    point = point - lax.stop_gradient(point.max())

    def shifted(point: Array, total: Array, support: Array) -> Array:
        count = support.sum(dtype=point.dtype)
        return point - (jnp.where(support, point, 0).sum() - total) / count

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        support, _ = carry
        kept = support & (shifted(fixed, fixed_total, support) >= 0)
        return kept, (kept != support).any()

    fixed, fixed_total = lax.stop_gradient((point, total))
    support, _ = lax.while_loop(
        lambda carry: carry[1], shrink, (fixed >= -fixed_total, jnp.array(True))
    )
    return jnp.where(support, shifted(point, total, support), 0)
