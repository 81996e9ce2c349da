"""Values and valid cuts: from a user's function to an oracle over flat vectors."""

from plbl._oracle.calls import waits_for_host
from plbl._oracle.host import from_numpy
from plbl._oracle.objective import Objective, is_pure
from plbl._oracle.subgradient import value_and_grad
from plbl._oracle.tracing import trace_objective

__all__ = [
    "Objective",
    "from_numpy",
    "is_pure",
    "trace_objective",
    "value_and_grad",
    "waits_for_host",
]
