"""Keeping compiled programs for as long as the process has room for them.

XLA maps some memory for each kernel, and a solve with terms or relations has hundreds. Linux allows
a process only so many maps, and XLA crashes when they run out.
"""

import gc
import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any

MAPS, MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# So many of the latest kinds of solve, and of objective, stay compiled.
CACHED = 256

_releases: list[Callable[[], Any]] = []
_grown = threading.Event()
_foreign = 0  # the maps that were left when ours were last released


def cached(build: Callable[..., Any]) -> Any:
    """`lru_cache`, for a function that compiles."""

    @lru_cache(CACHED)
    @wraps(build)
    def once(*keys: Any) -> Any:
        note_growth()
        return build(*keys)

    on_release(once.cache_clear)
    return once


def on_release(release: Callable[[], Any]) -> None:
    _releases.append(release)


def note_growth() -> None:
    """Counting maps takes milliseconds, so it is done only after a program was added."""
    _grown.set()


def make() -> None:
    """Release all programs, if they take half of the maps that the rest of the process leaves."""
    global _foreign
    if not _grown.is_set():
        return
    _grown.clear()
    try:
        crowded = 2 * _maps() > int(MOST_MAPS.read_text()) + _foreign
    except (OSError, ValueError):  # not Linux
        return
    if crowded:
        for release in _releases:
            release()
        gc.collect()
        _foreign = _maps()


def _maps() -> int:
    return MAPS.read_bytes().count(b"\n")
