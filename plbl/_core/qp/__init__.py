"""The dual active-set solver that every step of every method goes through."""

from plbl._core.qp.active_set import Problem, Result, Warm, cold, release, solve, usual_pivots

__all__ = ["Problem", "Result", "Warm", "cold", "release", "solve", "usual_pivots"]
