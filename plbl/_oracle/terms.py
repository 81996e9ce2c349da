"""An objective that is a sum, whose oracle gives the value and the gradient of each term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.pytrees import pytree

# A step costs a few pivots for each term that has a model. Beyond so many terms, or so many numbers
# in their gradients, neighbours share one.
MOST_TERMS, MOST_NUMBERS = 4096, 2**22


@pytree
class Terms:
    """The terms at a point, after any grouping."""

    values: Array
    gradients: Array


def groups(terms: int, dimension: int) -> int:
    """How many models a sum gets."""
    most = max(min(MOST_TERMS, MOST_NUMBERS // dimension), 1)
    return -(-terms // -(-terms // most))


def grouped(array: Array, count: int) -> Array:
    """Split the leading axis into `count` groups of neighbours, padded with zeros."""
    size = -(-len(array) // count)
    padding = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(count, size, *array.shape[1:])


def check_aux(aux: Any, terms: int) -> None:
    for path, leaf in jax.tree.leaves_with_path(aux):
        if np.shape(leaf)[:1] != (terms,):
            raise ValueError(
                f"With terms=True, every leaf of aux needs a leading axis of the {terms} terms, "
                f"but aux{jax.tree_util.keystr(path)} has the shape {np.shape(leaf)}. Give each "
                "term a row, of zeros if it has nothing to report."
            )
