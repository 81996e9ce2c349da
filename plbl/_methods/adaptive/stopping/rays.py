"""Looking for concavity about a proof, with pairs of opposite rays from the centre.

One side of a curved kink is concave, and the steps may never have met it twice. A ray's *sag* is
the error at the centre of the cut at its end: `curvature * length^2 / 2`, of either sign.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Situation, Support
from plbl._methods.adaptive.common.numerics import generic
from plbl._methods.adaptive.common.phase import Goal

# A ray is to sag by this many tolerances, and has this many tries at that.
SAG, RETRIES = 100.0, 4
# It is too long if it sags by this many times that, and by over this share of its rise.
TOO_LONG = 10.0
# A try stretches it by at most the first factor, and one variable's part by the second, either way.
MOST_STRETCH, MOST_VARIABLE_STRETCH = 100.0, 1e4
# The first would sag by this many tolerances if f curved as its size suggests, but goes no further
# than this share of the variables' size.
FIRST_SAG, LONGEST_FIRST = 30.0, 0.1
# Its parts across the kinks, and along the flattest direction, outdo what they must by this factor.
MARGIN = 30.0
# A sag is real if this share of it is above the working tolerance. The ray's piece may lie below
# the centre's by a few times the error of the proof.
CLEAR_SHARE = 0.25
# A variable that has moved this many times less than it was meant to was stopped by a bound.
STOPPED = 100.0


@pytree
class Rays:
    count: Array
    retries: Array  # rays that were too long or too short to count
    convexest: Array  # the most that one has sagged, for its rise
    concavest: Array  # and bulged
    curvature: Array  # the most that one has met, either way
    nearby: Array  # the most that one of the right length has
    stretches: Array  # of the next one's entries, over the first guess at them

    @classmethod
    def none(cls, point: Array) -> "Rays":
        count, zero = jnp.int32(0), jnp.zeros((), point.dtype)
        return cls(
            count=count,
            retries=count,
            convexest=zero,
            concavest=zero,
            curvature=zero,
            nearby=zero,
            stretches=jnp.ones_like(point),
        )

    def next(self, now: Situation, support: Support, goal: Goal, tolerance: Array) -> Array:
        """A generic move, the opposite of the last if that began a pair, or else half a chord."""
        units, weights = now.units, support.weights
        lengths = units * self.stretches * first_length(now, tolerance)
        seed = now.calls - goal.probes + (self.count & ~1)
        chord = units * support.flattest
        flat = MARGIN * jnp.minimum(self.stretches.min(), 1) * chord
        along = generic(units.size, seed, tolerance)
        # A push across the kinks keeps a ray within one piece, even if it runs along them.
        kinked = (weights > 0) & ((weights < 1) | (not support.summed))
        signs = jnp.where(kinked, generic(weights.size, seed + 1, tolerance), 0)
        across = lengths * support.gradients.combine(signs)
        push = MARGIN * SAG * tolerance / jnp.linalg.norm(lengths * now.step.magnitudes)
        most = jnp.fmax(units.size**0.5, jnp.linalg.norm(flat / lengths))
        push = jnp.minimum(push, most) / jnp.linalg.norm(across)
        across = jnp.where(push < jnp.inf, push * across, 0)
        move = lengths * (jnp.where(along @ across < 0, -along, along) + across) + flat
        halving = goal.testing & (self.count == 2) & ~now.nonconvex
        return jnp.where(halving, chord / 2, jnp.where(self.count & 1 == 1, -move, move))

    def observe(
        self, now: Situation, cut: Cut, goal: Goal, tolerance: Array
    ) -> tuple["Rays", Array]:
        """Learn from the `cut` at the end of a ray. Also returns the curvature on the way."""
        move, rise = cut.point - now.centre.point, cut.value - now.centre.value
        sag = cut.gradient @ move - rise
        clear = jnp.abs(sag) * CLEAR_SHARE > goal.tolerance
        measured = 2 * sag / jnp.sum((move / now.units) ** 2)
        curvature = jnp.where(clear, measured, 0)
        retry, factors = self._correction(now, cut, sag, clear, tolerance)
        bending = jnp.where(clear & ~retry & (rise > 0), jnp.clip(sag / rise, -1, 1), 0)
        rays = replace(
            self,
            count=self.count + (~retry).astype(jnp.int32),
            retries=self.retries + retry.astype(jnp.int32),
            convexest=jnp.maximum(self.convexest, bending),
            concavest=jnp.maximum(self.concavest, -bending),
            curvature=jnp.maximum(self.curvature, jnp.abs(curvature)),
            nearby=jnp.fmax(self.nearby, jnp.where(retry, 0, jnp.abs(measured))),
            stretches=jnp.where(retry, factors, 1) * self.stretches,
        )
        return rays, curvature

    def _correction(
        self, now: Situation, cut: Cut, sag: Array, clear: Array, tolerance: Array
    ) -> tuple[Array, Array]:
        """Whether to send the ray to `cut` again, and the factor for each variable's part of it."""
        nonconvex, aim = now.nonconvex, SAG * tolerance
        move, rise = cut.point - now.centre.point, cut.value - now.centre.value
        # One that is too long may pass over the concavity, and one too short cannot show it.
        long = sag > jnp.maximum(TOO_LONG * aim, rise / TOO_LONG)
        # A linear piece excuses that.
        short = (jnp.abs(sag) < tolerance) & (nonconvex | ~now.polyhedral)
        factor = jnp.minimum(jnp.sqrt(aim / jnp.abs(sag)), MOST_STRETCH)
        factor = jnp.where(long | short, jnp.where(clear, factor, MOST_STRETCH), 1)
        # A variable whose unit is far too long can account for all the sag, so spare the rest.
        sags = new_slopes(now, cut) * jnp.abs(move)
        spared = jnp.where(sags > 0, factor * jnp.sqrt(sags.max() / sags), factor)
        spared = jnp.fmin(jnp.fmax(spared, 1 / MOST_VARIABLE_STRETCH), 1)  # f may be exponential
        factor = jnp.where(long & nonconvex, spared, factor)
        # One whose unit is far too short takes no part, and that is where a saddle may be.
        parts = jnp.abs(cut.gradient * move) * move.size * factor**2
        meant = now.units * self.stretches * first_length(now, tolerance)
        weak = nonconvex & (STOPPED * jnp.abs(move) > meant) & (parts > 0) & (parts < tolerance)
        boost = jnp.where(weak, jnp.minimum(jnp.sqrt(aim / parts), MOST_VARIABLE_STRETCH), 1)
        # A bound may have stopped that variable on the first ray.
        retry = ((self.count == 0) & (long | short | weak.any())) | (long & nonconvex)
        retry &= self.retries < jnp.where(nonconvex | short, RETRIES, RETRIES // 2)
        return retry, factor * boost

    def enough(self, now: Situation, support: Support, goal: Goal, kicked: Array) -> Array:
        """One pair of rays looks for concavity, and a second helps to decide on a kick.

        Both rays of a pair can end on the convex side of a curved kink, where a set bends them. The
        middle of a chord of that kink cannot, so it is tried if such curvature would show there.
        """
        bulge = self.curvature * jnp.sum(support.flattest**2) / 8
        halved = jnp.where(bulge > CLEAR_SHARE * goal.tolerance, 3, 2)
        return self.count >= jnp.where(now.nonconvex, jnp.where(kicked, 2, 4), halved)


def first_length(now: Situation, tolerance: Array) -> Array:
    """How far a typical variable moves on a ray, before any ray has been tried."""
    return jnp.fmin(jnp.sqrt(FIRST_SAG * tolerance / now.height), LONGEST_FIRST) * now.length


def new_slopes(now: Situation, cut: Cut) -> Array:
    """How far curvature has changed each slope. The proof's own have both signs, at a kink."""
    return jnp.abs(jnp.abs(cut.gradient) - now.step.magnitudes)
