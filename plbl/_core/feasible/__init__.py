"""Feasible sets over flat vectors, and the step of a bundle method within one."""

from plbl._core.feasible.domain import Domain
from plbl._core.feasible.nudge import Nudge, enter
from plbl._core.feasible.projection import Step, cold, inside, nearest, onto_level

__all__ = ["Domain", "Nudge", "Step", "cold", "enter", "inside", "nearest", "onto_level"]
