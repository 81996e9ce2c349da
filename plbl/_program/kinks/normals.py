"""Many linear functions of `z`, without a dense row for those that have a single variable."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._jax.kernel import LIBRARY_REDUCTION, VECTOR_WIDTH
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import only, pytree, static, take
from plbl._jax.reductions import sums_along


@pytree
class Normals:
    """A vector with an entry for each function has the joint ones first: see `laid_out`."""

    joint: Array  # a column for each, so that the long axis is the last
    axial: Array  # in layers: `axial[k, j] * z[j]`, over the first variables
    # What `at` and `sum` still have to apply to each entry of `joint`.
    pending: Callable[[Array], Array] | None = static(default=None)

    @property
    def count(self) -> int:
        return self.joint.shape[1] + self.axial.size + -self.axial.size % VECTOR_WIDTH

    @property
    def width(self) -> int:
        return self.axial.shape[1]

    def map(self, function: Callable[[Array], Array]) -> "Normals":
        """Entry by entry. A tall matrix is not copied for it, and serves only `at` and `sum`."""
        if self.joint.shape[1] >= LIBRARY_REDUCTION:
            return Normals(self.joint, function(self.axial), function)
        return Normals(function(self.joint), function(self.axial))

    def __abs__(self) -> "Normals":
        return self.map(jnp.abs)

    def widened(self, count: int) -> "Normals":
        """Over so many variables, of which the new ones take no part."""
        return Normals(jnp.pad(self.joint, ((0, count - len(self.joint)), (0, 0))), self.axial)

    def parts(self, vector: Array) -> tuple[Array, Array]:
        """The inverse of `laid_out`."""
        joint = self.joint.shape[1]
        return vector[:joint], vector[joint : joint + self.axial.size].reshape(self.axial.shape)

    def at(self, point: Array) -> Array:
        if (function := self.pending) is None:
            joint = point @ self.joint
        else:
            joint = lax.fori_loop(
                0,
                point.size,
                lambda j, total: total + take(point, j) * function(take(self.joint, j)),
                jnp.zeros_like(self.joint[0]),
                unroll=VECTOR_WIDTH,
            )
        return laid_out(joint, self.axial * point[None, : self.width])

    def sum(self, weights: Array) -> Array:
        """The gradient of their weighted sum."""
        weights, layers = self.parts(weights)
        if (function := self.pending) is None:
            joint = self.joint @ weights
        else:
            joint = as_lane(partial(_weighted_sums, function))(self.joint, weights)
        if not self.axial.size:
            return joint
        own = self.to_all(reduce(jnp.add, self.axial * layers))
        return own + joint if weights.size else own

    def to_all(self, layer: Array) -> Array:
        """With zeros for the variables that no layer has."""
        return jnp.pad(layer, (0, len(self.joint) - layer.size))

    def row(self, index: Array) -> tuple[Array, Array]:
        """One function's gradient; and its variable, or -1 if it is a joint one."""
        place = index - self.joint.shape[1]
        if not self.axial.size:
            return take(self.joint, index, axis=1), jnp.int32(-1)
        variable = jnp.where(place < 0, -1, place % self.width)
        entry = take(self.axial.ravel(), jnp.maximum(place, 0))
        others = jnp.zeros(len(self.joint), entry.dtype)
        if self.joint.size:  # an index past the end is clamped
            others = jnp.where(place < 0, take(self.joint, index, axis=1), 0)
        return jnp.where(only(variable, others), entry, others), variable

    def dense(self) -> Array:
        """As `joint` would have them all."""
        axes = jnp.eye(len(self.joint), self.width, dtype=self.joint.dtype)
        return laid_out(self.joint, axes[:, None] * self.axial[None])


def _weighted_sums(function: Callable[[Array], Array], matrix: Array, weights: Array) -> Array:
    """In two parts, since XLA would first write out all the terms of a single sum."""
    parts = tuple(function(matrix) * side(weights, 0)[None] for side in (jnp.maximum, jnp.minimum))
    return jnp.add(*sums_along(parts, 1))


def laid_out(joint: Array, layers: Array) -> Array:
    """One vector of both, along the last axis. Zeros fill the layers up to whole vectors."""
    if not layers.size:
        return joint
    layers = layers.reshape(*joint.shape[:-1], -1)
    spare = jnp.zeros((*joint.shape[:-1], -layers.shape[-1] % VECTOR_WIDTH), joint.dtype)
    return jnp.concatenate([joint, layers.astype(joint.dtype), spare], axis=-1)


def layered(axes: Sequence[np.ndarray], parts: Sequence[Array], origin: Array) -> Array:
    """Layers like `origin`, with each part at its variables in the first that has them spare."""
    taken: list[np.ndarray] = []
    layers: list[Array] = []
    for variables, part in zip(axes, parts, strict=True):
        spread = spread_over(variables, part.astype(origin.dtype), origin.size)
        index = next((k for k, used in enumerate(taken) if not used[variables].any()), len(taken))
        if index == len(taken):
            taken.append(np.zeros(origin.size, bool))
            layers.append(spread)
        else:
            layers[index] += spread
        taken[index][variables] = True
    return jnp.stack(layers) if layers else jnp.zeros((0, origin.size), origin.dtype)


def spread_over(variables: np.ndarray, numbers: Array, size: int) -> Array:
    """A vector of this `size`, with zeros at the other variables."""
    numbers, start = numbers.ravel(), int(variables[0])
    if (np.diff(variables) == 1).all():
        return jnp.pad(numbers, (start, size - start - numbers.size))
    sources = np.full(size, numbers.size, np.int32)
    sources[variables] = np.arange(numbers.size)
    return jnp.append(numbers, jnp.zeros(1, numbers.dtype))[sources]
