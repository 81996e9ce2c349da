"""The dual active-set solver that every step of every method goes through."""

from plbl._core.qp.active_set import (
    PIVOTS_PER_CONSTRAINT,
    Problem,
    Result,
    Warm,
    cold,
    release,
    solve,
    usual_pivots,
)

__all__ = [
    "PIVOTS_PER_CONSTRAINT",
    "Problem",
    "Result",
    "Warm",
    "cold",
    "release",
    "solve",
    "usual_pivots",
]
