"""A box with too many bounds for rows. A variable that rests on a bound can be *fixed* there.

Faces are exact, and fixing is cheap: a fixed variable needs no face and no part in the metric. But
each change of the fixed ones spoils something that the metric has learned. So once it is learning,
no more are fixed and any doubt frees one, until the faces prove too dear. Then all are fixed that
can be.
"""

from dataclasses import replace
from math import isqrt
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Mean, mean_of
from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import Box
from plbl._jax.pytrees import fold, only, pytree, take
from plbl._methods.adaptive.common.messages import Iterate, Step
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.model.faces import HalfSpaces
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Balance

if TYPE_CHECKING:
    from plbl._methods.adaptive.model.base import Model

# The newest force has at least this weight in their running mean.
LEAST_WEIGHT = 0.05


@pytree
class Bounds(HalfSpaces):
    unfixed: Array  # one or zero
    resting: Array  # the variables that a bound holds at the trial
    residual: Array  # a running mean of the force that the faces leave unanswered
    forces: Array  # the bounds' multipliers, as far as they can be told from chance

    @classmethod
    def blank(cls, slots: int, start: Array) -> Self:
        zeros = jnp.zeros_like(start)
        more = {"unfixed": zeros + 1, "resting": zeros > 0, "residual": zeros, "forces": zeros}
        return cls._blank(slots, start, **more)

    @property
    def free(self) -> Array:
        return self.unfixed

    @property
    def _few(self) -> int:
        """So many bounds can have a face each at little cost."""
        return isqrt(self.size)

    @property
    def _crowded(self) -> Array:
        return 2 * (self.resting & (self.free > 0)).sum(dtype=jnp.int32) > self.size

    def _moved(self, centre: Array, nudged: Array, goal: Goal) -> Self:
        resting = self.resting & nudged & ~goal.off_model
        start = jnp.where(resting, self.contact, super()._moved(centre, nudged, goal).start)
        return replace(self, start=start, resting=resting)

    def recentre(
        self, master: Master, moved: Array, at: Iterate, goal: Goal
    ) -> tuple[Self, Master]:
        """Fix what the box holds at a new centre. Null steps fix nothing, so they cannot cycle."""
        region, master = super().recentre(master, moved, at, goal)
        held = region.resting & (self.free > 0) & moved & goal.during(Phase.DESCEND)
        held &= (at.updates == 0) | (region.dear & (held.sum(dtype=jnp.int32) > self._few))
        free = jnp.where(moved & goal.off_model, 1, jnp.where(held, 0, self.free))
        residual = self.residual + jnp.where(held, self.forces, 0)
        region = replace(region, unfixed=free, residual=residual)
        return region, master.outdate((free != self.free).any())

    def reaction(self, domain: Domain, point: Array, prices: Array, rest: Mean) -> Mean:
        """A bound takes up whatever slope pushes a fixed variable against it."""
        box, normal = _box(domain, point), mean_of(self.normals, self.slacks, prices)
        taken = jnp.where(box.holds(self.start, -rest.gradient), -rest.gradient, 0)
        gradient = jnp.where(self.free > 0, normal.gradient, taken)
        room = jnp.where(gradient > 0, box.upper, box.lower) - point
        return Mean(gradient, normal.mass, jnp.where(gradient == 0, 0, gradient * room).sum())

    def respond(
        self, domain: Domain, model: "Model", at: Iterate, goal: Goal, step: Step, balance: Balance
    ) -> tuple[Self, Master, Array, Array]:
        box, short = _box(domain, step.move), step.within(at.reach, goal.probing)
        end = self.start + short.move
        inside, face, found = self._face(box, at, end, end)
        # A few crossed bounds get a face each, and many share a few.
        many = (face.normal != 0).sum(dtype=jnp.int32) > self._few
        parts = jnp.where(many, self._few // 4 + 1, jnp.int32(end.size))
        region, master = replace(self, contact=inside)._store(model, face, found, parts)
        region = region._weigh(at.units, balance)
        held = box.holds(inside, region.forces)
        return region._settle(domain, replace(model, master=master), at, goal, step, held, found)

    def _settle(
        self,
        domain: Domain,
        model: "Model",
        at: Iterate,
        goal: Goal,
        step: Step,
        held: Array,
        found: Array,
    ) -> tuple[Self, Master, Array, Array]:
        """The response to a step at whose contact the set holds these variables."""
        region, short = replace(self, resting=held), step.within(at.reach, goal.probing)
        # A projection onto the shape alone would break the other rows.
        blocked = found & (region._costly(domain, model, short) | domain.has_own_rows)
        region, master, released = region._release(domain, replace(model, region=region), at)
        return region, master, blocked, released

    def _weigh(self, units: Array, balance: Balance) -> Self:
        """Estimate the force on each variable that the set has to answer.

        One step's force may be that of a single cut, which says little unless the gradients have
        cancelled. Where faces are dear it is averaged, and what is left on the free variables is
        taken for its error on the fixed ones.
        """
        assert balance.reaction is not None
        free, normal, exact = self.free, balance.reaction.gradient, balance.cancelled | ~self.dear
        mean, new = self.residual, -balance.mean.slopes - free * normal
        old, change = free * units * mean, free * units * (new - mean)
        share = jnp.clip(-(old @ change) / (change @ change), LEAST_WEIGHT, 1)
        mean = jnp.where(~exact & (share < 1), mean + share * (new - mean), new)
        doubt = jnp.linalg.norm(free * units * mean) / jnp.sqrt(jnp.maximum(free.sum(), 1))
        doubt = jnp.where(exact, 0, doubt / units)
        forces = jnp.where(free > 0, normal, jnp.clip(self.forces, mean - doubt, mean + doubt))
        return replace(self, residual=mean, forces=forces)

    def _release(self, domain: Domain, model: "Model", at: Iterate) -> tuple[Self, Master, Array]:
        """Free the fixed variables that the set no longer holds, and say whether there were any."""
        loose, live = (self.free == 0) & ~self.resting, model.live
        free = jnp.where(loose, 1, self.free)

        def add(index: Array, master: Master) -> Master:
            rows = take(domain.normals, index, axis=1)
            cuts = master.held(model.bundle.gradients.entries(index))
            axis = at.metric.slopes(only(index, loose).astype(rows.dtype), free)
            return master.add(
                live, jnp.concatenate([cuts, rows, self.normals.entries(index)]), axis
            )

        # Each costs as much as two of the QP's members do when it is built again.
        members = model.master.warm.factors.member.sum(dtype=jnp.int32)
        many = 2 * loose.sum(dtype=jnp.int32) > members
        master = fold(loose & ~many, add, model.master.outdate(many))
        return replace(self, unfixed=free), master, loose.any()


def _box(domain: Domain, like: Array) -> Box:
    box = domain.shape and domain.shape.walls(like)
    assert isinstance(box, Box)
    return box
