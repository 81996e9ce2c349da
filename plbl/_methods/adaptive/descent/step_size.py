"""The proximal parameter `t`, by Kiwiel's safeguarded parabola, and the length of a probe."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import (
    Call,
    Decision,
    Intake,
    Iterate,
    Step,
    Tolerances,
)
from plbl._methods.adaptive.common.numerics import downshifted
from plbl._methods.adaptive.common.phase import Goal

# After a serious step it grows to this multiple of the best along a parabola, and by at least this.
GROWTH, LEAST_GROWTH = 1.2, 1.1
# One call is too little evidence to change it, or the reach, by a larger factor.
MOST_CHANGE, MOST_REACH_CHANGE = 10.0, 10.0
# At a vertex of the model it no longer shapes the step, and grows only to this many times the least
# that would reach the vertex.
VERTEX_SLACK = 30.0
# After a null step it shrinks gently, once the new cut's error passes this share of the prediction.
TOLERATED_ERROR = 0.4
# A new cut that is shifted too far down to cut its own step off shrinks it by this factor.
FORCED_SHRINKAGE = 0.15
# A probe aims at a cut with this share of the tolerance as its error, which a proof affords.
PROBE_ERROR = 0.3
# Unless convexity is known, a probe is to rise by at most this many tolerances.
PROBE_RISE = 5.0
# A step that promises too little has its step size raised by a factor in this range.
LEAST_RAISE, MOST_RAISE = 4.0, 1e4


@pytree
class StepSize:
    current: Array
    saved: Array  # that of the descent, while probes use far larger ones
    reach: Array  # the length of a probe, in the metric

    @classmethod
    def blank(cls, like: Array) -> "StepSize":
        one = jnp.ones_like(like)
        return cls(current=one, saved=one, reach=one)

    def resumed(self, wanted: Array | bool = True) -> "StepSize":
        return replace(self, current=jnp.where(wanted, self.saved, self.current))

    def rescaled(self, scale: Array) -> "StepSize":
        """For a metric whose squared lengths have changed by `scale`."""
        return StepSize(scale * self.current, scale * self.saved, jnp.sqrt(scale) * self.reach)

    def adapt(
        self, at: Iterate, call: Call, intake: Intake, goal: Goal, limits: Tolerances, fell: Array
    ) -> "StepSize":
        """After an oracle call: a step adjusts the step size, and a probe the reach."""
        cut, step, move = call.cut, call.step, call.cut.point - at.centre.point
        predicted, slope = call.fraction * step.predicted, cut.gradient @ move
        error, known = call.decrease + slope, limits.oracle_error
        shifted = downshifted(
            error, intake.downshift * (jnp.sum((move / at.units) ** 2) / 2), known
        )
        useless = slope - shifted < -predicted / 2  # the new cut does not cut the step off
        error, shifted = jnp.maximum(downshifted(error, 0, known), 0), jnp.maximum(shifted, 0)

        shrunk = self._shrunk(call, intake, TOLERATED_ERROR * predicted / shifted, useless)
        adapted = call.fraction * jnp.where(call.serious, self._grown(call, intake), shrunk)
        current = jnp.where(goal.probing | call.first, self.current, adapted)
        # A descent goes on with the step size of the probe that fell.
        current = jnp.where(fell, call.fraction * step.step_size, current)
        current = jnp.where(goal.off_model & (fell | ~goal.testing), self.saved, current)

        # Errors grow as the square of a probe's length.
        factor = jnp.sqrt(PROBE_ERROR * goal.tolerance / jnp.where(call.serious, error, shifted))
        factor = jnp.clip(factor, 1 / MOST_REACH_CHANGE, MOST_REACH_CHANGE)
        confined = jnp.minimum(factor, PROBE_RISE * limits.nominal / -call.decrease)
        factor = jnp.where(~goal.convex & (call.decrease < 0), confined, factor)
        reach = factor * call.fraction * jnp.linalg.norm(step.scaled)
        return replace(self, current=current, reach=jnp.where(goal.testing, self.reach, reach))

    def _grown(self, call: Call, intake: Intake) -> Array:
        """A parabola with both values and the model's slope is least at `t / 2(1 - ratio)`."""
        step, growth = call.step, GROWTH * intake.own_share / (2 * jnp.maximum(1 - call.ratio, 0))
        grown = jnp.fmin(jnp.maximum(growth, LEAST_GROWTH), MOST_CHANGE) * self.current
        most = VERTEX_SLACK * (step.scaled @ step.scaled) / step.predicted
        return jnp.maximum(jnp.minimum(grown, most), self.current)

    def _shrunk(self, call: Call, intake: Intake, accuracy: Array, useless: Array) -> Array:
        """A null step improves the model, so `t` shrinks only as `accuracy^(1/4)`."""
        gentle = jnp.clip(jnp.sqrt(jnp.sqrt(accuracy)), 1 / MOST_CHANGE, 1) * self.current
        shrunk = jnp.where(useless, FORCED_SHRINKAGE * call.step.step_size, gentle)
        parabola = jnp.clip(1 / (2 - 2 * call.ratio), 1 / MOST_CHANGE, 1) * self.current
        shrunk = jnp.where(intake.blind, jnp.minimum(shrunk, parabola), shrunk)
        return jnp.where(intake.correcting, self.current, shrunk)

    def after_solve(self, step: Step, goal: Goal, decision: Decision) -> "StepSize":
        """After a QP for `goal`. As the paper's search lowers its level, a probe raises `t`."""
        factor = goal.tolerance * step.step_size / (2 * step.scaled @ step.scaled)
        factor = jnp.fmax(jnp.where(goal.probing, jnp.minimum(factor, MOST_RAISE), 0), LEAST_RAISE)
        current = jnp.where(decision.enlarge, factor, 1) * self.current
        # With curvature 1 / t, a cut at the distance r has the error r^2 / 2t.
        reach = jnp.sqrt(2 * PROBE_ERROR * goal.tolerance * step.step_size)
        return StepSize(
            current=jnp.where(decision.resume, self.saved, current),
            saved=jnp.where(goal.probing, self.saved, self.current),
            reach=jnp.where(goal.probing, self.reach, reach),
        )
