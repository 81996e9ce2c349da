"""The metric of the proximal term, as a factor `L` in which a move is `L @ scaled`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.stack import Stack, row_norms
from plbl._jax.pytrees import assign, pytree
from plbl._methods.base import VERTEX_DIMENSION

# Above this many variables its updates grow bolder, and it learns a diagonal as well.
MANY_VARIABLES = 64


@pytree
class Dense:
    matrix: Array

    def times(self, vector: Array) -> Array:
        return self.matrix @ vector

    def transposed_times(self, vector: Array) -> Array:
        return vector @ self.matrix

    def plus(self, left: Array, right: Array, gain: Array, _: Array) -> tuple["Dense", Array]:
        """`gain * L + outer(left, right)`, and the sums of squares of its rows."""
        matrix = gain * self.matrix + jnp.outer(left, right)
        return Dense(matrix), row_norms(matrix) ** 2

    def reset(self, diagonal: Array) -> "Dense":
        return Dense(jnp.eye(diagonal.size, dtype=diagonal.dtype) * diagonal[None, :])

    @property
    def full(self) -> Array:
        return jnp.array(False)


@pytree
class Limited:
    """A diagonal plus the outer products of pairs of vectors, each with its weight."""

    diagonal: Array
    lefts: Stack
    rights: Stack
    weights: Array
    count: Array

    def times(self, vector: Array) -> Array:
        return self._product(vector, self.rights, self.lefts)

    def transposed_times(self, vector: Array) -> Array:
        return self._product(vector, self.lefts, self.rights)

    def _product(self, vector: Array, inner: Stack, outer: Stack) -> Array:
        live = self.weights != 0
        shares = jnp.where(live, self.weights * inner.dot(vector, live), 0)
        return self.diagonal * vector + outer.combine(shares)

    def plus(
        self, left: Array, right: Array, gain: Array, squares: Array
    ) -> tuple["Limited", Array]:
        across = gain * self.times(right)
        least = jnp.finfo(squares.dtype).eps * squares
        squares = jnp.maximum(squares + left * (2 * across + left * (right @ right)), least)
        lefts, rights = self.lefts.put(self.count, left), self.rights.put(self.count, right)
        weights = assign(gain * self.weights, self.count, 1)
        return Limited(gain * self.diagonal, lefts, rights, weights, self.count + 1), squares

    def reset(self, diagonal: Array) -> "Limited":
        weights, count = jnp.zeros_like(self.weights), jnp.zeros_like(self.count)
        return replace(self, diagonal=diagonal, weights=weights, count=count)

    @property
    def full(self) -> Array:
        return self.count == self.weights.size


@pytree
class Metric:
    """Coordinates `u` in which a move is `free * units * gain * (factor @ u)`.

    `free` is one, or zero for a variable that the model has fixed on a bound.
    """

    units: Array
    factor: Dense | Limited
    gain: Array  # it gives the factor the Frobenius norm of the identity
    squares: Array  # the sums of squares of the rows of that

    @classmethod
    def identity(cls, point: Array, cuts: int) -> "Metric":
        """A large one takes as much memory as the gradients of the cuts do."""
        ones, size = jnp.ones_like(point), point.size
        factor: Dense | Limited
        if size <= max(cuts, VERTEX_DIMENSION):
            factor = Dense(jnp.eye(size, dtype=point.dtype))
        else:
            pairs = Stack.zeros(max(cuts // 2, 1), size, point.dtype)
            factor = Limited(ones, pairs, pairs, jnp.zeros(pairs.slots, point.dtype), jnp.int32(0))
        return cls(units=ones, factor=factor, gain=ones[0], squares=ones)

    def move(self, scaled: Array, free: Array | float) -> Array:
        return free * self.units * self.gain * self.factor.times(scaled)

    def slopes(self, gradient: Array, free: Array | float) -> Array:
        """A gradient in these coordinates."""
        return self.gain * self.factor.transposed_times(free * self.units * gradient)

    def reset(self, diagonal: Array) -> "Metric":
        factor, gain = self.factor.reset(diagonal), jnp.ones_like(self.gain)
        return replace(self, factor=factor, gain=gain, squares=diagonal**2)


@pytree
class Update:
    """It turns a scaled gradient `a` into `(a + (a @ along) * row) / sqrt(scale)`."""

    along: Array
    row: Array
    scale: Array  # the step size takes it over
    restarted: Array  # or else the metric has started again, and gradients must be scaled anew
    dilated: Array  # it has shrunk the steps across a heavy kink


def boldness(dimension: int) -> float:
    """Among many variables a step seldom meets the same kink twice, so it must teach more."""
    return max(min(dimension, VERTEX_DIMENSION) / MANY_VARIABLES, 1)
