"""Following a plateau to its edges, since a way down may begin at any of them.

A *leg* starts with a QP that lets the step drift as far as the model is flat. Its calls go out that
way, from nearby, and then close in on the first edge. The next leg goes the opposite way. Each
further pair runs parallel to the walls met so far, which would hide the edges behind them.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import ROUNDINGS
from plbl._jax.pytrees import assign, pytree, select
from plbl._methods.adaptive.common.messages import Call, Situation
from plbl._methods.adaptive.common.numerics import generic, noise
from plbl._methods.adaptive.common.phase import Drift

# A leg's calls go from the first of these shares of the size of x to the second.
NEAREST, SPAN = 0.01, 30.0
# There are at most this many, and on the way out each goes the second's times further.
CALLS, GROWTH = 16, 30.0
# A value within this many tolerances of the centre's is on the plateau.
LEVEL = 2.0
# The most legs of a thorough walk. Any other has one pair.
LEGS = 16


@pytree
class Leg:
    """Its places are shares of the `way` from the centre."""

    way: Array
    calls: Array  # -1 until the QP has found the way
    place: Array  # of the next call
    inner: Array  # the farthest on the plateau
    outer: Array  # the nearest off it
    rise: Array  # there
    depth: Array  # that over the slope

    @classmethod
    def along(cls, way: Array, calls: int) -> "Leg":
        zero = jnp.zeros((), way.dtype)
        place, outer = zero + NEAREST / SPAN, zero + jnp.inf
        return cls(way, jnp.int32(calls), place, inner=zero, outer=outer, rise=zero, depth=zero)

    def observe(self, call: Call, tolerance: Array, thorough: Array) -> tuple["Leg", Array, Array]:
        """Also says whether the call is off the plateau, and whether the leg is over.

        Newton's method goes to just above the plateau's level, since a concave wall would send it
        too far in. Its last step aims below: that lands on the plateau, or finds a lower value.
        """
        cut, place, rise = call.cut, call.fraction * self.place, -call.decrease
        rounding = jnp.finfo(rise.dtype).eps * (jnp.abs(cut.gradient) @ jnp.abs(cut.point))
        level, slope = LEVEL * tolerance + 2 * ROUNDINGS * rounding, cut.gradient @ self.way
        # Beyond a dip the value passes through the level, but with a slope.
        off = jnp.maximum(rise, jnp.abs(slope) * (place - self.inner)) > level
        inner, outer = jnp.where(off, self.inner, place), jnp.where(off, place, self.outer)

        # If the wall rises as a power of the distance, then its depth is that distance over it.
        depth, power = rise / slope, (self.outer - place) / (self.depth - rise / slope)
        power = jnp.where(self.outer < jnp.inf, jnp.fmin(jnp.fmax(power, 1), 2), 1)
        above = power * depth * (1 - (2 * level / rise) ** (1 / power))
        newton = place - jnp.where(rise > 4 * level, above, depth + level / slope)
        usable = off & (newton > inner) & (newton < outer)
        middle = jnp.where(outer < jnp.inf, jnp.sqrt(inner * outer), jnp.minimum(GROWTH * place, 1))
        leg = replace(
            self,
            calls=self.calls + 1,
            place=jnp.where(usable, newton, middle),
            inner=inner,
            outer=outer,
            rise=jnp.where(off, rise, self.rise),
            depth=jnp.where(off, depth, self.depth),
        )
        # With no call on it yet, there is a plateau only if the cut leaves room for one.
        walled = (inner == 0) & ~(thorough & usable & (GROWTH * newton > NEAREST / SPAN))
        ended = jnp.where(outer < jnp.inf, self.rise <= 4 * level, self.place == 1)
        return leg, off, jnp.where(off, walled, ended) | (leg.calls >= CALLS)


@pytree
class Walk:
    drift: Drift  # its step size is zero until the walk has begun
    leg: Leg
    legs: Array  # that are over
    walls: Array  # orthonormal rows in the metric: the flat part of each leg's last wall, or zero
    thorough: Array
    over: Array

    @classmethod
    def none(cls, point: Array) -> "Walk":
        zeros = jnp.zeros_like(point)
        return cls(
            drift=Drift(zeros, jnp.zeros((), point.dtype)),
            leg=Leg.along(zeros, -1),
            legs=jnp.int32(0),
            walls=jnp.zeros((LEGS, point.size), point.dtype),
            thorough=jnp.array(False),
            over=jnp.array(False),
        )

    @property
    def surveying(self) -> Array:
        """Whether the next QP is to find a way."""
        return self.leg.calls < 0

    @property
    def move(self) -> Array:
        return self.leg.place * self.leg.way

    def begun(self, now: Situation, tolerance: Array, directions: Array, dear: Array) -> "Walk":
        """It is thorough if its legs can cover the `directions` that may be flat.

        A drift of the size of x is worth a quarter of a tolerance to the QP. Any less, and the
        rounding of the proof's gradients would pass for a slope.
        """
        target, thorough = self._target(now), ~dear & (2 * directions <= LEGS)
        step_size = 4 * (target @ target) / (SPAN * tolerance)
        return replace(self, drift=Drift(target, step_size), thorough=thorough)

    def surveyed(self, now: Situation) -> "Walk":
        """Set out along the QP's step, unless it ends before the first call would."""
        step, size = now.step, now.units.size**0.5 * now.length
        length = jnp.linalg.norm(step.move / now.units) / size
        leg = Leg.along(step.move * (SPAN / length), 0)
        walk = replace(self, drift=replace(self.drift, target=step.scaled), leg=leg)
        return select((length > NEAREST) & (size > 0), walk, self._next(now))

    def observe(
        self, now: Situation, call: Call, across: Array, tolerance: Array, dear: Array
    ) -> "Walk":
        """`across` is the part of the call's gradient that the proof's own have none of.

        A plateau that shows makes the walk thorough. But duals have them too. So where calls are
        `dear`, it must also be endless, or the function nonconvex.
        """
        leg, off, over = self.leg.observe(call, tolerance, self.thorough)
        others = assign(self.walls, self.legs, jnp.zeros_like(across))
        wall = across - (others @ across) @ others
        new = wall @ wall > noise(wall) * (across @ across)
        walls = assign(others, self.legs, jnp.where(new, wall / jnp.linalg.norm(wall), 0))
        thorough = self.thorough | (~off & (~dear | now.nonconvex | (self.leg.place == 1)))
        walk = replace(self, leg=leg, walls=select(off, walls, self.walls), thorough=thorough)
        return select(over, walk._next(now), walk)

    def _target(self, now: Situation) -> Array:
        size = now.units.size
        target = SPAN * size**0.5 * now.length * generic(size, self.legs + 1, now.length)
        return target - (self.walls @ target) @ self.walls

    def _next(self, now: Situation) -> "Walk":
        """A pair of legs that has met no wall has shown that there are no more."""
        legs, paired = self.legs + 1, self.legs & 1 == 1
        latest = jnp.arange(LEGS, dtype=jnp.int32) >= self.legs - 1
        met = (latest & (self.walls**2 @ jnp.ones_like(now.units) > 0)).any()
        target = jnp.where(paired, self._target(now), -self.drift.target)
        return replace(
            self,
            drift=replace(self.drift, target=target),
            leg=replace(self.leg, calls=jnp.int32(-1)),
            legs=legs,
            over=paired & ~(met & self.thorough & (legs < LEGS)),
        )
