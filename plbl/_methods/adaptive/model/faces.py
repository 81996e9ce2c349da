"""A set that has no rows, approximated from outside by supporting half-spaces: its *faces*.

A step that leaves the set is projected back, which gives a face. If the projection cost too much
of the predicted decrease, the QP is solved again with that face. That takes no oracle call.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Mean, mean_of
from plbl._core.bundle import Cut
from plbl._core.feasible import Domain, faces
from plbl._core.feasible.domain import SLACK_ROUNDINGS
from plbl._core.feasible.shapes import Shape
from plbl._core.stack import Stack
from plbl._jax.pytrees import assign, first, loop, pytree, take, when
from plbl._methods.adaptive.common.messages import Intake, Iterate, Step
from plbl._methods.adaptive.common.phase import Goal
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Balance
from plbl._methods.adaptive.model.region import Region
from plbl._methods.base import VERTEX_DIMENSION

if TYPE_CHECKING:
    from plbl._methods.adaptive.model.base import Model

# A projection may change the model's value by this share of the predicted decrease.
TOLERATED_LOSS = 0.4
# A centre is the trial, nudged, if the difference is worth less than this share of the tolerance.
NUDGE_SHARE = 0.3
# Faces are too dear once recent QPs have taken the work of this many pivots on a full working set.
# That work decays by the second at each call.
DEAR, WORK_DECAY = 70, 0.5
# A face is dropped after this many QPs without it, and one more for every four slots.
IDLE_SOLVES = 60


@pytree
class HalfSpaces(Region):
    """What `Faces` and `Bounds` share: the faces `normals @ x <= levels`."""

    start: Array  # where steps start: the centre before its nudge, and so exactly on its bounds
    asked: Array  # the last trial
    contact: Array  # the end of the last step, projected onto the set
    normals: Stack
    levels: Array
    slacks: Array  # at the start
    stamps: Array  # the last QP in which each was of use; negative in an empty slot
    dear: Array  # the faces have taken too much work

    @classmethod
    def blank(cls, slots: int, start: Array) -> Self:
        raise NotImplementedError

    @classmethod
    def _blank(cls, slots: int, start: Array, **more: Array) -> Self:
        return cls(
            start=start,
            asked=start,
            contact=start,
            normals=Stack.zeros(slots, start.size, start.dtype),
            levels=jnp.zeros(slots, start.dtype),
            slacks=jnp.zeros(slots, start.dtype),
            stamps=jnp.full(slots, -1, jnp.int32),
            dear=jnp.array(False),
            **more,
        )

    @property
    def size(self) -> int:
        return self.stamps.size

    @property
    def filled(self) -> Array:
        return self.stamps >= 0

    def offsets(self, like: Array) -> Array:
        return jnp.where(self.filled, self.slacks, jnp.inf)

    def normal(self, slot: Array, otherwise: Array) -> Array:
        return jnp.where(slot < 0, otherwise, self.normals.at(jnp.maximum(slot, 0)))

    def origin(self, centre: Cut) -> Array:
        return self.start

    def trial(self, centre: Cut, step: Step) -> Array:
        return self.contact

    def asking(self, trial: Array) -> Self:
        return replace(self, asked=trial)

    def recentre(
        self, master: Master, moved: Array, at: Iterate, goal: Goal
    ) -> tuple[Self, Master]:
        def move(old: Self) -> Self:
            """To the trial, unless the call fell short of it."""
            change = jnp.abs(at.centre.gradient) @ jnp.abs(at.centre.point - old.asked)
            new = old._moved(at.centre.point, change <= NUDGE_SHARE * goal.tolerance, goal)
            sums = old.normals.sums(lambda a, x: [a * x, jnp.abs(a * x)], (new.start,), old.filled)
            return replace(new, slacks=_slack(old.levels, *sums))

        region = when(moved, move, self)
        dear = (region._crowded | (master.work > DEAR * self.size)) & (at.updates > 0)
        region = replace(region, dear=region.dear | (dear & (self.start.size > VERTEX_DIMENSION)))
        return region, replace(master, work=WORK_DECAY * master.work)

    def _moved(self, centre: Array, nudged: Array, goal: Goal) -> Self:
        return replace(self, start=jnp.where(nudged, self.asked, centre))

    @property
    def _crowded(self) -> Any:
        return jnp.array(False)

    def _face(self, shape: Shape, at: Iterate, source: Array, end: Array) -> tuple[Any, ...]:
        """The projection of `source`, the face that it gives, and whether that cuts `end` off."""
        inside = shape.project(source)
        face = faces.beyond(shape, source, inside, at.units**2 * at.metric.squares)
        return inside, face, face.normal @ (end - face.point) > 0

    def _meet(
        self, shape: Shape, at: Iterate, goal: Goal, step: Step, normal: Array, exact: Array
    ) -> tuple[Array, faces.Face, Array]:
        """The contact, its face, and whether that cuts the step off. `normal` is the set's force.

        In the Euclidean metric, the step that the cuts alone would take projects to the solution.
        That is the `exact` contact. But on a curved set its faces turn slowly, and take many QPs.
        """
        short = step.within(at.reach, goal.probing)
        end = self.start + jnp.where(exact, step.move, short.move)
        source = jnp.where(exact, end + step.step_size * normal, end)
        inside, face, found = self._face(shape, at, source, end)
        shortened = self.start + short.step_size / step.step_size * (inside - self.start)
        return jnp.where(exact, shortened, inside), face, found

    def _costly(self, domain: Domain, model: "Model", step: Step) -> Array:
        """Whether going to the contact, and not to the end of `step`, changes the model much."""
        cuts = model.bundle
        losses = cuts.gradients.dot(
            domain.tidy(self.contact) - (self.start + step.move), cuts.filled
        )
        loss = jnp.maximum(cuts.highest(losses), cuts.highest(-losses))
        return loss > TOLERATED_LOSS * step.predicted

    def _store(
        self, model: "Model", face: faces.Face, found: Array, parts: Array
    ) -> tuple[Self, Master]:
        """Deal the entries of the normal out among `parts` faces, as a sum of bounds allows."""
        offset, solves = model.master.outdated.size - self.size, model.master.solves
        groups = jnp.arange(face.normal.size, dtype=jnp.int32) % parts
        whole = jnp.where(found, face.normal, 0)

        def store(carry: tuple[Self, Master, Array, Array]) -> tuple[Self, Master, Array, Array]:
            region, master, worth, left = carry
            slot, group = first(-worth), groups == take(groups, first(left))
            normal = jnp.where(group, whole, 0)
            level, terms = normal @ face.point, normal * region.start
            region = replace(
                region,
                normals=region.normals.put(slot, normal),
                levels=assign(region.levels, slot, level),
                slacks=assign(
                    region.slacks, slot, _slack(level, terms.sum(), jnp.abs(terms).sum())
                ),
                stamps=assign(region.stamps, slot, solves),
            )
            return (
                region,
                master.vacate(offset + slot, 0),
                assign(worth, slot, jnp.inf),
                left & ~group,
            )

        prices = model.multipliers[-self.size :]
        used = model.master.warm.factors.member[offset:] | (prices > 0)
        stamps = jnp.where(used, solves, self.stamps)
        idle = solves - stamps
        # The face longest unused gives way, or if all are in use, the lightest.
        worth = jnp.where(
            used, prices, jnp.where(self.filled, -idle.astype(prices.dtype), -jnp.inf)
        )
        region = replace(self, stamps=jnp.where(idle > IDLE_SOLVES + self.size // 4, -1, stamps))
        carry = region, model.master, worth, whole != 0
        return loop(lambda carry: carry[3].any(), store, carry, trips=1)[:2]


@pytree
class Faces(HalfSpaces):
    """Any other shape. Where faces are too dear, it asks for the Euclidean metric."""

    turning: Array  # the change in the set's normal force from the start to the trial

    @classmethod
    def blank(cls, slots: int, start: Array) -> Self:
        return cls._blank(slots, start, turning=jnp.zeros_like(start))

    def euclidean(self, units: Array) -> Array:
        return self.dear & (units == 1).all()

    def amend(self, intake: Intake) -> Intake:
        """A curved set bends the Lagrangian, as curved pieces do."""
        change = intake.change + self.turning
        return replace(intake, change=change, hemmed=(self.turning != 0).any())

    def reaction(self, domain: Domain, point: Array, prices: Array, rest: Mean) -> Mean:
        normal = mean_of(self.normals, self.slacks, prices)
        return replace(normal, error=normal.error + jnp.abs(normal.gradient @ (self.start - point)))

    def respond(
        self, domain: Domain, model: "Model", at: Iterate, goal: Goal, step: Step, balance: Balance
    ) -> tuple[Self, Master, Array, Array]:
        assert domain.shape is not None and balance.reaction is not None
        normal, short = balance.reaction.gradient, step.within(at.reach, goal.probing)
        shape, exact = domain.shape.walls(normal), self.euclidean(at.units)
        contact, face, found = self._meet(shape, at, goal, step, normal, exact)
        turning = jnp.where(found, jnp.linalg.norm(normal) * face.normal - normal, 0)
        region = replace(self, contact=contact, turning=turning)
        region, master = region._store(model, face, found, jnp.int32(1))
        return region, master, found & region._costly(domain, model, short), jnp.array(False)


def _slack(level: Array, height: Array, size: Array) -> Array:
    return jnp.maximum(level - height, 0) + SLACK_ROUNDINGS * jnp.finfo(size.dtype).eps * size
