"""Solving again from a point nearby, where a local proof may be an artefact.

Along a sharp kink, cuts that are as near as the tolerance can tell may still hide a slope, or a
saddle. A *kick* moves the centre away and drops the cuts. The answer stands if the next solve comes
back to it. A kink's *sharpness* is its concavity in units of `height / length^2`.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Situation, Support, Tolerances, Verdict
from plbl._methods.adaptive.common.numerics import deviations
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.stopping.rays import Rays, first_length, new_slopes
from plbl._methods.adaptive.stopping.tolerances import NONCONVEX_SHARE

# When to kick.

# A kink is sharp if its concave side bends by this share of what its convex side does.
BALANCED = 0.7
# A run of more periods than this has crawled.
LONG_RUN = 10.0
# A valley is one whose flattest cut lies a first ray over this away, or that has shortened the rays
# by this factor.
VALLEY_RATIO = 10.0
# Rounding can hide a valley's slope if the tolerance is less than this many attainable errors.
COARSE = 1e4
# With constraints, a solve that ends over a kick's length by this away needs a second one.
EXACT_RETURN = 1e3
# A proof is firm if it would take this many times the likely curvature to explain it.
FIRM = 10.0
# A piece is linear if its gradient is the same over a first ray by this ratio. It speaks for an
# answer within the second's tolerances of it.
STRAIGHT_RATIO, LINEAR_RISE = 100.0, 1e3

# How far.

# A kick is to climb this many tolerances in a valley, times the sharpness or at least the second.
CLIMB, LEAST_SHARPNESS = 30.0, 30.0
# It goes at least this share of the variables' size, since a saddle can be flat on top.
LEAST_SHARE = 0.1
# Its curvature may lengthen a ray by at most this factor. Two returns shorten it by the second.
MOST_LENGTHENING, SHORTENING = 100.0, 10.0
# After a symmetric start, units even out curvatures that differ from the mean by up to this factor.
MOST_EVENING = 30.0

# Whether the solve came back.

# Two values agree within this many working tolerances, and two points within this share of a kick.
AGREEMENT, RETURN = 10.0, 0.3


@pytree
class Kicks:
    sharpness: Array  # the most that rays have met
    linear: Array  # the lowest value seen on a piece that is linear
    value: Array  # of the answer that the last kick left; infinite if there is none to compare
    point: Array  # that answer
    move: Array  # the kick
    distance: Array  # its length
    call: Array  # and when
    outcome: Array  # `compare`, after the last call
    agreements: Array  # solves in a row that came back to that value
    misses: Array  # solves that did not
    returns: Array  # those of them that ended higher

    @classmethod
    def none(cls, sharpness: Array, point: Array) -> "Kicks":
        count = jnp.int32(0)
        return cls(
            sharpness=sharpness,
            linear=jnp.full_like(sharpness, jnp.inf),
            value=jnp.full_like(sharpness, jnp.inf),
            point=point,
            move=jnp.zeros_like(point),
            distance=sharpness,
            call=count,
            outcome=jnp.zeros_like(sharpness),
            agreements=count,
            misses=count,
            returns=count,
        )

    @property
    def kicked(self) -> Array:
        return self.call > 0

    def compare(self, now: Situation, goal: Goal, limits: Tolerances) -> Array:
        """Zero if the centre agrees with the answer before the last kick; negative if lower."""
        difference = now.centre.value - self.value
        window = AGREEMENT * jnp.minimum(limits.working, NONCONVEX_SHARE * limits.nominal)
        agree = jnp.abs(difference) <= window + limits.working
        adrift = _coarse(limits) & (self._away(now) > RETURN * self.distance)
        if now.constrained:  # it is kicked in any case, and its minimisers may be many
            adrift &= self._sharp(goal, limits)
        return jnp.where(agree, jnp.where(adrift, 1, 0), jnp.sign(difference))

    def needed(
        self,
        now: Situation,
        verdict: Verdict,
        support: Support,
        rays: Rays,
        goal: Goal,
        limits: Tolerances,
    ) -> Array:
        """Whether the answer needs one more solve to agree with it."""
        # The first sign rests on guesses at the function's size, and the second on none: both sides
        # of a heavy penalty's kink bend alike.
        doubt = self._sharp(goal, limits)
        doubt |= (rays.concavest > BALANCED * rays.convexest) & (
            rays.convexest > (1 - BALANCED) * rays.concavest
        )
        doubt |= (rays.curvature == 0) | (now.slowness > LONG_RUN**2)
        doubt |= now.constrained  # separate models can cancel a slope that their sum has
        doubt |= now.unmoved  # it may lie on a plane of symmetry
        flat = jnp.sqrt(jnp.mean(support.flattest**2)) / rays.stretches.min()
        valley = (self.sharpness > 0) | (VALLEY_RATIO * flat > first_length(now, limits.nominal))
        doubt |= _coarse(limits) & (valley | (VALLEY_RATIO * rays.stretches.min() < 1))
        # Where rounding keeps the proof loose, two solves agree by chance too often.
        wanted = jnp.where(goal.tolerance > 2 * NONCONVEX_SHARE * limits.nominal, 2, 1)
        if now.constrained:  # rays leave the feasible set, so they miss an inflection in it
            wanted = jnp.where(EXACT_RETURN * self._away(now) > self.distance, 2, wanted)
        agreements = jnp.where(self.outcome == 0, self.agreements + 1, 0)
        return (
            now.nonconvex
            & (doubt | self.kicked)
            & (agreements < wanted)
            & ~self._firm(now, verdict, rays, limits)
        )

    def along(
        self, ray: Array, now: Situation, rays: Rays, goal: Goal, limits: Tolerances
    ) -> Array:
        """The kick along `ray`. Each return shortens it, as it may have reached another basin."""
        length = jnp.linalg.norm(ray / now.units)
        climb = jnp.minimum(CLIMB * limits.nominal, LEAST_SHARE**2 * now.height)
        climb *= jnp.maximum(self.sharpness, LEAST_SHARPNESS)
        least = LEAST_SHARE * now.length * ray.size**0.5
        factor = jnp.minimum(jnp.sqrt(2 * climb / rays.curvature) / length, MOST_LENGTHENING)
        factor = jnp.where(rays.curvature > 0, jnp.maximum(factor, least / length), 1)
        kick = ray * factor / SHORTENING ** (self.returns.astype(length.dtype) / 2)
        if now.constrained:  # the second kick tries the other side
            kick = jnp.where(self.compare(now, goal, limits) == 0, -self.move, kick)
        return kick

    def upheld(self, now: Situation, verdict: Verdict, rays: Rays, limits: Tolerances) -> Array:
        """Whether the last solve agreed with the one before, and rounding left room to tell."""
        error = jnp.minimum(verdict.bound.error, limits.attainable)
        hidden = jnp.where(now.nonconvex, error * jnp.maximum(self.sharpness, now.slowness), 0)
        agreed = (hidden <= limits.accepted) & (~self.kicked | (self.outcome == 0))
        firm = self._firm(now, verdict, rays, limits) & (self.outcome <= 0)
        return (agreed | firm) & (2 * limits.attainable <= limits.accepted)

    def record(self, now: Situation, goal: Goal, limits: Tolerances) -> "Kicks":
        """After a call, but before a kick or a return from one moves the centre."""
        kicking, returning = goal.during(Phase.KICK), goal.during(Phase.RETURN) & goal.proof
        judged, agreed = kicking | returning, self.compare(now, goal, limits) == 0
        return replace(
            self,
            value=jnp.where(kicking, now.centre.value, jnp.where(returning, jnp.inf, self.value)),
            point=jnp.where(kicking, now.centre.point, self.point),
            move=jnp.where(kicking, now.step.move, self.move),
            distance=jnp.where(kicking, jnp.linalg.norm(now.step.move / now.units), self.distance),
            call=jnp.where(kicking, now.calls, self.call),
            agreements=jnp.where(
                judged, jnp.where(agreed, self.agreements + 1, 0), self.agreements
            ),
            misses=self.misses + (judged & ~agreed & (self.value < jnp.inf)).astype(jnp.int32),
            returns=self.returns + returning.astype(jnp.int32),
        )

    def on_piece(self, now: Situation, cut: Cut, straight: Array, limits: Tolerances) -> "Kicks":
        """Take note of a `cut` whose gradient is the same at the distance `straight`."""
        linear = STRAIGHT_RATIO * straight > first_length(now, limits.nominal)
        return replace(self, linear=jnp.fmin(self.linear, jnp.where(linear, cut.value, jnp.inf)))

    def having_met(self, curvature: Array, now: Situation) -> "Kicks":
        sharpness = jnp.where(now.nonconvex, -curvature * now.length**2 / now.height, 0)
        return replace(self, sharpness=jnp.fmax(self.sharpness, sharpness))

    def _firm(self, now: Situation, verdict: Verdict, rays: Rays, limits: Tolerances) -> Array:
        """Whether curvature has no part in the proof, which is of a vertex or of linear pieces."""
        linear = jnp.abs(self.linear - now.centre.value) <= LINEAR_RISE * limits.nominal
        # Rays can miss the one direction that bends, so the slopes may turn over the size of x.
        curvature = jnp.linalg.norm(now.units * now.step.magnitudes) / now.length
        curvature = jnp.maximum(curvature, jnp.where(linear, 0, rays.nearby))
        firm = (verdict.firmness > FIRM * curvature) & (verdict.vertex | linear)
        return firm & ~now.unmoved & (not now.constrained)

    def _away(self, now: Situation) -> Array:
        """From the answer before the last kick."""
        return jnp.linalg.norm((now.centre.point - self.point) / now.units)

    def _sharp(self, goal: Goal, limits: Tolerances) -> Array:
        """Whether the concavity that rays have met lets a proof's error hide a whole tolerance."""
        loosest = jnp.maximum(goal.tolerance, NONCONVEX_SHARE * limits.nominal)
        return 2 * self.sharpness * loosest > limits.nominal


def units_after(now: Situation, rays: Rays, cut: Cut) -> tuple[Array, Rays]:
    """The proportions that the rays needed, and after a symmetric start, that the kick has met.

    A variable whose unit is too long would be put back first, onto the same saddle. Elsewhere one
    secant is too noisy a guide, and uneven units make the next solve crawl along a curved kink.
    """
    move, units = now.step.move, now.units * jnp.exp(deviations(rays.stretches))
    curvatures = jnp.where(move != 0, new_slopes(now, cut) / jnp.abs(move), 0)
    most = jnp.where(now.unmoved, math.log(MOST_EVENING), 0)
    units *= jnp.exp(-jnp.clip(deviations(curvatures * units**2), -most, most) / 2)
    scale = jnp.sum((move / now.units) ** 2) / jnp.sum((move / units) ** 2)
    return units, replace(rays, curvature=rays.curvature * jnp.where(scale > 0, scale, 1))


def _coarse(limits: Tolerances) -> Array:
    """Whether rounding can hide a valley's slope, so that only a return shows that it has none."""
    return limits.attainable * COARSE > limits.nominal
