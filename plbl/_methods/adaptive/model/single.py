"""The model of one function.

Until the metric has learned anything, a cut may carry a curvature `b` of its own, and is then the
quadratic `l(x) + b |x - y|^2 / 2` about its point `y`. The QP sees those linearised at a guess.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from plbl._core.bundle import Bundle, Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import assign, first, only, pytree, take, when
from plbl._methods.adaptive.common.messages import Call, Intake, Iterate, Step, Tolerances
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.model.base import Model, blank_region, step_of
from plbl._methods.adaptive.model.curvature import Curvature
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Errors
from plbl._methods.base import MANY_CUTS

# The QP is solved a second time, linearised at its first answer, if the cuts' curvatures differ by
# more than this share of the proximal term's.
UNEVEN = 0.05
# A large buffer drops a cut after this many idle calls, and two more for each cut in use.
IDLE_CALLS = 96


@pytree
class SingleModel(Model):
    newest: Array  # the slot of the last call's cut

    @classmethod
    def blank(cls, domain: Domain, start: Cut, cuts: int, nonconvex: bool) -> Self:
        region = blank_region(domain, cuts, start.point)
        master = Master.blank(cuts + domain.rows + region.size, start.point, None)
        return cls(
            bundle=Bundle.empty(cuts, start),
            central=jnp.int32(0),
            curvature=Curvature.unknown(cuts, start.value, nonconvex),
            master=master,
            region=region,
            multipliers=master.warm.multipliers,
            hearsay=jnp.array(False),
            newest=jnp.int32(0),
        )

    @property
    def short(self) -> bool:
        return self.bundle.size < self.bundle.points.length + 3

    def _store(
        self, call: Call, at: Iterate, goal: Goal, limits: Tolerances
    ) -> tuple[Self, Intake]:
        model, slot = self._make_room(at.calls)
        bundle = model.bundle.put(slot, call.cut, at.calls)
        curvature, violated, straight = model.curvature.compare(
            bundle, slot, call, at.units, limits.allowance
        )
        master = model.master.outdate(only(slot, model.master.outdated))
        intake = Intake(
            slots=slot,
            values=None,
            change=call.cut.gradient - at.centre.gradient,
            violated=violated,
            straight=straight,
            downshift=curvature.concavity + curvature.least_downshift(at.step_size),
        )
        return replace(
            model, bundle=bundle, curvature=curvature, master=master, newest=slot
        ), intake

    def _make_room(self, calls: Array) -> tuple[Self, Array]:
        """The slot that has been unused for longest, or if all are in use, one that was merged."""
        size = self.bundle.size
        weights = self.multipliers[:size]
        # The centre's cut keeps the model exact there, unless there is no room for that luxury.
        spared = only(self.central, weights) & (size > 2)
        used = self.master.warm.factors.member[:size] | (weights > 0) | spared
        bundle = self.bundle.touch(used, calls)
        if size > MANY_CUTS:  # a call costs as much as there are cuts
            idle = calls - bundle.stamps > IDLE_CALLS + 2 * used.sum(dtype=jnp.int32)
            bundle = replace(bundle, stamps=jnp.where(idle, -1, bundle.stamps))
        model, oldest = replace(self, bundle=bundle), first(-bundle.stamps)
        if not self.short:
            return model, oldest
        full = take(bundle.stamps, oldest) == calls
        return model._merge(full, oldest, jnp.where(spared, jnp.inf, weights))

    def _merge(self, full: Array, oldest: Array, weights: Array) -> tuple[Self, Array]:
        """Aggregating the two lightest cuts by their weights keeps the last step optimal."""
        lightest = first(-weights)
        partner = first(jnp.where(only(lightest, weights), -jnp.inf, -weights))
        share = take(weights, lightest) / (take(weights, lightest) + take(weights, partner))
        merging, slot = full & (share > 0), jnp.where(full, lightest, oldest)
        bundle, curvature = when(
            merging,
            lambda both: (both[0].merge(partner, slot, share), both[1].put(partner, 0, 0)),
            (self.bundle, self.curvature),
        )
        master = lax.fori_loop(
            jnp.int32(0),
            1 + merging.astype(jnp.int32),
            lambda turn, master: master.vacate(jnp.where(turn == 0, slot, partner), bundle.size),
            self.master,
        )
        joint = take(self.multipliers, partner) + take(self.multipliers, slot)
        multipliers = assign(assign(self.multipliers, partner, joint), slot, 0)
        merged = replace(self, bundle=bundle, curvature=curvature, master=master)
        return replace(merged, multipliers=multipliers), slot

    def _solve(
        self, domain: Domain, errors: Errors, at: Iterate, goal: Goal, guess: Array
    ) -> tuple[Self, Step, Array]:
        size, filled = self.bundle.size, self.bundle.filled
        newest = jnp.where(take(filled, self.newest), self.newest, self.central)
        early = (at.updates == 0) & goal.during(Phase.DESCEND)
        own = jnp.where(filled & early, self.curvature.confirmed, 0)
        # The mean of the cuts' curvatures joins the proximal term, which leaves the `extra`.
        mean = _weights(self.master.warm.multipliers[:size], newest) @ own
        step_size, extra = 1 / (1 / at.step_size + mean), own - mean
        offsets = self._offsets(errors, at, goal, own)

        sides = [offsets + extra * (guess @ guess) / 2, errors.slacks, self.region.offsets(guess)]
        entering = jnp.where(take(offsets, newest) == jnp.inf, self.central, newest)
        entering = jnp.where(goal.walking, first(self.multipliers[:size]), entering)
        master = self._with_normals(domain, at, own, extra, guess)
        problem = master.problem(jnp.concatenate(sides), size, step_size)
        master, result = master.solve(replace(problem, rest=self._pull(goal)), entering)
        move, scaled, share = self._inside(domain, at, result.point, result.feasible)

        weights = _weights(result.multipliers[:size], newest)
        error = jnp.where(weights > 0, weights * offsets, 0).sum()
        quadratic = extra * (guess @ (scaled - guess / 2)) - own * (scaled @ scaled) / 2
        predicted = weights @ quadratic - share * result.level + (1 - share) * error
        steepness = jnp.sqrt(weights @ master.lengths[:size] ** 2)
        step = step_of(move, scaled, predicted, error, step_size, steepness)
        uneven = step_size * (weights @ jnp.abs(extra)) > UNEVEN
        return replace(self, master=master, multipliers=result.multipliers), step, uneven

    def _with_normals(
        self, domain: Domain, at: Iterate, own: Array, extra: Array, guess: Array
    ) -> Master:
        """The QP with each quadratic cut linearised at `guess`. Such a normal serves only once."""
        size, free = self.bundle.size, self.region.free

        def normal_of(slot: Array) -> Array:
            cut = jnp.minimum(slot, size - 1)
            tilt = take(extra, cut) * guess - take(own, cut) * free * self._offset(cut, at)
            return self._normal(domain, at, slot) + jnp.where(take(curved, slot), tilt, 0)

        curved = (own > 0) | ((extra != 0) & (guess != 0).any())
        curved = jnp.pad(curved, (0, self.master.outdated.size - size))
        return self.master.outdate(curved).refresh(self.live, normal_of).outdate(curved)


def _weights(multipliers: Array, fallback: Array) -> Array:
    total = multipliers.sum()
    return jnp.where(
        total > 0, multipliers / total, only(fallback, multipliers).astype(total.dtype)
    )
