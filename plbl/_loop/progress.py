"""The progress bar, fed by host callbacks from inside the loop."""

import threading
from functools import partial
from typing import Any

import jax
from jax import Array


class _Bar:
    """Counts oracle calls for one solve, and finished problems for a batch."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None
        self._lanes = 0

    def update(self, lanes: int, running: Any, calls: Any, value: Any, gap: Any, done: Any) -> None:
        if not running:  # in lockstep, finished lanes go on reporting
            return
        with self._lock:
            # A bar that is still open for another solve was left by an interrupt.
            if self._bar is None or lanes != self._lanes or (lanes == 1 and calls <= self._bar.n):
                self._close()
                self._bar, self._lanes = open_bar(None if lanes == 1 else lanes), lanes
            self._bar.set_postfix_str(describe(value, gap), refresh=False)
            self._bar.update(int(calls) - self._bar.n if lanes == 1 else int(done))
            if done and (lanes == 1 or self._bar.n >= lanes):
                self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


show = _Bar().update


def open_bar(problems: int | None) -> Any:
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    return tqdm(total=problems, desc="plbl", unit=" calls" if problems is None else " problems")


def describe(value: Any, gap: Any) -> str:
    return f"f={float(value):.8g}, gap={float(gap):.2g}"


def report(lanes: int, running: Array, calls: Array, value: Array, gap: Array, done: Array) -> None:
    """Tell the bar about one oracle call of one of `lanes` solves."""
    jax.debug.callback(partial(show, lanes), running, calls, value, gap, done)
