"""The learned metric: BFGS on a factor `L`, in which a step is `L @ scaled`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.stack import Stack, row_norms
from plbl._jax.pytrees import assign, pytree, select, when
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive.diagonal import Secants, rescaled
from plbl._methods.base import VERTEX_DIMENSION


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
    """Coordinates `u` in which a move is `units * gain * (factor @ u)`, where it is `free`."""

    units: Array
    factor: Dense | Limited
    gain: Array  # it gives the factor the Frobenius norm of the identity
    squares: Array  # the sums of squares of the rows of that
    free: Array  # one, or zero for a variable that is pinned to a bound
    secants: Secants | None  # since the last epoch; None for a few variables

    def move(self, scaled: Array) -> Array:
        return self.free * self.units * self.gain * self.factor.times(scaled)

    def slopes(self, gradient: Array) -> Array:
        """A gradient in these coordinates."""
        return self.gain * self.factor.transposed_times(self.free * self.units * gradient)

    def reset(self, diagonal: Array) -> "Metric":
        factor, gain = self.factor.reset(diagonal), jnp.ones_like(self.gain)
        secants = self.secants and Secants.none(diagonal)
        return replace(self, factor=factor, gain=gain, squares=diagonal**2, secants=secants)


@pytree
class Update:
    """An update turns a scaled gradient `a` into `(a + (a @ scaled) * row) / sqrt(scale)`."""

    row: Array
    scale: Array  # the step size takes it over
    restarted: Array  # or else the metric has started again, and gradients must be scaled anew


def boldness(dimension: int) -> float:
    """Among many variables a step seldom meets the same kink twice, so it must teach more."""
    return max(min(dimension, VERTEX_DIMENSION) / c.CROWDED, 1)


def identity(point: Array, cuts: int) -> Metric:
    """A large one takes as much memory as the gradients of the cuts do."""
    ones, size = jnp.ones_like(point), point.size
    factor: Dense | Limited
    if size <= max(cuts, VERTEX_DIMENSION):
        factor = Dense(jnp.eye(size, dtype=point.dtype))
    else:
        pairs = Stack.zeros(max(cuts // 2, 1), size, point.dtype)
        factor = Limited(ones, pairs, pairs, jnp.zeros(pairs.slots, point.dtype), jnp.int32(0))
    secants = Secants.none(ones) if size > c.CROWDED else None
    return Metric(ones, factor, ones[0], ones, ones, secants)


def update(
    metric: Metric,
    scaled: Array,
    change: Array,
    gradient: Array,
    step_size: Array,
    updates: Array,
    most: Array,
) -> tuple[Metric, Update]:
    """Learn from the `change` in gradient along a step, which stiffens by `most` at most."""
    squared, seen = scaled @ scaled, metric.slopes(change)
    move = metric.gain * metric.factor.times(scaled)
    miss = c.STIFFNESS * boldness(scaled.size) * step_size * seen - scaled
    excess = scaled @ miss / squared
    share = jnp.where(excess == 0, 1, jnp.clip(excess, c.SOFTEST - 1, most - 1) / excess)
    strength = ((updates + 1).astype(share.dtype) / c.RAMP) ** 2
    share = jnp.minimum(share, strength * jnp.sqrt(squared / (miss @ miss)))
    if scaled.size > c.CROWDED:
        # BFGS answers a change across the step by lengthening the step, the more so the nearer to a
        # right angle. That is the angle where the cuts cancel, so a bold update fades out there.
        cosine = scaled @ seen / jnp.sqrt(squared * (seen @ seen))
        bold = most > c.STIFFEST
        share *= jnp.fmin(jnp.where(bold, (cosine / c.CANCELLING) ** 6.0, 1), 1)
    ratio = 1 + share * excess
    row = ((jnp.sqrt(ratio) - 1) * scaled - share * miss) / (ratio * squared)
    factor, squares = metric.factor.plus(move, row, metric.gain, metric.squares)
    scale = squares.mean()
    # Kinks flatten the metric without end. Once it hides half of a gradient's digits, start again.
    given = jnp.sum((metric.free * metric.units * change) ** 2)
    sound = (seen @ seen > c.NOISE_ROUNDINGS * jnp.finfo(scale.dtype).eps * given) & (
        scale < jnp.inf
    )
    metric = replace(metric, factor=factor, gain=1 / jnp.sqrt(scale), squares=squares / scale)
    diagonal, restarted = jnp.ones_like(move), ~sound
    if metric.secants is not None:
        secants = metric.secants.plus(
            metric.free * move, metric.units * change, metric.units * gradient
        )
        scales, uneven = rescaled(secants)
        # Epochs double in length, for as long as starting again would lose little.
        count = updates + 1
        epoch = (count & updates == 0) & (count >= c.EUCLIDEAN_CALLS) & (2 * count <= move.size)
        metric = replace(metric, secants=select(epoch, Secants.none(secants.scales), secants))
        diagonal = jnp.where(sound, scales, 1)
        restarted |= (epoch & uneven) | factor.full

    def begin_again(carry: tuple[Metric, Array]) -> tuple[Metric, Array]:
        """The step size is to stretch no variable by more than an update could."""
        length = jnp.where(squared > 0, jnp.sum((move / diagonal) ** 2) / squared, 1)
        least = carry[1] * jnp.min(carry[0].squares / diagonal**2)
        return carry[0].reset(diagonal), jnp.where(sound, c.STIFFEST * least, length)

    metric, scale = when(restarted, begin_again, (metric, scale))
    return metric, Update(row, scale, restarted)
