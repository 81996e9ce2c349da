"""The state of the descent, and what it offers."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS, Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import pytree, select, static
from plbl._methods.adaptive.common.messages import Call, Intake, Iterate, Step, Tolerances
from plbl._methods.adaptive.common.metric import Metric, Update
from plbl._methods.adaptive.common.numerics import deviations, positive_or
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.descent import bfgs, units
from plbl._methods.adaptive.descent.bfgs import Learning
from plbl._methods.adaptive.descent.sizes import SERIOUS, Sizes
from plbl._methods.adaptive.descent.step_size import StepSize
from plbl._methods.base import Observation

# The first step after a restart promises this many tolerances.
RESTART_PROMISE = 100.0
# A cut passes through the centre if its error is below this share of the predicted decrease.
EXACT_SHARE = 0.01
# Dilations use up the digits in every direction within this many periods.
DILATING_PERIODS = 4


@pytree
class Descent:
    centre: Cut  # with constraints as functions, its value and gradient are the penalised ones
    step_size: StepSize
    learning: Learning
    sizes: Sizes
    calls: Array
    null_steps: Array  # in a row, whose cuts pass through the centre
    dilating: Array  # the last call has dilated the metric, and that may yet open a way down
    penalised: bool = static()

    @classmethod
    def blank(cls, start: Cut, cuts: int) -> "Descent":
        return cls(
            centre=start,
            step_size=StepSize.blank(start.value),
            learning=Learning.blank(Metric.identity(start.point, cuts)),
            sizes=Sizes.blank(start),
            calls=jnp.int32(0),
            null_steps=jnp.int32(0),
            dilating=jnp.array(False),
            penalised=start.relations is not None,
        )

    @property
    def metric(self) -> Metric:
        return self.learning.metric

    @property
    def iterate(self) -> Iterate:
        return Iterate(
            centre=self.centre,
            metric=self.metric,
            step_size=self.step_size.current,
            reach=self.step_size.reach,
            calls=self.calls,
            updates=self.learning.updates,
            slopes=self.sizes.slopes,
        )

    def in_units(self, new: Array) -> "Descent":
        return replace(
            self, learning=replace(self.learning, metric=replace(self.metric, units=new))
        )

    def with_step_size(self, current: Array) -> "Descent":
        return replace(self, step_size=replace(self.step_size, current=current))

    def open(self, start: Array, cut: Cut, slopes: Array) -> "Descent":
        """Make the first cut the centre, and guess the scales from it."""
        # With a penalty, its weights needed the units first.
        scales = self.metric.units if self.penalised else units.from_start(start, cut.gradient)
        step_size = units.first_step_size(start, cut, scales)
        sizes = Sizes.opening(cut, slopes, step_size * scales**2 * cut.gradient)
        return replace(self.in_units(scales).with_step_size(step_size), centre=cut, sizes=sizes)

    def judge(self, observed: Observation, step: Step, rejected: Array) -> Call:
        """A step is serious if `f(c) - f(c + d) > SERIOUS * predicted`, unless `rejected`."""
        cut, first = observed.cut, observed.first
        move, decrease = cut.point - self.centre.point, self.centre.value - cut.value
        # A decrease within rounding must not carry the centre off along a flat direction.
        size = jnp.abs(cut.gradient) @ jnp.abs(move)
        lower = decrease > 2 * ROUNDINGS * jnp.finfo(size.dtype).eps * size
        ratio = decrease / (observed.fraction * step.predicted)
        ratio = jnp.where(rejected & ~first, jnp.minimum(ratio, 0), ratio)
        return Call(
            cut=cut,
            terms=observed.terms,
            step=step,
            first=first,
            fraction=observed.fraction,
            decrease=decrease,
            ratio=ratio,
            lower=first | (lower & ~rejected),
            serious=first | (ratio > SERIOUS),
        )

    def measure(
        self,
        domain: Domain,
        call: Call,
        intake: Intake,
        slopes: Array,
        goal: Goal,
        limits: Tolerances,
    ) -> "Descent":
        """Take in how large the call's value, `slopes` and move were."""
        # A variable that the set hems in needs no longer unit.
        hemmed = intake.hemmed & (self.calls <= units.TRIAL_CALLS)
        sizes = self.sizes.observe(self.centre, call, slopes, goal, limits)
        return replace(self, sizes=sizes.with_reactions(domain, call.step.reactions, hemmed))

    def adapt(
        self, call: Call, intake: Intake, goal: Goal, limits: Tolerances, fell: Array
    ) -> "Descent":
        """Adjust the step size to how the step fared. `fell` says that a probe found a descent."""
        error = call.decrease + call.cut.gradient @ (call.cut.point - self.centre.point)
        through = jnp.abs(error) < EXACT_SHARE * call.step.predicted
        return replace(
            self,
            step_size=self.step_size.adapt(self.iterate, call, intake, goal, limits, fell),
            null_steps=jnp.where(call.serious | ~through, 0, self.null_steps + 1),
            dilating=jnp.array(False),
        )

    def learns(self, call: Call, intake: Intake, goal: Goal) -> Array:
        """Whether the call's secant is to update the metric."""
        # Constraints need the curvature of their Lagrangian at once, as no cut supplies it.
        due = self.calls > (0 if self.penalised else bfgs.EUCLIDEAN_CALLS)
        return due & ~intake.correcting & bfgs.teaches(self.centre, call, intake.change, goal)

    def learn(
        self, call: Call, intake: Intake, goal: Goal, free: Array | float, nonconvex: Array
    ) -> tuple["Descent", Update]:
        """Each kink met at the centre makes a dilation more urgent. In a valley they stall."""
        urgency = jnp.where(nonconvex, 0, 1 + self.null_steps).astype(call.decrease.dtype)
        learning, update = self.learning.update(call, intake.change, goal, free, urgency)
        # Only an early dilation shows that the kinks are heavy: a worn metric causes late ones.
        early = self.calls < self.iterate.period // 2
        learning = replace(learning, heavy=learning.heavy | (update.dilated & early))
        # A dilation keeps the next step off the kink, so the null step need not shorten it too.
        own, asked = self.step_size.current, call.step.step_size
        kept = jnp.where(update.dilated & ~goal.probing, jnp.maximum(own, asked), own)
        scale = bfgs.step_size_factor(update, call, goal, self.sizes.promise)
        return replace(
            self,
            learning=learning,
            step_size=replace(self.step_size, current=kept).rescaled(scale),
            dilating=update.dilated & (learning.updates < DILATING_PERIODS * self.iterate.period),
        ), update

    def recentre(self, cut: Cut, moves: Array) -> "Descent":
        return replace(self, centre=select(moves, cut, self.centre))

    def needs_units(self, domain: Domain, goal: Goal) -> Array:
        """Whether the slopes show that the variables' units are unlike."""
        descending = goal.during(Phase.DESCEND, Phase.RESTART)
        return descending & units.unlike(domain, self.sizes, self.metric.units, self.calls)

    def forget(
        self, domain: Domain, step: Step, goal: Goal, free: Array | float, new_units: Array
    ) -> "Descent":
        """Start the metric again. A restart levels the gradients that failed to cancel."""
        restarting, gradient = goal.during(Phase.RESTART), self.centre.gradient
        level = jnp.exp(-deviations(self.metric.units * (step.magnitudes + step.reactions)))
        diagonal = jnp.where(restarting & ~new_units, level, 1)
        # The centre's cut is to promise the decrease that it did.
        before = jnp.sum(self.metric.slopes(gradient, free) ** 2)
        scale = before / jnp.sum((diagonal * (free * self.metric.units * gradient)) ** 2)
        new = replace(self, learning=self.learning.reset(diagonal))
        new = new.with_step_size(self.step_size.current * positive_or(scale, 1))
        new = select(new_units, new._with_levelled_slopes(domain), new)
        steepness = jnp.sum(new.metric.slopes(gradient, free) ** 2)
        cautious = RESTART_PROMISE * goal.tolerance / steepness
        restarting &= cautious < jnp.inf
        return new.with_step_size(jnp.where(restarting, cautious, new.step_size.current))

    def _with_levelled_slopes(self, domain: Domain) -> "Descent":
        """In new units. A step is to promise what it did with the slopes known before this call."""
        sizes, old, step_size = self.sizes, self.metric.units, self.step_size.current
        new = units.levelled(domain, sizes.steepest, old)
        steepness = jnp.sum((old * sizes.steepest_before) ** 2)
        if self.penalised:  # the objective may have had no slope, while constraints drove the step
            steepness = jnp.maximum(steepness, sizes.promise / step_size)
        scale = steepness / jnp.sum((new * sizes.steepest) ** 2)
        return self.in_units(new).with_step_size(step_size * positive_or(scale, 1))
