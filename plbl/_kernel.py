"""The one place that gives XLA an unofficial hint. Results do not depend on it.

On a CPU, XLA launches each operation of a loop by itself, which for small problems costs several
times the arithmetic. A call marked as small is compiled to a single kernel instead.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

# XLA hands larger operations to a library, which a single kernel cannot call.
LARGEST_ARRAY = 4000


def single_kernel(function: Callable[..., T], *operands: Any) -> T:
    """Call `function`, as one kernel if its operands are small.

    It must use only elementwise operations, reductions, loops and matrix products.
    """
    if any(leaf.size > LARGEST_ARRAY for leaf in jax.tree.leaves(operands)):
        return function(*operands)
    # XLA aborts on a kernel with an unused operand, so every operand is returned as well. The
    # barrier keeps JAX from forwarding them around the call.
    call = jax.jit(lambda *operands: lax.optimization_barrier((function(*operands), operands)))
    result, _ = call(*operands)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
