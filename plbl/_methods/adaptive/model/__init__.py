"""The model: the cuts, the QP on them, and the bound that they prove.

base        `Model`, with all that the part offers
single      the model of one function
summed      a model for each term of a sum
curvature   what pairs of cuts reveal about curvature
master      the QP, kept from call to call
window      the QP of a sum, on more cuts than it can hold
proof       what the multipliers prove
region      a set that rows describe, and what the model asks of any set
faces       a set that is known by its projection
bounds      a box with too many bounds for rows
zeros       a ball of the 1-norm
"""

from plbl._methods.adaptive.model.base import Model
from plbl._methods.adaptive.model.single import SingleModel
from plbl._methods.adaptive.model.summed import SumModel

__all__ = ["Model", "SingleModel", "SumModel"]
