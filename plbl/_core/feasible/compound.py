"""Shapes that are made of other shapes."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._core.feasible.shapes import Ball, Box, L1Ball, Shape
from plbl._jax.pytrees import pytree, static

# Splitting gains digits at a steady rate, which is slow where two shapes meet at a small angle.
MOST_SPLITS, TANGENT_SPLITS = 5000, 500


@pytree
class Parts(Shape):
    """A shape, or none, for each run of variables."""

    shapes: tuple[Shape | None, ...]
    sizes: tuple[int, ...] = static()

    @property
    def built_in(self) -> bool:
        return all(shape is None or shape.built_in for shape in self.shapes)

    def diameter(self) -> Array | float:
        return sum(jnp.inf if shape is None else shape.diameter() for shape in self.shapes)

    def project(self, point: Array) -> Array:
        return self._each(lambda shape, part: shape.project(part), point)

    def recedes(self, ray: Array) -> Array:
        free = self._each(lambda shape, part: jnp.where(shape.recedes(part), part, 0), ray)
        return (free == ray).all()

    def deepen(self, point: Array) -> Array:
        return self._each(lambda shape, part: shape.deepen(part), point)

    def _each(self, change: Callable[[Shape, Array], Array], point: Array) -> Array:
        pairs = zip(self.shapes, jnp.split(point, list(accumulate(self.sizes))[:-1]), strict=True)
        return jnp.concatenate([part if s is None else change(s, part) for s, part in pairs])


@pytree
class Meeting(Shape):
    """The points of two shapes. A projection ends with that onto the `second`.

    Where they do not meet, it ends outside the `first`.
    """

    first: Shape
    second: Shape

    @property
    def built_in(self) -> bool:
        return isinstance(self.first, Ball) and self.second.built_in

    def diameter(self) -> Array:
        return jnp.minimum(self.first.diameter(), self.second.diameter())

    def recedes(self, ray: Array) -> Array:
        return self.first.recedes(ray) & self.second.recedes(ray)

    def project(self, point: Array) -> Array:
        first, second = self.first, self.second
        if isinstance(first, Ball):
            return _within_ball(first, second, point)
        if isinstance(first, L1Ball) and isinstance(second, Box):
            return _within_l1_ball(first, second, point)
        return second.project(_split(self, point))

    def misses(self, point: Array) -> Array:
        """Whether the shapes have no point in common, judged by the projection of `point`."""
        inside = self.project(point)
        away = jnp.linalg.norm(self.first.project(inside) - inside)
        return away > jnp.finfo(point.dtype).eps ** 0.5 * jnp.linalg.norm(inside)


def _within_ball(ball: Ball, other: Shape, point: Array) -> Array:
    """The ball's multiplier only draws the point towards its centre."""

    def drawn(share: Array) -> Array:
        return other.project(ball.centre + share * (point - ball.centre))

    def excess(share: Array) -> Array:
        return jnp.square(drawn(share) - ball.centre).sum() - ball.radius**2

    zero = jnp.zeros_like(ball.radius)
    return drawn(_crossing(excess, zero, zero + 1))


def _within_l1_ball(ball: L1Ball, box: Box, point: Array) -> Array:
    """And this one shrinks each entry."""

    def shrunk(by: Array) -> Array:
        return box.project(jnp.where(jnp.abs(point) > by, point - jnp.sign(point) * by, 0))

    most = lax.stop_gradient(jnp.abs(point).max())
    return shrunk(_crossing(lambda by: jnp.abs(shrunk(by)).sum() - ball.radius, most, 0 * most))


def _crossing(excess: Callable[[Array], Array], safe: Array, wanted: Array) -> Array:
    """The number nearest to `wanted`, on the way from `safe`, with no `excess`. Both are >= 0."""
    bits = 8 * safe.dtype.itemsize
    words = jnp.dtype(f"int{bits}")

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        """Halving the range of the bits takes as many steps at any scale."""

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + ((ends[1] - ends[0]) >> 1)
            holds = function(lax.bitcast_convert_type(middle, safe.dtype)) <= 0
            return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

        ends = lax.bitcast_convert_type(safe, words), lax.bitcast_convert_type(wanted, words)
        found = lax.fori_loop(0, jnp.where(inside, 0, bits), halve, ends)[0]
        return jnp.where(inside, wanted, lax.bitcast_convert_type(found, safe.dtype))

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        still = inside | (slope == 0)
        return change * jnp.where(still, 0, 1 / jnp.where(still, 1, slope))

    inside = excess(wanted) <= 0
    root: Array = lax.custom_root(excess, wanted, bisect, divide)
    return root


def _reflect(both: Meeting, point: Array, stiffness: Array, state: Array) -> Array:
    """A step of Douglas and Rachford's splitting."""
    inside = both.second.project(state)
    return (
        state
        + both.first.project((point + stiffness * (2 * inside - state)) / (1 + stiffness))
        - inside
    )


def _stiffness(both: Meeting, point: Array) -> Array:
    """The pull of a far point is to be no longer than the shapes are large."""
    near = both.second.project(both.first.project(point))
    size = jnp.fmin(jnp.linalg.norm(near), both.diameter())
    return lax.stop_gradient(1 + jnp.where(size > 0, jnp.linalg.norm(point - near) / size, 0))


@jax.custom_jvp
def _split(both: Meeting, point: Array) -> Array:
    """A point that the second shape projects to the nearest point of both."""
    stiffness, eps = _stiffness(both, point), jnp.finfo(point.dtype).eps

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state = _reflect(both, point, stiffness, carry[0])
        moving = jnp.abs(state - carry[0]).max() > 4 * eps * jnp.abs(state).max()
        return state, moving, carry[2] + 1

    start = both.second.project(point), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < MOST_SPLITS), step, start)[0]


@_split.defjvp
def _split_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The tangent is the fixed point of the same steps, linearised at theirs."""
    state, stiffness = _split(*primals), _stiffness(*primals)

    def step(tangent: Array, _: None) -> tuple[Array, None]:
        def reflect(both: Meeting, point: Array, state: Array) -> Array:
            return _reflect(both, point, stiffness, state)

        return jax.jvp(reflect, (*primals, state), (*tangents, tangent))[1], None

    return state, lax.scan(step, 0 * tangents[1], length=TANGENT_SPLITS)[0]
