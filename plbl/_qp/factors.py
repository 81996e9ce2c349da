"""Orthogonal factors of the working set, updated one constraint at a time.

With `A` the normals, the factors keep `inverse @ A == basis`, whose non-zero rows are orthonormal.
This is a QR factorisation that stores the inverse of `R` and lets it fill in. No Gram matrix is
formed, so the condition number is not squared; and there is no triangular solve, so every update
is a few matrix-vector products of fixed shape.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from plbl._state import assign, pytree


@pytree
class Factors:
    basis: Array  # (rank, dimension)
    inverse: Array  # (rank, constraints); zero in the columns of non-members
    used: Array  # (rank,) which rows of the two matrices are in use
    member: Array  # (constraints,) the working set


@pytree
class Split:
    """A normal written as `coefficients @ normals + remainder`, over the working set."""

    coefficients: Array
    remainder: Array


def empty(constraints: int, dimension: int, dtype: DTypeLike) -> Factors:
    rank = min(constraints, dimension)
    return Factors(
        basis=jnp.zeros((rank, dimension), dtype),
        inverse=jnp.zeros((rank, constraints), dtype),
        used=jnp.zeros(rank, bool),
        member=jnp.zeros(constraints, bool),
    )


def clear(factors: Factors, condition: Array) -> Factors:
    """Empty the working set where `condition` holds."""
    return jax.tree.map(lambda leaf: jnp.where(condition, jnp.zeros_like(leaf), leaf), factors)


def split(factors: Factors, normal: Array) -> Split:
    """Gram-Schmidt, twice: near a solution the first pass cancels nearly every digit."""
    first = factors.basis @ normal
    remainder = normal - first @ factors.basis
    second = factors.basis @ remainder
    return Split((first + second) @ factors.inverse, remainder - second @ factors.basis)


def add(factors: Factors, index: Array, parts: Split) -> Factors:
    """Bring constraint `index`, whose normal has a non-zero remainder, into the working set."""
    row = jnp.argmin(factors.used)
    entering = jnp.arange(factors.member.size, dtype=index.dtype) == index
    scale = 1 / jnp.linalg.norm(parts.remainder)
    return Factors(
        basis=assign(factors.basis, row, scale * parts.remainder),
        inverse=assign(
            factors.inverse, row, jnp.where(entering, scale, -scale * parts.coefficients)
        ),
        used=assign(factors.used, row, True),
        member=factors.member | entering,
    )


def drop(factors: Factors, index: Array) -> Factors:
    """Take member `index` out: reflect its column onto one row, and clear that row.

    Choosing the row of the largest entry keeps the huge rows that a nearly dependent working set
    causes from mixing into the others.
    """
    column = factors.inverse[:, index]
    row = jnp.argmax(jnp.abs(column))
    cleared = jnp.arange(column.size, dtype=row.dtype) == row
    staying = jnp.arange(factors.member.size, dtype=index.dtype) != index
    column = column / column[row]
    length = jnp.linalg.norm(column)
    mirror = jnp.where(cleared, 1 + length, column)
    scaled = mirror / (length * (1 + length))

    def reflect(matrix: Array) -> Array:
        return jnp.where(cleared[:, None], 0, matrix - jnp.outer(scaled, mirror @ matrix))

    return Factors(
        basis=reflect(factors.basis),
        inverse=jnp.where(staying[None, :], reflect(factors.inverse), 0),
        used=factors.used & ~cleared,
        member=factors.member & staying,
    )
