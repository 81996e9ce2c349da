"""The penalty: constraints that are given as functions, as further terms of a sum.

model     `PenalisedModel`, which is a model to the other parts
weights   the weight of each constraint, and how it is raised and lowered
"""

from plbl._methods.adaptive.penalty.model import PenalisedModel

__all__ = ["PenalisedModel"]
