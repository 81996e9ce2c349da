"""The moves between phases."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.phase import Phase


@pytree
class Events:
    """What has just happened, and what is known."""

    # After an oracle call:
    called: Array | bool = False
    fell: Array | bool = False  # a probe found a real descent, or a proof is of an infeasible point
    crawling: Array | bool = False  # the descent is slow, along a curved kink
    corrected: Array | bool = False  # the steps down to the bottom of the valley are over
    promising: Array | bool = False  # and a prediction from there is worth its calls
    guided: Array | bool = False  # steps lead back from a kick: no kink, or models of constraints
    changed: Array | bool = False  # another function is modelled from here on
    # After a QP:
    small: Array | bool = False  # the step promises too little to be worth a call
    stuck: Array | bool = False  # there is no step left to take, or none has helped for long
    proof: Array | bool = False  # the cuts prove the centre optimal, if they can be trusted
    # What decides whether they can be trusted:
    convex: Array | bool = False
    astray: Array | bool = False  # the solve after a kick did not come back to the answer
    rays_sent: Array | bool = False
    doubtful: Array | bool = False  # the proof may be an artefact of a curved kink
    audited: Array | bool = False
    walked: Array | bool = False  # to the edges of any plateau
    withholding: Array | bool = False  # the audit is doing without some cuts
    exhausted: Array | bool = False  # restarts and returns have stopped paying


def transition(phase: Array, on: Events) -> Array:
    """The phase that follows. The first rule that applies decides."""

    def during(*phases: Phase) -> Array:
        return reduce(jnp.logical_or, (phase == one.value for one in phases))

    proof, stuck, correcting = jnp.asarray(on.proof), jnp.asarray(on.stuck), during(Phase.CORRECT)
    rules = [
        (on.changed, Phase.DESCEND),
        (correcting & on.corrected & on.promising, Phase.PREDICT),
        (correcting & (stuck | on.small | on.corrected), Phase.RETURN),
        (during(Phase.KICK) & on.called & on.guided, Phase.DESCEND),
        ((during(Phase.PREDICT, Phase.KICK) & on.called) | on.crawling, Phase.CORRECT),
        ((during(Phase.RETURN, Phase.RESTART) & on.called) | on.fell, Phase.DESCEND),
        (proof & on.convex, Phase.DONE),
        (proof & on.astray & on.exhausted, Phase.DONE),
        (proof & on.astray, Phase.RETURN),
        (proof & jnp.logical_not(on.rays_sent), Phase.RAYS),
        (proof & on.doubtful, Phase.KICK),
        (proof & jnp.logical_not(on.audited), Phase.AUDIT),
        (proof & jnp.logical_not(on.walked), Phase.WALK),
        (proof, Phase.DONE),
        (stuck & during(Phase.AUDIT) & on.withholding, Phase.AUDIT),
        (stuck & on.exhausted, Phase.DONE),
        (stuck, Phase.RESTART),
        (during(Phase.DESCEND) & on.small, Phase.PROVE),
    ]
    for condition, following in reversed(rules):
        phase = phase if condition is False else jnp.where(condition, following.value, phase)
    return phase
