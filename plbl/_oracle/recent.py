"""The programs of recent plain calls.

`fun` is traced on every call. Rewriting and differentiating that trace takes several times as long,
and gives the same program for the same trace.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from plbl._jax import jaxprs
from plbl._jax.fingerprint import fingerprint
from plbl._jax.jaxprs import ClosedJaxpr
from plbl._oracle.objective import Program

KEPT = 64

Built = tuple[Program, list[Any]]

_programs: dict[Hashable, Program] = {}
_lock = threading.Lock()


def recall(source: ClosedJaxpr, form: Hashable, build: Callable[[], Built]) -> Built:
    """What `build` makes of `source`, whose inputs and results have this `form`."""
    if source.effects or jaxprs.calls_host(source):
        return build()
    key = form, jax.dtypes.canonicalize_dtype(float), fingerprint(source, depth=1)
    with _lock:
        program = _programs.pop(key, None)
    program, constants = build() if program is None else (program, [])
    if not constants:
        with _lock:
            _programs[key] = program
            if len(_programs) > KEPT:
                del _programs[next(iter(_programs))]
    return program, constants
