"""Small rules of arithmetic that several parts need."""

import jax.numpy as jnp
from jax import Array

# An objective has many operations, so only a difference of this many roundings is real.
NOISE_ROUNDINGS = 64


def noise(like: Array) -> Array:
    """The relative error that is not to be taken for a fact about the objective."""
    return NOISE_ROUNDINGS * jnp.finfo(like.dtype).eps


def deviations(sizes: Array) -> Array:
    """The logarithms of `sizes` less their mean. Zeros are left out, and get zero."""
    known = sizes > 0
    logs = jnp.log(jnp.where(known, sizes, 1))
    return jnp.where(known, logs - logs.sum() / known.sum(dtype=logs.dtype), 0)


def downshifted(errors: Array, least: Array | float, oracle_error: Array | float) -> Array:
    """The locality measure `max(|error|, least)`, which stands in for the error of a cut.

    The centre's true value may be higher by the `oracle_error`, so the result may be negative.
    """
    return jnp.maximum(jnp.abs(errors + oracle_error), least) - oracle_error


def positive_or(number: Array, otherwise: Array | float) -> Array:
    """`number`, unless it is zero, negative, infinite or NaN."""
    return jnp.where((number > 0) & (number < jnp.inf), number, otherwise)


def generic(size: int, seed: Array, like: Array) -> Array:
    """Entries between 1/2 and 3/2 in size, with no pattern."""
    draws = jnp.sin((jnp.arange(size, dtype=jnp.int32) + (seed & 255)).astype(like.dtype) ** 2)
    return draws + jnp.where(draws < 0, -0.5, 0.5)
