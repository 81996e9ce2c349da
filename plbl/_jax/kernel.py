"""A whole solve as one kernel, by an unofficial hint to XLA. It changes nothing but rounding.

On a CPU, XLA launches each operation of a loop by itself, which for small problems costs several
times the arithmetic. A call marked as small is compiled to a single kernel instead. XLA fails on
a marked call that holds anything it hands to a library, so only programs made of operations known
to be safe are marked, and only on the releases where that was checked.
"""

import os
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from plbl._jax.reductions import without_windows

CHECKED_RELEASES = (0, 10), (0, 13)
# XLA hands a reduction of this many elements to a library, unless it has several results.
LIBRARY_REDUCTION = 4096
# A matrix-vector product this large outweighs the launches, and gains from a second thread.
LARGE_MATRIX = 2**16
# A kernel works on this many bytes at once, and on any left over in slow and bulky scalar code.
# So the solver's matrices have an axis that is a multiple of it, and keep that axis last.
VECTOR_BYTES = 32
VECTOR_WIDTH = VECTOR_BYTES // 4  # in float32

_SAFE = frozenset(
    """abs acos add add_any and asin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vjp_call
    div dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not optimization_barrier or pad pow
    rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    {
        "argmax",
        "argmin",
        "reduce",
        "reduce_and",
        "reduce_max",
        "reduce_min",
        "reduce_or",
        "reduce_sum",
    }
)
_DTYPES = frozenset({"bool", "int32", "int64", "uint32", "float32", "float64"})


def single_kernel(function: Callable[..., Sequence[Array]], *operands: Array) -> Sequence[Array]:
    """Call `function`, as one kernel if it `fits` in one.

    XLA aborts on a kernel with an unused operand. So every operand is returned as well, empty ones
    are left out, and barriers keep the rest from being forwarded or folded in as constants. Call
    this only from a lowering rule, where JAX no longer prunes unused results.
    """
    closed = jax.make_jaxpr(function)(*operands)
    if not fits(closed.jaxpr):
        return jaxpr_as_fun(closed)(*operands)
    closed = without_windows(closed)

    @jax.jit
    def kernel(passed: dict[int, Array]) -> tuple[Sequence[Array], dict[int, Array]]:
        inputs = [
            passed[i] if x.size else jnp.zeros(x.shape, x.dtype) for i, x in enumerate(operands)
        ]
        return lax.optimization_barrier((jaxpr_as_fun(closed)(*inputs), passed))

    results, _ = kernel(lax.optimization_barrier({i: x for i, x in enumerate(operands) if x.size}))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def fits(jaxpr: Jaxpr) -> bool:
    """Whether XLA can compile `jaxpr` to one kernel. `PLBL_SINGLE_KERNEL=0` makes it false."""
    return os.environ.get("PLBL_SINGLE_KERNEL") != "0" and is_checked_release() and _is_safe(jaxpr)


def is_checked_release() -> bool:
    oldest, untried = CHECKED_RELEASES
    return bool(oldest <= jax.__version_info__[:2] < untried)


def _is_safe(jaxpr: Jaxpr) -> bool:
    return all(
        _is_safe_operation(equation) and all(map(_is_safe, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _is_safe_operation(equation: JaxprEqn) -> bool:
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(str(getattr(type_, "dtype", None)) in _DTYPES for type_ in types):
        return False
    name = equation.primitive.name
    if name == "reshard":  # inside shard_map, where every axis is manual, it moves nothing
        return bool(jax.sharding.get_abstract_mesh().are_all_axes_manual)
    if name in _REDUCTIONS:
        return bool(types[0].size < LIBRARY_REDUCTION or len(equation.outvars) > 1)
    if name != "dot_general":
        return name in _SAFE
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    inner, batch = (prod(types[0].shape[axis] for axis in axes) for axes in (contracted, batched))
    smaller, larger = sorted(type_.size for type_ in types[:2])
    if len({type_.dtype for type_ in types}) > 1 or (smaller > inner * batch and inner > 1):
        return False  # a product of two matrices goes to a library
    # XLA may turn a product of two vectors, or a batch of products, into a reduction.
    reduction = batch > 1 or larger == smaller
    return bool(larger < (LIBRARY_REDUCTION if reduction else LARGE_MATRIX))
