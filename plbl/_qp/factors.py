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

from plbl._state import assign, first, only, pytree, take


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


def cleared(factors: Factors) -> Factors:
    return jax.tree.map(jnp.zeros_like, factors)


def split(factors: Factors, normal: Array) -> Split:
    """Gram-Schmidt, twice: near a solution the first pass cancels nearly every digit."""
    first = factors.basis @ normal
    remainder = normal - first @ factors.basis
    second = factors.basis @ remainder
    return Split((first + second) @ factors.inverse, remainder - second @ factors.basis)


def add(factors: Factors, index: Array, parts: Split) -> Factors:
    """Bring constraint `index`, whose normal has a non-zero remainder, into the working set."""
    row = first(~factors.used)
    entering = only(index, factors.member)
    scale = 1 / jnp.linalg.norm(parts.remainder)
    return Factors(
        basis=assign(factors.basis, row, scale * parts.remainder),
        inverse=assign(factors.inverse, row, scale * jnp.where(entering, 1, -parts.coefficients)),
        used=assign(factors.used, row, True),
        member=assign(factors.member, index, True),
    )


def drop(factors: Factors, index: Array) -> Factors:
    """Take member `index` out: reflect its column onto one row, and clear that row.

    Choosing the row of the largest entry keeps the huge rows that a nearly dependent working set
    causes from mixing into the others.
    """
    column = take(factors.inverse, index, axis=1)
    row = first(jnp.abs(column))
    column = column * (1 / take(column, row))
    length = jnp.linalg.norm(column)
    mirror = assign(column, row, 1 + length)
    scaled = mirror * (1 / (length * (1 + length)))

    def reflect(matrix: Array) -> Array:
        return assign(matrix - jnp.outer(scaled, mirror @ matrix), row, jnp.zeros_like(matrix[0]))

    return Factors(
        basis=reflect(factors.basis),
        inverse=assign(reflect(factors.inverse), index, jnp.zeros_like(column), axis=1),
        used=assign(factors.used, row, False),
        member=assign(factors.member, index, False),
    )
