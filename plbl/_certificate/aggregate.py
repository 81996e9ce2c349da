"""Weak duality: from any non-negative multipliers to a true bound, and to a certificate.

Nothing here trusts the QP. Poor multipliers give a weak bound, never a false one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from plbl._certificate.statement import Certificate
from plbl._core.bundle import ROUNDINGS, Bundle, Cut
from plbl._core.feasible import Domain
from plbl._core.feasible.newton import far_factor
from plbl._core.feasible.shapes import Shape
from plbl._core.stack import Stack
from plbl._jax.pytrees import first, pytree, select

# Gradients that cancel to this many roundings of their own entries have no slope left that the
# precision could follow: where it had added up to anything, the rounding of `f` would be as large.
CANCELLED = 4
# A slope this far below a variable's recent ones is lost among the objective's own operations.
GENTLEST = 1e-13
# A solve for multipliers leaves this many roundings of the largest forces in all of them.
SOLVE_ROUNDINGS = 64


@pytree
class Aggregate:
    """The bound `f(y) >= f(x) - error - slope * |y - x|` over the domain."""

    error: Array
    slope: Array

    def gap(self, radius: Array) -> Array:
        """The most that `f` can fall within `radius`, which may be infinite."""
        return self.error + jnp.where(self.slope > 0, self.slope * radius, 0)

    def radius(self, gap: Array) -> Array:
        """The largest radius within which `f` falls by no more than `gap`."""
        room = gap - self.error
        return jnp.where(room >= 0, jnp.where(self.slope > 0, room / self.slope, jnp.inf), 0)


@pytree
class Mean:
    """A weighted mean of cuts, plus normals of the domain."""

    gradient: Array
    mass: Array  # the same sum of their absolute values
    error: Array

    def plus(self, other: "Mean") -> "Mean":
        return jax.tree.map(jnp.add, self, other)

    @property
    def slopes(self) -> Array:
        """What has not cancelled, entry by entry, so that a steep variable hides no flat one."""
        rounding = CANCELLED * jnp.finfo(self.mass.dtype).eps * self.mass
        return jnp.where(jnp.abs(self.gradient) <= rounding, 0, self.gradient)

    def bound(self) -> Aggregate:
        return _sound(Aggregate(self.error, jnp.linalg.norm(self.slopes)))


def mean_of(normals: Stack, errors: Array, weights: Array) -> Mean:
    gradient, mass = normals.combine_with_size(weights)
    return Mean(gradient, mass, jnp.where(weights == 0, 0, weights * jnp.maximum(errors, 0)).sum())


def pruned(multipliers: Array, lengths: Array) -> Array:
    """With zero for those that are only rounding, given the `lengths` of their normals.

    In a variable that only such normals act on, nothing else could ever cancel them.
    """
    forces = jnp.where(multipliers > 0, multipliers * lengths, 0)
    noise = SOLVE_ROUNDINGS * jnp.finfo(forces.dtype).eps * forces.sum()
    return jnp.where((forces <= noise) & (lengths > 0), 0, multipliers)


def aggregate(
    domain: Domain, point: Array, gradients: Array, errors: Array, multipliers: Array, radius: Array
) -> Aggregate:
    """The mean of the cuts, plus a normal of the domain that suits a ball of `radius`.

    `errors` are the cuts' at `point`, rounding included. `multipliers` are a `Step`'s.
    """
    total = multipliers[: errors.size].sum()
    total = jnp.where(total < jnp.inf, total, jnp.nan)  # or every weight would be zero
    normals = Stack.of(jnp.concatenate([gradients, domain.normals]))
    mean = mean_of(normals, jnp.concatenate([errors, domain.slack(point)]), multipliers / total)
    if domain.explicit or domain.shape is None:
        return mean.bound()
    return within_shape(domain.shape, point, mean, total, radius, mean.bound())


def within_shape(
    shape: Shape, point: Array, mean: Mean, step_size: Array, radius: Array, bound: Aggregate
) -> Aggregate:
    """The best over `radius` of `bound` and the bounds that normals of `shape` give with `mean`."""
    size = jnp.linalg.norm(mean.mass)
    far = (1 + jnp.linalg.norm(point)) * far_factor(shape, point) / size
    finite = jnp.minimum(radius, far * size)
    for length in (jnp.minimum(step_size, far), far):
        other = _with_normal(shape, point, mean.slopes, mean.error, length)
        bound = select(other.gap(finite) < bound.gap(finite), other, bound)
    return _sound(bound)


def _sound(bound: Aggregate) -> Aggregate:
    """No bound at all where it is NaN, as it is where no cut has a weight."""
    void = jnp.isnan(bound.error + bound.slope)
    return Aggregate(jnp.where(void, jnp.inf, bound.error), jnp.where(void, jnp.inf, bound.slope))


def in_use(bundle: Bundle, multipliers: Array) -> Array:
    return (multipliers[: bundle.size] > 0) & bundle.filled


def certificate(
    bundle: Bundle, at: Cut, multipliers: Array, radius: Array, gap: Array, valid: Array
) -> Certificate:
    """The statement that `f` falls by at most `gap` within `radius`, with its flat points."""
    used = in_use(bundle, multipliers)
    heaviest = bundle.points.at(first(jnp.where(used, multipliers[: bundle.size], 0)))
    spare = jnp.where(used.any(), heaviest, at.point)
    valid &= jnp.isfinite(gap) & (radius > 0)
    return Certificate(
        radius=jnp.where(valid, radius, 0),
        slope=jnp.where(valid, gap / radius, jnp.inf),
        gap=jnp.where(valid, gap, jnp.inf),
        valid=valid,
        x=at.point,
        points=jnp.where(used[:, None], bundle.cuts.point, spare[None, :]),
    )


def _with_normal(
    shape: Shape, point: Array, gradient: Array, error: Array, step_size: Array
) -> Aggregate:
    """Add the normal of `shape` that a projected gradient step meets."""
    move = shape.project(point - step_size * gradient) - point
    noise = ROUNDINGS * jnp.finfo(point.dtype).eps * jnp.abs(point)
    fall = -(gradient + move / step_size) @ move + jnp.abs(gradient) @ noise
    slope = (jnp.linalg.norm(move) + jnp.linalg.norm(noise)) / step_size
    return Aggregate(error + jnp.maximum(fall, 0), slope)
