"""Checks on what the user's function returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._oracle.layout import Layout, is_real
from plbl._oracle.terms import check_aux

_NUMBERS = (jax.Array, np.ndarray, np.generic, int, float, complex)


def split_result(
    result: Any, layout: Layout, value_and_grad: bool, has_aux: bool, terms: bool
) -> tuple[list[Array], Any]:
    """The value, followed by the flat gradient if the user gives one; and aux."""
    gradient, aux = [], None
    if value_and_grad:
        form = "((f, aux), g)" if has_aux else "(f, g)"
        if not _is_pair(result):
            raise TypeError(
                f"With value_and_grad=True, fun must return {form}, but it returned "
                f"{_describe(result)}. Return the gradient too, or drop value_and_grad."
            )
        result, given = result
    if has_aux:
        if not _is_pair(result):
            form = "((f, aux), g)" if value_and_grad else "(f, aux)"
            raise TypeError(
                f"With has_aux=True, fun must return {form}, but in place of (f, aux) it returned "
                f"{_describe(result)}. Return aux too, or drop has_aux."
            )
        result, aux = result
    value = (_vector if terms else _scalar)(result).astype(layout.dtype)
    if value_and_grad:
        gradient.append(layout.ravel(given, "The gradient returned by fun", value.shape))
    aux = jax.tree_util.tree_map_with_path(_aux_leaf, aux)
    if terms:
        check_aux(aux, value.size)
    return [value, *gradient], aux


def _is_pair(result: Any) -> bool:
    return isinstance(result, tuple | list) and len(result) == 2


def _describe(result: Any) -> str:
    if isinstance(result, _NUMBERS):
        return f"an array of shape {np.shape(result)}" if np.shape(result) else "a scalar"
    if isinstance(result, tuple | list):
        return f"a {type(result).__name__} of length {len(result)}"
    return "None" if result is None else f"a {type(result).__name__}"


def _scalar(result: Any) -> Array:
    problem = f"fun must return a real scalar, but it returned {_describe(result)}."
    if isinstance(result, tuple | list):
        raise TypeError(
            f"{problem} Pass has_aux=True if it returns (f, aux), value_and_grad=True if it "
            "returns (f, g), and both for ((f, aux), g)."
        )
    if not isinstance(result, _NUMBERS):
        raise TypeError(f"{problem} End it by returning the value to minimise.")
    value = jnp.asarray(result)
    if value.shape:
        remedy = ".squeeze()" if value.size == 1 else ".sum(), .max() or a norm"
        other = ", or pass terms=True to model each term of a sum" if value.size > 1 else ""
        raise TypeError(f"{problem} Reduce it to shape () with {remedy}{other}.")
    if not is_real(value.dtype):
        raise TypeError(
            f"fun must return a real scalar, but it returned a {value.dtype} one. "
            "Return its .real part or its jnp.abs."
        )
    return value


def _vector(result: Any) -> Array:
    problem = f"With terms=True, fun must return a real vector, but it returned {_describe(result)}"
    if isinstance(result, tuple | list):
        raise TypeError(
            f"{problem}. Join the terms with jnp.hstack. Pass has_aux=True if it returns (f, aux), "
            "and value_and_grad=True if it returns (f, g)."
        )
    if not isinstance(result, _NUMBERS) or np.ndim(result) != 1 or not np.size(result):
        raise TypeError(f"{problem}. Return one entry for each term, without summing them.")
    if not is_real(dtype := jnp.result_type(result)):
        raise TypeError(f"{problem} of {dtype}. Return its .real part or its jnp.abs.")
    return jnp.asarray(result)


def _aux_leaf(path: Any, leaf: Any) -> Array:
    if not isinstance(leaf, _NUMBERS) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"
    ):
        raise TypeError(
            f"aux{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which cannot pass "
            "through a compiled loop. Return only numbers and numeric arrays in aux."
        )
    array = jnp.asarray(leaf)
    # A weak type would change when aux is carried through a loop.
    return array.astype(array.dtype) if getattr(array, "weak_type", False) else array
