"""What the model asks of the feasible set, answered for a set that rows describe.

Rows are constraints of the QP from the start, so there is nothing to learn. `Faces` and `Bounds`
answer for the other kinds of set.
"""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Mean
from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Intake, Iterate, Step
from plbl._methods.adaptive.common.phase import Goal
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Balance

if TYPE_CHECKING:
    from plbl._methods.adaptive.model.base import Model


@pytree
class Region:
    @property
    def size(self) -> int:
        """How many slots of the QP it has, after the cuts and the rows."""
        return 0

    @property
    def filled(self) -> Array:
        return jnp.zeros(0, bool)

    @property
    def free(self) -> Array | float:
        """One for each variable, or zero where it is fixed on a bound."""
        return 1.0

    def offsets(self, like: Array) -> Array:
        """The slacks of its slots at the origin; infinite for those that are empty."""
        return like[:0]

    def normal(self, slot: Array, otherwise: Array) -> Array:
        """That of one of its slots, or `otherwise` if that is negative."""
        return otherwise

    def origin(self, centre: Cut) -> Array:
        """Where steps start."""
        return centre.point

    def trial(self, centre: Cut, step: Step) -> Array:
        """Where the last step ends."""
        return centre.point + step.move

    def asking(self, trial: Array) -> Self:
        """Take note of the point that the oracle is asked about."""
        return self

    def euclidean(self, units: Array) -> Any:
        """Whether to keep the metric Euclidean, in which a projection replaces many faces."""
        return jnp.array(False)

    def amend(self, intake: Intake) -> Intake:
        """Add what the set's curvature contributes."""
        return intake

    def recentre(
        self, master: Master, moved: Array, at: Iterate, goal: Goal
    ) -> tuple[Self, Master]:
        return self, master

    def reaction(self, domain: Domain, point: Array, prices: Array, rest: Mean) -> Mean | None:
        """The normal of the set that its slots' `prices` give, against the `rest` of a mean."""
        return None

    def respond(
        self, domain: Domain, model: "Model", at: Iterate, goal: Goal, step: Step, balance: Balance
    ) -> tuple[Self, Master, Array, Array]:
        """Learn from a step. Also says if it lies too far outside, and if variables were freed."""
        return self, model.master, jnp.array(False), jnp.array(False)
