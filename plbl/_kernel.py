"""The one place that gives XLA an unofficial hint. Results do not depend on it.

On a CPU, XLA launches each operation of a loop by itself, which for small problems costs several
times the arithmetic. A call marked as small is compiled to a single kernel instead.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def single_kernel(function: Callable[..., T], *operands: Any) -> T:
    """Call `function`, which must use only elementwise operations and matrix-vector products."""
    result = jax.jit(function)(*operands)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
