"""Telling traced values from concrete ones, and one trace from another."""

from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax._src.config import eager_constant_folding
from jax.extend.core import find_top_trace

T = TypeVar("T")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_readable(value: Any) -> bool:
    """Whether this process can read all the numbers of `value` by itself."""
    return not is_traced(value) and getattr(value, "is_fully_addressable", True)


def is_plain() -> bool:
    """Whether no transformation is in progress."""
    with untransformed():
        evaluation = find_top_trace(())
    return find_top_trace(()) is evaluation


def untransformed() -> AbstractContextManager[Any]:
    """Within this, code runs as in a plain call. It must touch no traced value."""
    return cast(AbstractContextManager[Any], jax.core.eval_context())


def is_staging() -> bool:
    """Whether operations are being recorded to run later, as under `jit` and not under `vmap`."""
    with eager_constant_folding(False):
        return not is_plain() and is_traced(lax.iota("int32", 1))


def as_array(leaf: Any) -> Any:
    """`jax.jvp` passes a Python number on as it is, whether it is a primal or a tangent."""
    if not isinstance(leaf, float | complex):
        return leaf
    with untransformed():  # or reverse mode would take the constant for one of its unknowns
        return jax.numpy.asarray(leaf)


def primals_of(tree: T) -> T:
    """`tree` without the tangents of any differentiation in progress."""

    def primal(leaf: Any) -> Any:
        return (
            primal(as_array(leaf.primal)) if is_traced(leaf) and hasattr(leaf, "primal") else leaf
        )

    return cast(T, jax.tree.map(primal, tree))


def is_at_hand(tree: Any) -> bool:
    """Whether the values of `tree` are known, on the default device, and that is a CPU.

    They are in a plain call, and under differentiation alone.
    """
    if not is_plain() and (is_staging() or not any(map(is_traced, jax.tree.leaves(tree)))):
        return False
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_default_device is not None:
        return False
    if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(map(_is_here, jax.tree.leaves(primals_of(tree))))


def _is_here(leaf: Any) -> bool:
    if is_traced(leaf) or not hasattr(leaf, "sharding"):
        return not is_traced(leaf)
    sharding = leaf.sharding
    meshed = isinstance(sharding, jax.sharding.NamedSharding) and not sharding.mesh.empty
    return not meshed and sharding.device_set == {jax.local_devices()[0]}


def wait_for(tree: Any) -> None:
    """Block until the arrays of `tree` are computed, inside `vmap` and `grad` too."""
    for leaf in jax.tree.leaves(tree):
        while is_traced(leaf):
            leaf = getattr(leaf, "primal", getattr(leaf, "val", None))
        jax.block_until_ready(leaf)


def trace_of(tracer: Any) -> Any:
    """A token for the trace in progress, which `tracer` belongs to."""
    return find_top_trace([tracer])


def belongs_to(value: Any, trace: Any) -> bool:
    """Whether `value` is a tracer of `trace`, which may have ended."""
    return getattr(value, "_trace", None) is trace
