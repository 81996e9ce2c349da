"""An objective plus the weighted violations of its relations, as one function."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import register
from plbl._oracle.objective import Answer, Objective


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Penalised(Objective):
    """Its last param is the weights. Above the multipliers, they keep the minimiser."""

    @classmethod
    def of(cls, objective: Objective, weights: Array) -> "Penalised":
        return cls((*objective.params, weights), objective.program)

    def __call__(self, x: Array) -> tuple[Array, Array, Any]:
        value, gradient, aux = super().__call__(x)
        relations, weights = self.relations(x), self.params[-1]
        assert relations is not None
        slopes = (weights * relations.signs)[:, None]
        gradient += jnp.where(slopes != 0, slopes * relations.gradients, 0).sum(axis=0)
        return value + weights @ relations.violations, gradient, aux

    def answer(self, x: Array) -> Answer:
        return *self(x), None, None

    def value(self, x: Array) -> tuple[Array, Any]:
        value, aux = super().value(x)
        violations = []
        for part in self.program.parts:
            values = self.own(part).values(x)[: part.size]
            violations.append(jnp.where(values > 0, values, -values if part.equal else 0))
        return value + self.params[-1] @ jnp.concatenate(violations), aux
