"""Wall-clock timing of compiled functions."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


def best_of(function: Callable[..., Any], *args: Any, repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the fewest seconds of the calls after it."""
    result, first = timed(function, *args)
    return result, first, min(timed(function, *args)[1] for _ in range(repeats))
