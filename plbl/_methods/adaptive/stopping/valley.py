"""Following a curved kink of a nonconvex function, by a predictor and a corrector.

Cuts make such a kink straight, so ordinary steps crawl along it. The corrector takes steps too
short for the curvature to matter, and finds the bottom of the valley and its slope. The predictor
goes far down that slope, off the bottom, and the next correction shows whether it paid.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import pytree, select, when
from plbl._methods.adaptive.common.messages import Call, Situation
from plbl._methods.adaptive.common.numerics import positive_or
from plbl._methods.adaptive.common.phase import Goal, Phase

# A descent whose decreases over two periods are within this ratio is crawling.
CRAWL = 0.7
# That is the kink's doing if its concavity accounts for a step's prediction over this.
CONCAVE_RATIO = 1e4
# The corrector's step size, times the walls' curvature. The slope found is off by about as much.
CORRECTOR = 0.1
# It may grow by this factor after a serious step.
CORRECTOR_GROWTH = 100.0
# The walls' curvature decays by this at each prediction, as it may belong to a place left behind.
CURVATURE_DECAY = 0.5
# A slope is the bottom's, and no wall's, once the gradients cancel to this share of their size.
CANCELLING = 0.3
# A prediction costs several calls, so it has to be this many times as long as a step could be.
WORTHWHILE_LENGTH = 10.0
# After one that paid, the next may be this many times as long.
PREDICTOR_GROWTH = 10.0


@pytree
class Watch:
    """The period over which the pace of the descent is being measured."""

    call: Array  # when it began
    value: Array  # the centre's then
    decrease: Array  # over the period before

    @classmethod
    def idle(cls, like: Array) -> "Watch":
        endless = jnp.full_like(like, jnp.inf)
        return cls(call=jnp.int32(0), value=endless, decrease=endless)

    def observe(self, now: Situation, cut: Cut, goal: Goal) -> tuple["Watch", Array]:
        """Also says if the descent crawls: it meets concavity, and falls as in the last period."""
        value = jnp.minimum(cut.value, now.centre.value)
        due = goal.during(Phase.DESCEND) & (self.elapsed(now) >= now.period)
        decrease, squared = self.value - value, jnp.sum((now.step.move / now.units) ** 2)
        steady = (decrease > CRAWL * self.decrease) & (self.decrease > CRAWL * decrease)
        concave = now.concavity * squared * CONCAVE_RATIO > now.step.predicted
        reset = Watch(now.calls, value, jnp.where(due, decrease, jnp.inf))
        return select(due | goal.jumping | (now.calls == 0), reset, self), due & steady & concave

    def elapsed(self, now: Situation) -> Array:
        return (now.calls - self.call).astype(self.value.dtype)


@pytree
class Valley:
    """The lowest point that a correction has reached, and the prediction from it."""

    point: Array
    value: Array  # infinite before the first correction
    slope: Array  # of the bottom there, in the variables' units
    prediction: Array  # the move, likewise
    promise: Array  # the decrease that is thought to be left
    curvature: Array  # of the walls

    @classmethod
    def unknown(cls, point: Array) -> "Valley":
        zeros, zero = jnp.zeros_like(point), jnp.zeros((), point.dtype)
        return cls(
            point=zeros,
            value=zero + jnp.inf,
            slope=zeros,
            prediction=zeros,
            promise=zero,
            curvature=zero,
        )

    def observe(
        self, now: Situation, call: Call, goal: Goal, crawling: Array, met: Array
    ) -> tuple["Valley", Array]:
        """Also says if the call has reached the bottom. Rays have `met` that curvature."""
        cut, step, units, kicking = call.cut, call.step, now.units, goal.during(Phase.KICK)
        slope, walls = -step.scaled / step.step_size, jnp.linalg.norm(units * step.magnitudes)
        # The step went as predicted, along the bottom more than down to it, and the walls cancel.
        reached = goal.during(Phase.CORRECT) & (2 * call.ratio > 1)
        reached &= -2 * slope @ step.scaled > step.predicted
        reached &= jnp.linalg.norm(slope) < CANCELLING * walls

        move = (cut.point - now.centre.point) / units
        sag = (units * cut.gradient) @ move - (cut.value - now.centre.value)
        measured = jnp.fmax(CURVATURE_DECAY * self.curvature, jnp.abs(2 * sag / (move @ move)))
        curvature = jnp.where(goal.during(Phase.PREDICT), measured, self.curvature)
        known, fresh = jnp.maximum(now.concavity, jnp.where(kicking, met, 0)), crawling | kicking
        valley = replace(
            self,
            value=jnp.where(fresh, jnp.inf, self.value),
            curvature=jnp.where(fresh, known, curvature),
        )
        return when(reached, lambda valley: valley.aim(cut, slope, units, walls), valley), reached

    def aim(self, cut: Cut, slope: Array, units: Array, walls: Array) -> "Valley":
        """The next prediction, from the lower of two corrections, by BFGS on their secant."""
        first, lower = self.value == jnp.inf, cut.value < self.value
        chord, change = (cut.point - self.point) / units, slope - self.slope
        site = select(lower, replace(self, point=cut.point, value=cut.value, slope=slope), self)
        bend, steepness = chord @ change, jnp.linalg.norm(site.slope)
        convex = ~first & (bend > 0)

        share = chord @ site.slope / bend
        across = (site.slope - share * change) * bend / (change @ change)
        newton = across + (share - change @ across / bend) * chord
        # A correction can end as far off after a short prediction as after a long one.
        gone, sent = jnp.linalg.norm(chord), jnp.linalg.norm(self.prediction)
        longest = jnp.where(lower, PREDICTOR_GROWTH * gone, jnp.minimum(gone, sent) / 2)
        longest = jnp.where(first, WORTHWHILE_LENGTH * steepness / self.curvature, longest)
        # Near the radius of the walls' curvature, the bottom may be anywhere.
        longest = jnp.minimum(longest, walls / (2 * self.curvature))
        move = -jnp.where(convex, newton, site.slope)
        scale = longest / jnp.linalg.norm(move)
        move *= jnp.where(convex, jnp.minimum(scale, 1), scale)

        # Where the bottom curves nearly as much as the walls do, ordinary steps are as good.
        flat = self.curvature * (chord @ chord) > WORTHWHILE_LENGTH * bend
        promise = jnp.maximum(site.slope @ newton, steepness**2 * (chord @ chord) / bend)
        # A change of slope that is within the two slopes' errors sets no limit to the decrease.
        clear = bend > 2 * CORRECTOR * jnp.abs(chord @ site.slope)
        promise = jnp.where(convex & clear, promise, jnp.inf)
        promise = jnp.where(lower, promise, jnp.minimum(promise, -site.slope @ move))
        return replace(site, prediction=move, promise=jnp.where(first | flat, promise, 0))

    def step_size(self, now: Situation, goal: Goal, best: Cut, serious: Array) -> Array:
        """The corrector's: too short to feel the walls' curvature, but for the way down to them."""
        down = (now.centre.value - best.value) / jnp.sum((now.units * now.centre.gradient) ** 2)
        chosen = jnp.fmax(CORRECTOR / self.curvature, down)
        # The walls may curve more than was measured, and then null steps have the last word.
        most = jnp.where(serious, CORRECTOR_GROWTH, 1) * now.step_size
        chosen = jnp.where(goal.during(Phase.CORRECT), jnp.minimum(chosen, most), chosen)
        return positive_or(chosen, now.step_size)
