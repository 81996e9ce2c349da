"""Bundle-level methods for nonsmooth minimisation in JAX."""

from plbl import qp, sets
from plbl._certificate import Certificate
from plbl._methods.adaptive import AdaptiveLevel
from plbl._minimize import minimize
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
    "qp",
    "sets",
    "value_and_grad",
]
