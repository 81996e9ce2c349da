"""JAX's settings, which are local to a thread and to a `with` block.

Parts of a solve are traced after the call has returned: when it is lowered, batched or
differentiated. Host functions run later still, and on other threads. All must see the call's.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import jax

from plbl._jax.tracers import is_staging

# Those that change what a program computes. The others say where and how it runs.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.default_prng_impl,
    jax.threefry_partitionable,
)


@dataclass(frozen=True)
class Settings:
    values: tuple[Any, ...]

    @classmethod
    def current(cls) -> "Settings":
        return cls(tuple(setting.value for setting in _SETTINGS))

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for setting, value in zip(_SETTINGS, self.values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            yield


@contextmanager
def full_precision() -> Iterator[None]:
    """For the solver's own products. Accelerators round float32 factors unless told otherwise."""
    with jax.default_matmul_precision("highest"):
        yield


@contextmanager
def full_precision_by_default() -> Iterator[None]:
    """For the products of the user's functions, whose own choice stands."""
    with full_precision() if jax.default_matmul_precision.value is None else nullcontext():
        yield


@contextmanager
def within_solver() -> Iterator[None]:
    """The solver makes NaN and infinity on purpose, and copes with those of the objective.

    Under the caller's `jit` nothing runs yet, so there is nothing to hide from the checks.
    """
    with ExitStack() as stack:
        for check in () if is_staging() else (jax.debug_nans, jax.debug_infs):
            stack.enter_context(check(False))
        with full_precision_by_default():
            yield
