"""The state that loops carry: frozen dataclasses, and cheap ways to update them."""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

# An array of no more numbers than this is updated through a mask. That runs on vectors, where XLA
# would fuse a slice's update with what precedes it into scalar code, and in lockstep scatter it.
MASKED = 32
# The scope by which `sweeps` knows the solver's loops from those of an objective.
TRIPS = "plbl_trips_"


def static(default: Any = dataclasses.MISSING, *, kw_only: bool = False) -> Any:
    """A field that is part of the pytree's structure, not one of its leaves."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that passes through `jit`, `vmap` and loops."""
    frozen = dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls)
    return register(frozen)


def register(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree. Unflattening skips `__init__`: JAX fills leaves with anything.

    With `register_dataclass`, the structures of classes with as many fields compare equal. Only
    their hashes differ, and `jit` reads just a few bits of those, so now and then it would run the
    program of a `Box` for a `Ball`.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]
    names, keys = fixed + moving, [jax.tree_util.GetAttrKey(name) for name in moving]
    settings_of, children_of = _getter(fixed), _getter(moving)

    def flatten(tree: Any) -> tuple[Any, Any]:
        return children_of(tree), settings_of(tree)

    def flatten_with_keys(tree: Any) -> tuple[Any, Any]:
        return list(zip(keys, children_of(tree), strict=True)), settings_of(tree)

    def unflatten(settings: Any, children: Any) -> Any:
        tree = object.__new__(cls)
        vars(tree).update(zip(names, (*settings, *children), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """`attrgetter`, which is fast, but gives a tuple only for several names."""
    if len(names) > 1:
        return attrgetter(*names)
    return lambda tree: tuple([getattr(tree, name) for name in names])


def telling_classes_apart(cls: type[T]) -> type[T]:
    """Make a dataclass's `==` see the user's classes in its `treedef`, as only its hash does."""
    equal: Any = cls.__eq__

    def strictly(self: Any, other: Any) -> Any:
        return equal(self, other) is True and hash(self.treedef) == hash(other.treedef)

    cls.__eq__ = strictly  # type: ignore[method-assign]
    return cls


def is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def assign(array: jax.Array, index: jax.Array | int, entry: Any, axis: int = 0) -> jax.Array:
    """`array.at[index].set(entry)` for an index in range, without the cost of a scatter."""
    entry = jnp.asarray(entry, array.dtype)
    if array.size <= MASKED:
        here = lax.broadcasted_iota(jnp.int32, array.shape, axis) == jnp.asarray(index, jnp.int32)
        others = [other for other in range(array.ndim) if other != axis]
        return lax.select(here, lax.broadcast_in_dim(entry, array.shape, others), array)
    return lax.dynamic_update_index_in_dim(array, entry, index, axis, allow_negative_indices=False)


def take(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """`array[index]` along `axis` for an index in range, without the wrap-around's arithmetic."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def first(scores: jax.Array) -> jax.Array:
    """The first index of the highest score, as an int32."""
    return lax.argmax(scores, 0, jnp.int32)


def only(index: jax.Array | int, like: jax.Array) -> jax.Array:
    """The mask of one index along a vector."""
    return jnp.arange(like.size, dtype=jnp.int32) == index


def when(condition: jax.Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` where `condition` holds, and else `state`.

    It is a loop of one trip or none, since XLA updates a loop's buffers in place, but copies those
    that pass through a conditional.
    """
    start = condition, state
    return loop(lambda c: c[0], lambda c: (jnp.array(False), update(c[1])), start, trips=0)[1]


def loop(goes_on: Callable[[T], jax.Array], body: Callable[[T], T], start: T, *, trips: int) -> T:
    """`lax.while_loop`. In lockstep it gets so many `trips` in a sweep: about its usual number."""
    with jax.named_scope(f"{TRIPS}{trips}"):
        return lax.while_loop(goes_on, body, start)


def fold(chosen: jax.Array, visit: Callable[[jax.Array, T], T], start: T, *, trips: int = 1) -> T:
    """Carry `start` through `visit(slot, carry)` for the chosen slots only."""

    def step(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        waiting, state = carry
        slot = first(waiting)
        return assign(waiting, slot, False), visit(slot, state)

    return loop(lambda carry: carry[0].any(), step, (chosen, start), trips=trips)[1]
