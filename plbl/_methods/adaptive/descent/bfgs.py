"""Learning the metric: a damped BFGS update of its factor, from the secant of each step.

BFGS learns along the step. Across a heavy kink the gradient changes almost at right angles to that,
so there the update is Shor's dilation, which shrinks the steps along the change itself.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import pytree, select, when
from plbl._methods.adaptive.common.messages import Call
from plbl._methods.adaptive.common.metric import MANY_VARIABLES, Metric, Update, boldness
from plbl._methods.adaptive.common.numerics import noise
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.descent.diagonal import FIRST_EPOCH, Secants, rescaled

# The first calls teach it nothing: they cross many pieces, and their secants mislead.
EUCLIDEAN_CALLS = 16
# The k-th update may change a step by `(k / RAMP)^2` times its length.
RAMP = 3.0
# It aims at this multiple of the curvature seen, since the cuts model some of it already.
STIFFNESS = 3.0
# A secant across a kink can say anything, so one update changes the curvature by a factor in here.
SOFTEST, STIFFEST = 0.5, 4.0
# A bold update fades out below this cosine between the step and the change in gradient.
LEAST_COSINE = 0.3
# A kink is heavy if the gradient changes by this many times the aggregate one. A dilation then
# shrinks the steps across it to the second's share.
HEAVY, DILATION = 300.0, 1 / 3


@pytree
class Learning:
    metric: Metric
    updates: Array  # since it was last forgotten
    secants: Secants | None  # since the last epoch; None for a few variables
    heavy: Array  # the run has shown that its kinks are heavy

    @classmethod
    def blank(cls, metric: Metric) -> "Learning":
        secants = Secants.none(metric.units) if metric.units.size > MANY_VARIABLES else None
        return cls(metric, jnp.int32(0), secants, heavy=jnp.array(False))

    def reset(self, diagonal: Array) -> "Learning":
        updates = (diagonal != 1).any().astype(jnp.int32)
        secants = self.secants and Secants.none(diagonal)
        return replace(self, metric=self.metric.reset(diagonal), updates=updates, secants=secants)

    def update(
        self, call: Call, change: Array, goal: Goal, free: Array | float, urgency: Array
    ) -> tuple["Learning", Update]:
        """Learn from the `change` in gradient along a step. Its weight counts `urgency` times."""
        metric, scaled = self.metric, call.fraction * call.step.scaled
        seen, move = metric.slopes(change, free), metric.gain * metric.factor.times(scaled)
        dilated = urgency * self._weight(call, change, seen) > HEAVY
        row = self._row(scaled, seen, call.step.step_size, goal)
        along, row = select(dilated, (seen, (DILATION - 1) * seen / (seen @ seen)), (scaled, row))
        left = when(dilated, lambda _: metric.gain * metric.factor.times(along), move)
        factor, squares = metric.factor.plus(left, row, metric.gain, metric.squares)
        scale = squares.mean()
        # Kinks flatten the metric without end. Once it hides half of a gradient's digits, restart.
        given = jnp.sum((free * metric.units * change) ** 2)
        sound = (seen @ seen > noise(scale) * given) & (scale < jnp.inf)
        metric = replace(metric, factor=factor, gain=1 / jnp.sqrt(scale), squares=squares / scale)
        diagonal, restarted, secants, count = jnp.ones_like(move), ~sound, None, self.updates + 1
        if self.secants is not None:
            units = metric.units
            secants = self.secants.plus(free * move, units * change, units * call.cut.gradient)
            scales, uneven = rescaled(secants)
            # Epochs double in length, for as long as starting again would lose little.
            epoch = (count & self.updates == 0) & (count >= FIRST_EPOCH) & (2 * count <= move.size)
            secants = select(epoch, Secants.none(secants.scales), secants)
            diagonal = jnp.where(sound, scales, 1)
            restarted |= (epoch & uneven) | factor.full

        def begin_again(carry: tuple[Learning, Array]) -> tuple[Learning, Array]:
            """The step size is to stretch no variable by more than this kind of update could."""
            (learned, scale), squared = carry, scaled @ scaled
            length = jnp.where(squared > 0, jnp.sum((move / diagonal) ** 2) / squared, 1)
            least = scale * jnp.min(learned.metric.squares / diagonal**2)
            fresh = replace(learned.reset(diagonal), updates=count)
            return fresh, jnp.where(sound, jnp.where(dilated, 1, STIFFEST) * least, length)

        learned = replace(self, metric=metric, updates=count, secants=secants)
        learned, scale = when(restarted, begin_again, (learned, scale))
        return learned, Update(along, row, scale=scale, restarted=restarted, dilated=dilated)

    def _weight(self, call: Call, change: Array, seen: Array) -> Array:
        """The `change` in gradient over the aggregate gradient. It is `seen` in the metric.

        Any kink outweighs an aggregate that has cancelled, or that a worn metric makes small. So
        unless kinks are known to be heavy, it is weighed against the predicted decrease, both in
        the metric and entry by entry. Among few variables a needless dilation costs little.
        """
        step = call.step
        steepness, length = jnp.linalg.norm(seen), jnp.linalg.norm(step.scaled)
        weight = step.step_size * steepness / (call.fraction * length)
        if change.size <= MANY_VARIABLES:
            return weight
        stake = jnp.minimum(steepness * length, jnp.abs(change) @ jnp.abs(step.move))
        return jnp.where(self.heavy, weight, stake / step.predicted)

    def _row(self, scaled: Array, seen: Array, step_size: Array, goal: Goal) -> Array:
        """The `row` with which `L + outer(L @ s, row)` is BFGS for the damped secant `(s, y)`.

        y = s + share * (STIFFNESS * t * seen - s)
        """
        bold, squared = boldness(scaled.size), scaled @ scaled
        most = jnp.where(goal.probing, jnp.asarray(bold**0.5, scaled.dtype), STIFFEST * bold)
        miss = STIFFNESS * bold * step_size * seen - scaled
        excess = scaled @ miss / squared
        share = jnp.where(excess == 0, 1, jnp.clip(excess, SOFTEST - 1, most - 1) / excess)
        strength = ((self.updates + 1).astype(share.dtype) / RAMP) ** 2
        share = jnp.minimum(share, strength * jnp.sqrt(squared / (miss @ miss)))
        if bold > 1:
            # BFGS answers a change across the step by lengthening the step, the more so the nearer
            # to a right angle. That is the angle at which the cuts cancel.
            cosine = scaled @ seen / jnp.sqrt(squared * (seen @ seen))
            share *= jnp.fmin(jnp.where(most > STIFFEST, (cosine / LEAST_COSINE) ** 6.0, 1), 1)
        ratio = 1 + share * excess
        return ((jnp.sqrt(ratio) - 1) * scaled - share * miss) / (ratio * squared)


def teaches(centre: Cut, call: Call, change: Array, goal: Goal) -> Array:
    """Whether a call has met real curvature, in a phase that learns from it."""
    move = call.cut.point - centre.point
    size = (jnp.abs(call.cut.gradient) + jnp.abs(centre.gradient)) @ jnp.abs(move)
    # A proof across many kinks is slow unless the metric keeps their gradients evenly spread.
    phases = (Phase.DESCEND, Phase.PROVE) if boldness(move.size) > 1 else (Phase.DESCEND,)
    return (change @ move > noise(size) * size) & goal.during(*phases)


def step_size_factor(update: Update, call: Call, goal: Goal, promise: Array) -> Array:
    """By which the step size follows `update`. `promise` is that of the last serious step.

    Null steps should lower the predicted decrease. Where each gradient is a spike in a few of many
    variables, updates raise it instead, by some factor `k`. Then `t` is divided by `k^2`.
    """
    if boldness(update.along.size) == 1:
        return update.scale
    runaway = (call.decrease < 0) & (call.step.predicted > 2 * promise) & ~goal.probing
    squared = update.along @ update.along
    raised = jnp.maximum(jnp.sum((update.along + squared * update.row) ** 2) / squared, 1)
    return update.scale / jnp.where(runaway & ~update.restarted & ~update.dilated, raised**2, 1)
