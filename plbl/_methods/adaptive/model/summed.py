"""A model for each term of a sum.

Cuts of different terms combine freely, which is exact for convex terms. Those of other terms can
cancel a slope that the sum really has, so a nonconvex sum is fused into one term for its proof.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from plbl._certificate import Certificate
from plbl._core.bundle import ROUNDINGS, Cut
from plbl._core.feasible import Domain
from plbl._core.pool import Pool
from plbl._core.stack import Stack
from plbl._jax.pytrees import pytree, when
from plbl._methods.adaptive.common.messages import Call, Intake, Iterate, Step, Tolerances
from plbl._methods.adaptive.common.phase import Goal
from plbl._methods.adaptive.model import window
from plbl._methods.adaptive.model.base import Model, blank_region, rounding, step_of
from plbl._methods.adaptive.model.curvature import Curvature, Pairs
from plbl._methods.adaptive.model.master import Master, Window
from plbl._methods.adaptive.model.proof import Errors
from plbl._oracle.terms import Terms

# A term is smooth along a step if the errors of its two cuts differ by this share of their sum.
EVEN = 0.1
# Terms in which so many kinks meet, on average, are beyond their own models.
MOST_KINKS = 4


@pytree
class Secants:
    """For each term, how its new cut compares with its cut at the centre."""

    fresh: Array  # it is none of the cuts that the term had
    old_errors: Array  # of the central cut, at the new point
    new_errors: Array  # of the new cut, at the centre


@pytree
class SumModel(Model):
    bundle: Pool
    levels: Array  # the values of the terms at the centre

    @classmethod
    def blank(cls, domain: Domain, start: Cut, pool: Pool, nonconvex: bool, **more: Any) -> Self:
        held = window.size(pool.terms, start.point.size, pool.size)
        region = blank_region(domain, pool.shared, start.point)
        empty = Window(jnp.full(held, -1, jnp.int32), jnp.zeros_like(pool.filled))
        master = Master.blank(held + domain.rows + region.size, start.point, empty)
        levels = jnp.zeros(pool.terms, start.value.dtype)
        return cls(
            bundle=pool,
            central=jnp.zeros(pool.terms, jnp.int32),
            curvature=Curvature.unknown(pool.shared, levels, nonconvex),
            master=master,
            region=region,
            multipliers=master.expand(master.warm.multipliers),
            hearsay=jnp.array(False),
            levels=levels,
            **more,
        )

    @property
    def short(self) -> bool:
        pool = self.bundle
        return pool.size - pool.sides < pool.points.length + 3 * pool.terms

    @property
    def at_centre(self) -> Array:
        return self.bundle.mask(self.central)

    def _levels(self, centre: Cut) -> Array:
        return self.bundle.spread(self.levels)

    def _hidden(self, errors: Errors, at: Iterate, goal: Goal) -> Array:
        """No term may be left without a cut."""
        return super()._hidden(errors, at, goal) & ~self.essential

    def rounding(self, centre: Cut, step: Step) -> Array:
        return rounding(centre, self.levels, jnp.fmax(jnp.abs(centre.gradient), step.magnitudes))

    def certificate(self, at: Cut, radius: Array, gap: Array) -> Certificate:
        rows = min(self.bundle.shared, at.point.size + 1)
        points = self.bundle.latest_points(self.multipliers, rows)
        return replace(super().certificate(at, radius, gap), points=points)

    def recentre(
        self, call: Call, intake: Intake, moved: Array, at: Iterate, goal: Goal, limits: Tolerances
    ) -> Self:
        assert intake.values is not None
        model = super().recentre(call, intake, moved, at, goal, limits)
        return replace(model, levels=jnp.where(moved, intake.values, self.levels))

    def fuse(self, wanted: Any, at: Iterate) -> tuple[Self, Any]:
        parts = self.bundle.parts
        if parts == 1:
            return self, np.False_

        def afresh(model: Self) -> Self:
            pool, concavity = model.bundle, model.curvature.concavity
            whole = _whole(Terms(model.levels, pool.gradients.at_each(model.central)), parts)
            own = pool.owners < parts
            pool = replace(pool, stamps=jnp.where(own, -1, pool.stamps), fused=jnp.array(True))
            slots = jnp.where(pool.alive, model.central, -1)
            joint = jnp.where(jnp.arange(pool.terms) == 0, concavity[:parts].sum(), concavity)
            return replace(
                model,
                bundle=pool.put_each(slots, at.centre, whole, at.calls),
                central=slots,
                levels=whole.values,
                master=model.master.forget(own),
                curvature=replace(model.curvature, concavity=jnp.where(pool.alive, joint, 0)),
            )

        wanted &= self._objective_nonconvex & ~self.bundle.fused
        return when(wanted, afresh, self), wanted

    @property
    def _objective_nonconvex(self) -> Array:
        return self.curvature.nonconvex

    def _solve(
        self, domain: Domain, errors: Errors, at: Iterate, goal: Goal, guess: Array
    ) -> tuple[Self, Step, Array]:
        """The cuts get no curvature of their own: such a cut's normal is new at every call."""
        pool, offsets = self.bundle, self._offsets(errors, at, goal, 0)

        def refresh(master: Master) -> Master:
            cuts = master.held(jnp.arange(pool.size, dtype="int32"))
            live = replace(self, master=master).live
            return master.refresh(live, lambda slot: self._normal(domain, at, slot, cuts))

        slacks = jnp.concatenate([errors.slacks, self.region.offsets(guess)])
        free, pull = self.region.free, self._pull(goal)
        last = window.solve(pool, self.master, at, free, offsets, slacks, pull, refresh)
        move, scaled, share = self._inside(domain, at, last.point, last.feasible)
        weights = pool.weights(last.multipliers)
        error = jnp.where(weights > 0, weights * offsets, 0).sum()
        predicted = (1 - share) * error - share * last.level
        step = step_of(move, scaled, predicted, error, at.step_size, last.steepness)
        return (
            replace(self, master=last.master, multipliers=last.multipliers),
            step,
            jnp.array(False),
        )

    def _store(
        self, call: Call, at: Iterate, goal: Goal, limits: Tolerances
    ) -> tuple[Self, Intake]:
        """Compare each term's cut with its others, and store it unless it is one of them."""
        assert call.terms is not None
        model, cut = self, call.cut
        if self.short:
            crowded = self._busy.sum() > self.bundle.size - self.bundle.terms
            model = when(crowded, lambda model: model._compress(), self)
        pool = model.bundle
        terms = when(pool.fused, lambda terms: _whole(terms, pool.parts), call.terms)
        new = cut.point, pool.spread(terms.values), Stack.of(pool.spread(terms.gradients))
        pairs = Pairs.of(pool, *new, at.units, _unlike)
        same = pool.filled & ~pool.merged & (pairs.unlike == 0)
        same &= jnp.abs(pairs.theirs) <= pairs.rounding
        concavities, errors = pairs.concavities(pool, limits.allowance), (pairs.theirs, pairs.ours)
        twins, central = pool.one_of(same), model.at_centre & pool.filled
        fresh, concavity = (
            pool.alive & (twins < 0),
            pool.most(jnp.where(pool.zeros, 0, concavities), 0),
        )
        at_centre = (jnp.where(fresh, pool.sums(jnp.where(central, one, 0)), 0) for one in errors)
        secants = Secants(fresh, *at_centre)
        teaching = model._teaching(secants)
        before = pool.gradients.combine(jnp.where(central, pool.spread(teaching), 0))

        busy = model._busy | pool.mask(twins)
        pool = pool.touch(busy, pool.spread(pool.clocks))
        ages = jnp.where(busy, -1, pool.spread(pool.clocks) - pool.stamps).astype(jnp.float32)
        vacancies = lax.top_k(jnp.where(pool.filled, ages, jnp.inf), pool.terms)[1]
        slots = jnp.where(fresh, vacancies[jnp.cumsum(fresh, dtype=jnp.int32) - 1], twins)
        # A cut that is met again counts as taken at the lower point, which is nearer to the answer.
        # Not so on a walk, or for the centre's own cut if the centre stays.
        nearer = (cut.value <= pool.totals[twins]) & (call.lower | ~(goal.walking | central[twins]))
        nearer |= goal.withheld[twins] | goal.jumping
        gradients = jnp.where(fresh[:, None], terms.gradients, pool.gradients.at_each(twins))
        pool = replace(pool, clocks=pool.clocks + fresh.astype(jnp.int32)).put_each(
            jnp.where(fresh | nearer, slots, -1), cut, Terms(terms.values, gradients), at.calls
        )
        model = replace(
            model._having_seen(secants),
            bundle=pool,
            curvature=model.curvature.having_met(concavity, twins >= 0, call.serious),
            master=model.master.forget(pool.mask(jnp.where(fresh, slots, -1))),
        )
        intake = Intake(
            slots=slots,
            values=terms.values,
            change=teaching @ terms.gradients - before,
            violated=(concavity > 0).any(),
            downshift=model._concavity(cut) + model.curvature.least_downshift(at.step_size),
        )
        return model, intake

    def _having_seen(self, secants: Secants) -> Self:
        return self

    def _concavity(self, cut: Cut) -> Array:
        """That of the terms which make up `cut`."""
        return self.curvature.concavity.sum()

    def _teaching(self, secants: Secants) -> Array:
        """Each term's weight in the secant that the metric learns from.

        The metric is for what the models cannot hold. They soon hold a few kinks each, so it learns
        from smooth terms, whose old and new cuts have equal errors at each other's points. Where
        the terms have many kinks, it learns from all whose cut is fresh.
        """
        pool, own = self.bundle, jnp.arange(self.bundle.terms) < self.bundle.parts
        bends = jnp.where(own, jnp.abs(secants.old_errors + secants.new_errors), 0)
        smooth = jnp.abs(secants.old_errors - secants.new_errors) < EVEN * bends
        smooth &= 2 * jnp.where(smooth, bends, 0).sum() > bends.sum()
        members = pool.sums(self.master.members.astype(jnp.int32))
        kinks = jnp.where(own, jnp.maximum(members - 1, 0), 0)
        crowded = (kinks.sum() > MOST_KINKS * jnp.sign(kinks).sum()) | (
            pool.count == 1 + pool.sides
        )
        return jnp.where(crowded, secants.fresh, smooth).astype(bends.dtype)

    @property
    def _busy(self) -> Array:
        weighed = self.multipliers[: self.bundle.size] > 0
        return (weighed | self.master.members | self.essential) & self.bundle.filled

    def _compress(self) -> Self:
        """Aggregating each term's cuts by their weights keeps the last step optimal."""
        pool, multipliers = self.bundle, self.multipliers[: self.bundle.size]
        weights = jnp.where(self.essential | ~pool.filled, 0, multipliers)
        merged, slots = pool.merge_each(weights)
        kept = jnp.where(self.essential, multipliers, 0)
        kept += jnp.where(pool.mask(slots), pool.spread(pool.sums(weights)), 0)
        assert self.master.window is not None
        emptied = Window(jnp.full_like(self.master.window.index, -1), pool.mask(slots))
        return replace(
            self,
            bundle=merged,
            master=replace(self.master, window=emptied),
            multipliers=self.multipliers.at[: pool.size].set(kept),
        )


def _whole(terms: Terms, parts: int) -> Terms:
    """With the first `parts` summed into the first."""

    def fused(rows: Array) -> Array:
        return rows.at[:parts].set(0).at[0].set(rows[:parts].sum(axis=0))

    return Terms(fused(terms.values), fused(terms.gradients))


def _unlike(change: Array, old: Array, _: Array) -> Array:
    """By how much a slope has changed, beyond its rounding."""
    return jnp.maximum(jnp.abs(change) - ROUNDINGS * jnp.finfo(old.dtype).eps * jnp.abs(old), 0)
