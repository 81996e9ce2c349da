"""The scales of a problem, as far as the calls so far reveal them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._jax.pytrees import pytree, when
from plbl._methods.adaptive.common.messages import Call, Tolerances
from plbl._methods.adaptive.common.phase import Goal

# A step is serious when the value falls by this share of what the model predicted.
SERIOUS = 0.05
# Old slopes fade in proportion to |f| plus this many tolerances, so not within a proof's search.
FADING_OFFSET = 1e4
# A change in value is noise if it is this many times what the slopes can explain.
UNEXPLAINED = 10.0
# The size of x is a guide to distances only within this factor of the longest move.
TRAVEL_RANGE = 30.0
# A variable has not moved if it went less than the mean way over this many times their number.
STILLNESS = 100.0
# Raising a weight may lengthen a step to this many times the longest move, with no call to vouch.
UNVOUCHED = 10.0


@pytree
class Sizes:
    """The vectors have an entry for each variable."""

    slopes: Array  # the largest at recent centres
    steepest: Array  # the largest at any recent point, scaled back from an overshoot
    steepest_before: Array  # that, before the last call
    travel: Array  # the longest move of the centre
    start: Array
    promise: Array  # the decrease that was predicted for the last serious step
    start_value: Array  # in size
    noise: Array  # the largest change in value that no slope could explain

    @classmethod
    def blank(cls, start: Cut) -> "Sizes":
        return cls.opening(start, start.gradient, start.gradient)

    @classmethod
    def opening(cls, cut: Cut, slopes: Array, move: Array) -> "Sizes":
        """What the start and the first `move` suggest."""
        return cls(
            slopes=slopes,
            steepest=slopes,
            steepest_before=slopes,
            travel=jnp.abs(move),
            start=cut.point,
            promise=jnp.abs(cut.value),
            start_value=jnp.abs(cut.value),
            noise=jnp.zeros_like(cut.value),
        )

    def observe(
        self, centre: Cut, call: Call, slopes: Array, goal: Goal, limits: Tolerances
    ) -> "Sizes":
        cut, lower, predicted = call.cut, call.lower, call.step.predicted
        move, rise = cut.point - centre.point, cut.value - centre.value
        # Slopes from where the function was far higher say little about it here.
        least = FADING_OFFSET * goal.tolerance
        decay = jnp.fmin((jnp.abs(cut.value) + least) / (jnp.abs(centre.value) + least), 1)
        decay = jnp.where(lower, decay, 1)
        # If f grows as the p-th power along an overshoot, then slope * move = p * rise.
        usual = jnp.minimum(predicted, jnp.abs(centre.value) + self.start_value)
        power = 1 - jnp.clip(rise / (cut.gradient @ move), 0, 1)
        discount = when(rise > usual, lambda _: (usual / rise) ** power, jnp.ones_like(rise))
        explained = (self.steepest + jnp.abs(centre.gradient) + jnp.abs(cut.gradient)) @ jnp.abs(
            move
        )
        # Where the gradient has not changed, a small miss is rounding inside the objective.
        miss = jnp.abs(rise - cut.gradient @ move)
        straight = UNEXPLAINED * jnp.abs(cut.gradient - centre.gradient) @ jnp.abs(move) < miss
        hidden = jnp.where(straight & ((miss < limits.nominal) | (rise == 0)), miss, 0)
        noise = jnp.maximum(hidden, jnp.abs(rise) - UNEXPLAINED * explained) - limits.oracle_error
        return replace(
            self,
            slopes=jnp.maximum(decay * self.slopes, jnp.where(lower, slopes, 0)),
            steepest=jnp.maximum(decay * self.steepest, discount * slopes),
            steepest_before=self.steepest,
            travel=jnp.maximum(self.travel, jnp.where(lower, jnp.abs(move), 0)),
            promise=jnp.where(-rise > SERIOUS * predicted, predicted, self.promise),
            noise=decay * jnp.maximum(self.noise, noise),
        )

    def with_reactions(self, domain: Domain, reactions: Array, hemmed: Array) -> "Sizes":
        """Count the set's normals as slopes if it has `hemmed` the step in, or f has none."""
        steepest = jnp.maximum(self.steepest, jnp.where(hemmed, reactions, 0))
        if not (domain.explicit and domain.has_own_rows):  # or see `units.through_rows`
            steepest = jnp.where(steepest > 0, steepest, reactions)
        return replace(self, steepest=steepest)

    def height(self, centre: Cut) -> Array:
        """A guess at how much the objective varies: its size, or if that is small, the start's."""
        return jnp.maximum(jnp.abs(centre.value), jnp.minimum(self.start_value, 1))

    def length(self, centre: Cut, units: Array) -> Array:
        """A guess at the distance over which it does so: a variable's size, if the steps agree."""
        travel, position = (
            jnp.sqrt(jnp.mean((vector / units) ** 2)) for vector in (self.travel, centre.point)
        )
        return jnp.clip(position, travel / TRAVEL_RANGE, travel * TRAVEL_RANGE)

    def unmoved(self, centre: Cut, units: Array) -> Array:
        """Whether a variable is where it began, as few are by chance."""
        travel = jnp.abs(centre.point - self.start) / units
        return STILLNESS * travel.size * travel.min() < travel.mean()

    def trusted_share(self, move: Array, units: Array) -> Array:
        """How much of `move` the moves so far vouch for. It may be above one."""
        known, wanted = (jnp.linalg.norm(vector / units) for vector in (self.travel, move))
        return jnp.where(known == 0, 1, UNVOUCHED * known / wanted)
