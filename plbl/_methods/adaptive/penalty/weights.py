"""The weights of the exact penalty `f + Σ w max(g, 0) + Σ w |h|`, each just above its multiplier.

A weight that is too light lets the steps leave the feasible set, and one that is too heavy makes
them crawl along its curved boundary. Weights are powers of two, so that the stored cuts follow a
change of them exactly.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import loop, pytree
from plbl._methods.adaptive.common.messages import Iterate
from plbl._oracle.relations import Relations
from plbl._oracle.terms import Terms

# A weight is to be this many times its multiplier at least.
HEADROOM = 1.25
# A step has used a weight up once its multiplier is this share of it. The second raises it.
USED_UP, RAISE = 1 - 1e-4, 4.0
# After a serious step it may be raised so often, just to get nearer to feasibility.
RAISES = 1
# In a step a weight falls by this factor, or by the root of its excess, but not below this share of
# the one that would make its constraint as steep as the objective.
RELIEF, LIGHTEST = 8.0, 1 / 16
# Weights that have grown by this factor, while the violation has not halved, are of no use.
MOST_GROWTH = 2.0**20
# After each return from restoring feasibility they are this much heavier.
CAUTION = 16.0
# A constraint whose change over a first step is below this many squared roundings has no size.
NO_SIZE = 1e4
# A constraint passes on to a variable at most this many times the slope that its others have.
MOST_PASSED = 100.0


@pytree
class Weights:
    """The vectors have an entry for each constraint."""

    values: Array  # zero while restoring
    relief: Array  # the factors by which they are to be lowered before the next step
    anchors: Array  # the most that they had been at the last record
    record: Array  # the violation when it last halved
    mark: Array  # the centre's value when they could last be lowered
    raises: Array  # how many more are allowed for this step, just to get nearer to feasibility
    returns: Array  # from restoring feasibility

    @classmethod
    def of(cls, values: Array, returns: Array) -> "Weights":
        endless = jnp.full((), jnp.inf, values.dtype)
        return cls(
            values=values,
            relief=jnp.ones_like(values),
            anchors=values,
            record=endless,
            mark=endless,
            raises=jnp.int32(0),
            returns=returns,
        )

    @property
    def caution(self) -> Array:
        return CAUTION ** self.returns.astype(self.values.dtype)

    @property
    def spent(self) -> Array:
        """Whether raising them has long ceased to lower the violation."""
        return (self.values > MOST_GROWTH * self.anchors).any()

    def scaled(self, factors: Array) -> "Weights":
        raises = self.raises - (factors == RAISE).any().astype(jnp.int32)
        return replace(self, values=factors * self.values, raises=raises)

    def demanded(self, shares: Array, full: Array, violated: Array, urgent: Array) -> Array:
        """The factors for weights whose multipliers take these `shares`, or all on one side.

        A step that leaves a constraint `violated` is accepted unless a raise is `urgent` or free.
        """
        ones, wanted = jnp.ones_like(shares), violated & ((self.raises > 0) | urgent)
        # Headroom is added only where that leaves the step as it is, or it would never end.
        factors = jnp.where((HEADROOM * shares > 1) & ~full, 2, ones)
        return jnp.where(shares > USED_UP, jnp.where(wanted, RAISE, ones), factors)

    def lowered(self, at: Iterate, relations: Relations, own: Array, prices: Array) -> Array:
        """The factors by which to lower them. They grow reluctant, so that nothing cycles."""
        even = jnp.linalg.norm(at.units * own) / relations.steepness(at.units)
        needed = jnp.maximum(HEADROOM * jnp.abs(prices), LIGHTEST * even) * self.caution
        reluctance = 2 * (1 + jnp.sqrt(at.slowness))
        wanted = power_of_two(needed) / self.values
        least = jnp.minimum(power_of_two(jnp.sqrt(wanted)), 1 / RELIEF)
        heavy = (needed > 0) & (self.values > reluctance * needed)
        return jnp.where(heavy, jnp.maximum(wanted, least), 1)

    def observe(
        self, centre: Cut, ctol: Array, serious: Array, falling: Array, kicked: Array
    ) -> tuple["Weights", Array]:
        """Take in a call. Also says if they may be lowered: only while the value is `falling`."""
        halved = 2 * centre.violation <= self.record
        # Once the constraints have held, a later violation sets a new mark to halve.
        anew = halved | ((self.record <= ctol) & (centre.violation > ctol))
        # Weights that fell after every step could lead round in a circle. A kick begins afresh.
        mark = jnp.where(kicked, jnp.inf, self.mark)
        falling &= halved | (centre.value < mark)
        weights = replace(
            self,
            anchors=jnp.where(halved, jnp.maximum(self.values, self.anchors), self.anchors),
            record=jnp.where(anew, centre.violation, self.record),
            mark=jnp.where(falling, centre.value, mark),
            raises=jnp.where(serious, jnp.int32(RAISES), 0),
        )
        return weights, falling


def penalised(cut: Cut, terms: Terms, weights: Array) -> tuple[Cut, Terms]:
    """The objective's `cut` plus the penalty, and its `terms` followed by the sides."""
    relations = relations_of(cut)
    value = cut.value + weights @ relations.violations
    gradient = cut.gradient + (weights * relations.signs) @ relations.gradients
    values = relations.by_side(weights * relations.values)
    gradients = relations.by_side(weights[:, None] * relations.gradients)
    terms = Terms(jnp.append(terms.values, values), jnp.vstack([terms.gradients, gradients]))
    return replace(cut, value=value, gradient=gradient), terms


def opening(cut: Cut, units: Array) -> Array:
    """Those with which each constraint changes as much as the objective does, over a first step."""
    relations, eps = relations_of(cut), jnp.finfo(cut.value.dtype).eps
    length = jnp.maximum(jnp.abs(cut.point / units).max(), 1)
    change = length * jnp.linalg.norm(units * cut.gradient)
    # At a stationary point of the objective its slope is that of the nudge, and says nothing.
    change = jnp.where(change > eps**0.5 * jnp.minimum(jnp.abs(cut.value) + eps**0.5, 1), change, 1)
    sizes = jnp.maximum(length * relations.steepness(units), jnp.abs(relations.values))
    return power_of_two(change / jnp.where(sizes > NO_SIZE * eps**2, sizes, 1))


def passed_on(own: Array, rows: Array, weights: Array, bearing: Array) -> Array:
    """The objective's slopes `own`, raised to those of the `bearing` constraints' weighted `rows`.

    A constraint whose variables all have far too short a unit would make up for that, and hide it.
    So it is weighed against slopes that its own variables have, once they have any.
    """

    def pass_on(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, waiting, slopes = carry
        most = MOST_PASSED * jnp.where(rows > 0, slopes[None] / rows, 0).max(axis=1)
        due = waiting & (most > 0)
        passed = (jnp.where(due, jnp.minimum(weights, most), 0)[:, None] * rows).max(axis=0)
        return due.any() & (waiting & ~due).any(), waiting & ~due, jnp.maximum(slopes, passed)

    return loop(lambda carry: carry[0], pass_on, (jnp.array(True), bearing, own), trips=1)[2]


def power_of_two(numbers: Array) -> Array:
    """The next above each."""
    return jnp.ldexp(jnp.ones_like(numbers), jnp.frexp(numbers)[1])


def relations_of(cut: Cut) -> Relations:
    assert cut.relations is not None
    return cut.relations
