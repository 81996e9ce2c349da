"""Bundle-level methods for nonsmooth minimisation in JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from plbl import qp, sets
from plbl._batch import minimize_batch
from plbl._certificate import Certificate
from plbl._methods.adaptive import AdaptiveLevel
from plbl._minimize import minimize
from plbl._multistart import multistart
from plbl._oracle import from_numpy, value_and_grad
from plbl._solution import Solution
from plbl._status import Status

__all__ = [
    "AdaptiveLevel",
    "Certificate",
    "Solution",
    "Status",
    "from_numpy",
    "minimize",
    "minimize_batch",
    "multistart",
    "qp",
    "sets",
    "value_and_grad",
]


def __getattr__(name: str) -> _ModuleType:
    # These load other libraries, some of them optional, so they wait until they are asked for.
    if name in ("jaxopt", "optax", "plot"):
        return _importlib.import_module(f"plbl.{name}")
    raise AttributeError(f"module 'plbl' has no attribute {name!r}")
