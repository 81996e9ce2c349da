"""A ball of the 1-norm, which holds a variable at zero as a bound would.

It does so against any force up to its *price*, the multiplier of `|x|_1 <= radius`. So those
variables can be fixed, and faces are needed only among the few others.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Mean, mean_of
from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import L1Ball
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Intake, Iterate, Step
from plbl._methods.adaptive.common.phase import Goal
from plbl._methods.adaptive.model.bounds import Bounds
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Balance

if TYPE_CHECKING:
    from plbl._methods.adaptive.model.base import Model


@pytree
class Zeros(Bounds):
    def amend(self, intake: Intake) -> Intake:
        return replace(intake, hemmed=self.resting.any())

    def reaction(self, domain: Domain, point: Array, prices: Array, rest: Mean) -> Mean:
        """Any `v` is a normal, since `v @ y <= max |v| * radius` all over the ball."""
        normal = mean_of(self.normals, self.slacks, prices)
        price = jnp.abs(self.free * normal.gradient).max()
        taken = jnp.clip(-rest.gradient, -price, price)
        gradient = jnp.where(self.free > 0, normal.gradient, taken)
        error = jnp.maximum(price * _ball(domain).radius - gradient @ point, 0)
        return Mean(gradient, jnp.maximum(normal.mass, price), error)

    def respond(
        self, domain: Domain, model: "Model", at: Iterate, goal: Goal, step: Step, balance: Balance
    ) -> tuple[Self, Master, Array, Array]:
        assert balance.reaction is not None
        normal = self.free * balance.reaction.gradient
        price, euclidean = jnp.abs(normal).max(), (at.updates == 0) & (at.units == 1).all()
        contact, face, found = self._meet(_ball(domain), at, goal, step, normal, euclidean)
        region, master = replace(self, contact=contact)._store(model, face, found, jnp.int32(1))
        region = region._weigh(at.units, balance)
        held = (contact == 0) & (jnp.abs(region.forces) <= price) & ((price > 0) | found)
        return region._settle(domain, replace(model, master=master), at, goal, step, held, found)


def _ball(domain: Domain) -> L1Ball:
    assert isinstance(domain.shape, L1Ball)
    return domain.shape
