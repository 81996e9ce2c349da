"""The stages of a run, and the one function that moves between them."""

import enum
from functools import reduce

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree


class Phase(enum.IntEnum):
    """What the next oracle call is for."""

    DESCEND = 0  # a proximal step
    PROVE = 1  # a probe, for a cut that helps the gradients to cancel
    SURVEY = 2  # a ray from the centre, in search of concavity
    AUDIT = 3  # a probe, for a near cut to replace one that the proof now does without
    LAND = 4  # a very short step, down to the floor of a valley
    # These four last for one call.
    LEAP = 5  # a point far along the valley, to land from
    KICK = 6  # a point away from the answer, to land from and solve again
    RETREAT = 7  # an earlier, lower point, to descend from
    RESTART = 8  # a ray, after which the metric is forgotten
    DONE = 9


@pytree
class Events:
    """What has just happened, and what is known."""

    # After an oracle call:
    called: Array | bool = False
    fell: Array | bool = False  # a probe found a real descent, or a proof is of an infeasible point
    crawling: Array | bool = False  # the descent is slow, along a curved kink
    landed: Array | bool = False  # the landing is over
    promising: Array | bool = False  # and a leap from it is worth its calls
    guided: Array | bool = False  # steps lead back from a kick: no kink, or models of relations
    # After a QP:
    small: Array | bool = False  # the step promises too little to be worth a call
    stuck: Array | bool = False  # there is no step left to take, or none has helped for long
    proof: Array | bool = False  # the cuts prove the centre optimal, if they can be trusted
    # What decides whether they can:
    convex: Array | bool = False
    astray: Array | bool = False  # the solve after a kick did not come back to the answer
    surveyed: Array | bool = False
    sharp: Array | bool = False  # the proof may be an artefact of a curved kink
    audited: Array | bool = False
    withholding: Array | bool = False  # the audit is doing without some cuts
    exhausted: Array | bool = False  # restarts and retreats have stopped paying


def transition(phase: Array, on: Events) -> Array:
    """The phase that follows. The first rule that applies decides."""

    def during(*phases: Phase) -> Array:
        return reduce(jnp.logical_or, (phase == one.value for one in phases))

    proof, stuck, landing = jnp.asarray(on.proof), jnp.asarray(on.stuck), during(Phase.LAND)
    rules = [
        (landing & on.landed & on.promising, Phase.LEAP),
        (landing & (stuck | on.small | on.landed), Phase.RETREAT),
        (during(Phase.KICK) & on.called & on.guided, Phase.DESCEND),
        ((during(Phase.LEAP, Phase.KICK) & on.called) | on.crawling, Phase.LAND),
        ((during(Phase.RETREAT, Phase.RESTART) & on.called) | on.fell, Phase.DESCEND),
        (proof & on.convex, Phase.DONE),
        (proof & on.astray & on.exhausted, Phase.DONE),
        (proof & on.astray, Phase.RETREAT),
        (proof & jnp.logical_not(on.surveyed), Phase.SURVEY),
        (proof & on.sharp, Phase.KICK),
        (proof & jnp.logical_not(on.audited), Phase.AUDIT),
        (proof, Phase.DONE),
        (stuck & during(Phase.AUDIT) & on.withholding, Phase.AUDIT),
        (stuck & on.exhausted, Phase.DONE),
        (stuck, Phase.RESTART),
        (during(Phase.DESCEND) & on.small, Phase.PROVE),
    ]
    for condition, following in reversed(rules):
        phase = jnp.where(condition, following.value, phase)
    return phase
