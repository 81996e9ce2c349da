"""Helpers for the frozen dataclasses that the loops carry."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """A field that is part of the pytree's structure, not one of its leaves."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that passes through `jit`, `vmap` and loops."""
    frozen = dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls)
    return jax.tree_util.register_dataclass(frozen)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def assign(array: jax.Array, index: jax.Array, entry: Any) -> jax.Array:
    """`array.at[index].set(entry)` for an index in range, without the cost of a scatter."""
    entry = jnp.asarray(entry, array.dtype)
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def take(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """`array[index]` along `axis` for an index in range, without the wrap-around's arithmetic."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )
