"""The model of the exact penalty: a sum, in which each side `g <= 0` is the term `w max(g, 0)`.

A step on it keeps the linearised constraints, as in sequential quadratic programming, for as long
as each weight is above its multiplier. A smooth, nonconvex constraint is known to the descent by
its central cut alone: its other cuts would be walls that are not there, and the metric holds its
curvature.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._core.feasible import Domain
from plbl._core.pool import Pool
from plbl._jax.pytrees import pytree, when
from plbl._methods.adaptive.common.messages import (
    Call,
    Intake,
    Iterate,
    Proposal,
    Step,
    Tolerances,
)
from plbl._methods.adaptive.common.numerics import noise
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.model.base import Model, rounding
from plbl._methods.adaptive.model.proof import Errors
from plbl._methods.adaptive.model.summed import Secants, SumModel
from plbl._methods.adaptive.penalty import weights as weighing
from plbl._methods.adaptive.penalty.weights import Weights, relations_of
from plbl._methods.base import Observation, Setting
from plbl._oracle.relations import VIOLATION_ROUNDINGS, Relations
from plbl._oracle.terms import Terms

# A constraint is smooth while its roughness, which decays by the second at each new cut, is below
# the first. That of a quadratic is zero, and that across a kink anything up to one.
SMOOTH, ROUGHNESS_DECAY = 0.2, 0.8
# A step has strayed if a violation grew at this share of its constraint's steepest slope.
STRAYING = 0.3
# A second-order correction must be expected to reach this share of the predicted decrease.
CORRECTED_SHARE = 0.3
# Weights are lowered only after a decrease of this many tolerances.
FALLING = 100.0
# The differences in value that matter are at most this many times a weighted `ctol`.
RESOLUTION = 10.0
# A violation that is all rounding may vanish by luck. So many calls in a row try for that.
ATTEMPTS = 20


@pytree
class PenalisedModel(SumModel):
    ctol: Array
    penalty: Weights
    roughness: Array  # how unlike the errors of each constraint's cuts have lately been
    corrections: Array  # how far the last trial's values were from their linearisation, or zero
    restoring: Array  # the objective has given way to the largest violation
    attempts: Array  # calls at a centre that only rounding makes infeasible, with no fall

    @classmethod
    def of(cls, setting: Setting, start: Cut, pool: Pool, nonconvex: bool) -> Self:
        ones = jnp.ones_like(relations_of(start).values)
        return cls.blank(
            setting.domain,
            start,
            pool,
            nonconvex,
            ctol=setting.ctol,
            penalty=Weights.of(ones, jnp.int32(0)),
            roughness=0 * ones,
            corrections=0 * ones,
            restoring=jnp.array(False),
            attempts=jnp.int32(0),
        )

    # What it adds to a model's offer.

    def infeasible(self, centre: Cut) -> Array:
        """Whether the centre violates a constraint by more than an answer may, and need not."""
        violation = jnp.where(self.attempts < ATTEMPTS, centre.violation, centre.excess)
        return (violation > self.ctol) & ~self.restoring

    def prices(self, centre: Cut) -> Array:
        """The constraints' multipliers in the last step."""
        return self.penalty.values * self._shares(relations_of(centre))

    def reference(self, centre: Cut) -> Cut:
        """The centre, with the slopes that the penalised function has on any side of it."""
        chosen = (self.at_centre & self.bundle.spread(self._engaged)).astype(centre.value.dtype)
        slopes = self.bundle.gradients.combine_with_size(chosen)[1]
        slopes = jnp.maximum(slopes, jnp.abs(centre.gradient))
        return Cut(centre.point, self.value(centre), slopes, None)

    def resolution(self, centre: Cut) -> Array:
        """The least difference in value that can take a constraint past `ctol`."""
        bearing = self._engaged[self.bundle.parts :] & ~self.restoring
        weights = relations_of(centre).by_side(self.penalty.values, 1)
        return RESOLUTION * self.ctol * jnp.where(bearing, weights, jnp.inf).min()

    def reweighed(self, factors: Array, centre: Cut) -> tuple[Self, Cut]:
        """With the weights and the sides' cuts times `factors`. Also returns the new centre."""

        def change(carry: tuple[Self, Cut]) -> tuple[Self, Cut]:
            pool, penalty = self.bundle, self.penalty.scaled(factors)
            by_term = relations_of(centre).by_side(factors, 1)
            by_term = jnp.pad(by_term, (pool.parts, 0), constant_values=1)
            own = self._own(centre)
            terms = Terms(own.value[None], own.gradient[None])
            outdated = self.master.held(pool.spread(by_term != 1) & ~pool.zeros)
            outdated = jnp.pad(outdated, (0, self.master.outdated.size - outdated.size))
            model = replace(
                carry[0],
                penalty=penalty,
                bundle=pool.scaled(by_term),
                levels=by_term * self.levels,
                master=self.master.outdate(outdated),
                curvature=replace(self.curvature, concavity=by_term * self.curvature.concavity),
            )
            return model, weighing.penalised(own, terms, penalty.values)[0]

        model, moved = when((factors != 1).any(), change, (self, centre))
        return replace(model, bundle=model.bundle.grounded(moved, model.at_centre)), moved

    # A model's offer.

    def value(self, centre: Cut) -> Array:
        return self.levels[: self.bundle.parts].sum()

    def rounding(self, centre: Cut, step: Step) -> Array:
        slopes = jnp.fmax(jnp.abs(centre.gradient), step.magnitudes)
        own, sides = jnp.split(self.levels, [self.bundle.parts])
        values = jnp.append(own, jnp.maximum(sides, 0))
        return rounding(centre, values, jnp.fmax(slopes, self.reference(centre).gradient))

    def own_rounding(self, centre: Cut) -> Array:
        return rounding(
            centre, self.levels[: self.bundle.parts], jnp.abs(self._own(centre).gradient)
        )

    @property
    def essential(self) -> Array:
        return self.at_centre | self.bundle.zeros

    def slopes(self, observed: Observation, at: Iterate) -> Array:
        """With each constraint as steep as the objective.

        In the penalised gradient they may cancel, and say more of the weights than of the units.
        """
        assert observed.terms is not None
        relations = relations_of(observed.cut)
        own = jnp.abs(observed.terms.gradients[: self.bundle.parts].sum(axis=0))
        own = jnp.maximum(own, jnp.abs(self._own(at.centre).gradient))
        lengths = relations.steepness(at.units)
        bearing = relations.is_equality | (relations.values > 0) | (self._shares(relations) > 0)
        # A multiplier above that level shows that the objective's variables have too short a unit.
        weights = jnp.fmax(
            jnp.linalg.norm(at.units * own) / lengths, jnp.abs(self.prices(at.centre))
        )
        slopes = weighing.passed_on(
            own, jnp.abs(relations.gradients), weights, bearing & (lengths > 0)
        )
        return jnp.where(self.restoring | ~own.any(), jnp.abs(observed.cut.gradient), slopes)

    def rejects(self, cut: Cut, at: Iterate, goal: Goal) -> Array:
        """Whether a step has left the constraints so far behind that their weights say nothing.

        The objective may fall faster than any penalty grows.
        """
        here, there, weights = relations_of(at.centre), relations_of(cut), self.penalty.values
        length = jnp.linalg.norm((cut.point - at.centre.point) / at.units)
        far = there.violations - here.violations > STRAYING * there.steepness(at.units) * length
        return far.any() & (weights @ there.violations > weights @ here.violations) & ~goal.probing

    def absorb(
        self, call: Call, at: Iterate, goal: Goal, limits: Tolerances
    ) -> tuple[Self, Intake]:
        """A step that only smooth curvature spoiled is corrected, against the Maratos effect."""
        model, intake = super().absorb(call, at, goal, limits)
        cut, step, weights = call.cut, call.step, self.penalty.values
        here, there = relations_of(at.centre), relations_of(cut)
        smooth, predicted = model._linearised(here, goal), call.fraction * step.predicted
        misses = there.values - here.values - here.gradients @ (cut.point - at.centre.point)
        misses, unseen = jnp.where(smooth, misses, 0), jnp.where(smooth, there.violations, 0)
        regained = weights @ unseen - model.prices(at.centre) @ misses
        wanted = call.decrease + regained > CORRECTED_SHARE * step.predicted
        wanted &= ~call.lower & (call.fraction == 1) & ~self.rejects(cut, at, goal)
        corrections = jnp.where(wanted & ~self.corrections.any(), misses, 0)

        # The decrease that comes of lowering the centre's violation says nothing of the step size.
        restored = weights @ jnp.where(smooth, here.violations, 0)
        own = jnp.maximum(predicted - restored, step.scaled @ step.scaled / step.step_size)
        # The last digits of feasibility may be worth nothing in value.
        restores = self.infeasible(at.centre) & goal.during(Phase.DESCEND)
        restores &= (cut.violation < at.centre.violation) & (call.decrease > -limits.attainable)
        return replace(model, corrections=corrections), replace(
            intake,
            restores=restores,
            own_share=jnp.minimum(own / predicted, 1),
            blind=2 * weights @ unseen > predicted,
            correcting=corrections.any(),
        )

    def recentre(
        self, call: Call, intake: Intake, moved: Array, at: Iterate, goal: Goal, limits: Tolerances
    ) -> Self:
        """Also chooses by how much the weights are to be lowered."""
        model = super().recentre(call, intake, moved, at, goal, limits)
        falling = call.decrease > FALLING * jnp.minimum(limits.nominal, limits.accepted)
        falling &= goal.during(Phase.DESCEND) & call.serious & ~call.first
        old, own, kicked = self.penalty, model._own(at.centre), goal.during(Phase.KICK)
        penalty, falling = old.observe(at.centre, self.ctol, call.serious, falling, kicked)
        relief = old.lowered(at, relations_of(at.centre), own.gradient, model.prices(at.centre))
        # A start where a constraint has no slope but the nudge's gives it an absurd weight.
        again = replace(call.cut, value=own.value, gradient=own.gradient)
        factors = weighing.opening(again, at.units) / old.values
        absurd = (at.calls == 1) & (factors < jnp.finfo(factors.dtype).eps ** 0.5)
        relief = jnp.where(absurd, factors, jnp.where(falling, relief, 1))
        trying = (at.centre.violation > self.ctol) & (at.centre.excess <= self.ctol)
        trying &= call.decrease <= goal.tolerance
        return replace(
            model,
            penalty=replace(penalty, relief=jnp.where(self.restoring, 1, relief)),
            attempts=jnp.where(trying, self.attempts + 1, 0),
        )

    def errors(self, domain: Domain, at: Iterate, goal: Goal, limits: Tolerances) -> Errors:
        pool, relations, weights = self.bundle, relations_of(at.centre), self.penalty.values
        levels = pool.spread(self.levels)
        below = jnp.maximum(jnp.where(pool.zeros, levels, -levels), 0)
        # Steps keep inside a constraint by its correction, and where rounding may violate it.
        uncertain = ROUNDINGS * relations.rounding(at.centre.point)
        coarse = ~relations.is_equality & (2 * uncertain > self.ctol)
        inside = jnp.where(coarse, 3 * weights * uncertain, 0)
        inside += jnp.where(goal.probing, 0, weights * self.corrections)
        inside = pool.spread(jnp.pad(relations.by_side(inside), (pool.parts, 0)))
        return replace(
            super().errors(domain, at, goal, limits),
            clearances=jnp.where(pool.owners >= pool.parts, below, 0),
            # The zero cut wins a tie, so that a constraint which is always zero gets no multiplier.
            margins=jnp.where(pool.zeros, jnp.finfo(inside.dtype).tiny ** 0.5, inside),
        )

    def propose(
        self,
        domain: Domain,
        errors: Errors,
        at: Iterate,
        goal: Goal,
        limits: Tolerances,
        last: Proposal,
    ) -> tuple[Self, Proposal]:
        """No proof is of an infeasible point, and no step that lowers the violation is small."""
        model, proposal = super().propose(domain, errors, at, goal, limits, last)
        raises, verdict = model._demand(errors, at, goal, proposal), proposal.verdict
        infeasible = self.infeasible(at.centre)
        busy = (
            (raises > 1).any() | self.corrections.any() | (infeasible & goal.during(Phase.DESCEND))
        )
        return model, replace(
            proposal,
            verdict=replace(verdict, proof=verdict.proof & ~infeasible),
            small=proposal.small & ~busy,
            infeasible_proof=infeasible & verdict.proof,
            raises=raises,
        )

    def _demand(self, errors: Errors, at: Iterate, goal: Goal, proposal: Proposal) -> Array:
        """The factors by which a step asks for the weights to be raised."""
        pool, relations, weights = self.bundle, relations_of(at.centre), self.weights
        bearing = (pool.owners >= pool.parts) & (weights > 0)
        slopes = pool.gradients.dot(proposal.step.move, bearing)
        rises = slopes - self._offsets(errors, at, goal, 0) - noise(slopes) * jnp.abs(slopes)
        rises = jnp.where(
            bearing, weights * (rises - VIOLATION_ROUNDINGS * errors.view.rounding), 0
        )
        left = (pool.sums(rises) + jnp.maximum(self.levels, 0))[pool.parts :]
        factors = self.penalty.demanded(
            shares=jnp.abs(self._shares(relations)),
            full=relations.either(self._usage[pool.parts :] > weighing.USED_UP),
            # Multipliers that are not unique may take a whole weight and leave nothing violated.
            violated=relations.net(jnp.maximum(left, 0)) != 0,
            urgent=(rises.sum() > 0) | proposal.small,
        )
        barred = goal.probing | self.corrections.any() | self.restoring | self.penalty.spent
        return jnp.where(barred, 1, factors)

    # What it changes in the model of a sum.

    def _levels(self, centre: Cut) -> Array:
        return jnp.where(self.bundle.zeros, 0, super()._levels(centre))

    def _rises(self, centre: Cut) -> Array:
        """The weights may have been lighter when a cut was taken."""
        return jnp.abs(super()._rises(centre))

    def _hidden(self, errors: Errors, at: Iterate, goal: Goal) -> Array:
        relations = relations_of(at.centre)
        sides = relations.by_side(self._linearised(relations, goal).astype(jnp.int32), 1)
        bypassed = self.bundle.spread(jnp.pad(sides, (self.bundle.parts, 0))) > 0
        return (Model._hidden(self, errors, at, goal) | bypassed) & ~self.essential

    @property
    def _objective_nonconvex(self) -> Array:
        return self.curvature.nonconvex & self.curvature.concavity[: self.bundle.parts].any()

    def _concavity(self, cut: Cut) -> Array:
        relations = relations_of(cut)
        holding = jnp.pad(relations.by_side(relations.values) <= 0, (self.bundle.parts, 0))
        return jnp.where(holding, 0, self.curvature.concavity).sum()

    def _teaching(self, secants: Secants) -> Array:
        """A constraint teaches as much as its multiplier weighs."""
        own = jnp.arange(self.bundle.terms) < self.bundle.parts
        return jnp.where(own, super()._teaching(secants), jnp.where(secants.fresh, self._usage, 0))

    def _having_seen(self, secants: Secants) -> Self:
        sides = slice(self.bundle.parts, self.bundle.parts + self.roughness.size)
        old, new = secants.old_errors[sides], secants.new_errors[sides]
        size = jnp.abs(old) + jnp.abs(new)
        roughness = jnp.maximum(ROUGHNESS_DECAY * self.roughness, jnp.abs(old - new) / size)
        return replace(self, roughness=jnp.where(size > 0, roughness, self.roughness))

    # Its own.

    def _own(self, centre: Cut) -> Cut:
        """The objective's cut at the centre."""
        own = (self.at_centre & (self.bundle.owners < self.bundle.parts)).astype(self.levels.dtype)
        return replace(
            centre, value=self.value(centre), gradient=self.bundle.gradients.combine(own)
        )

    @property
    def _usage(self) -> Array:
        """For each term, the share of its weight that the last step kept from its zero cut."""
        return jnp.nan_to_num(self.bundle.sums(jnp.where(self.bundle.zeros, 0, self.weights)))

    def _shares(self, relations: Relations) -> Array:
        """Each constraint's multiplier in the last step, over its weight."""
        return relations.net(self._usage[self.bundle.parts :])

    @property
    def _engaged(self) -> Array:
        """The terms that shape the last step: the objective's, and the sides that bore on it."""
        pool = self.bundle
        used = pool.has(~pool.zeros & (self.multipliers[: pool.size] > 0))
        return used | (jnp.arange(pool.terms) < pool.parts)

    def _linearised(self, relations: Relations, goal: Goal) -> Any:
        """The constraints that a step knows by their central cut alone."""
        nonconvex = relations.either(self.curvature.concavity[self.bundle.parts :] > 0)
        return nonconvex & (self.roughness < SMOOTH) & goal.during(Phase.DESCEND)
