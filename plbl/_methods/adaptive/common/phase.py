"""The phases of a run, and what the stop asks of the next oracle call."""

import enum
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.pytrees import pytree, static


class Phase(enum.IntEnum):
    """What the next oracle call is for."""

    DESCEND = 0  # a proximal step
    PROVE = 1  # a probe, for a cut that helps the gradients to cancel
    RAYS = 2  # a ray from the centre, in search of concavity
    AUDIT = 3  # a probe, for a near cut to replace a far one in the proof
    CORRECT = 4  # a very short step, down to the bottom of a valley
    # These four last for one call.
    PREDICT = 5  # a point far along the valley, to correct from
    KICK = 6  # a point away from the answer, to solve again from
    RETURN = 7  # an earlier, lower point, to descend from
    RESTART = 8  # a ray, after which the metric is forgotten
    DONE = 9
    WALK = 10  # a point along a plateau, in search of its edge


# A function that is convex for any data never enters these, so they need not be compiled for it.
_LOCAL = {
    Phase.RAYS,
    Phase.AUDIT,
    Phase.CORRECT,
    Phase.PREDICT,
    Phase.KICK,
    Phase.RETURN,
    Phase.WALK,
}


@pytree
class Drift:
    """A step that minimises `model(d) + |d - target|^2 / 2t`, in the metric, with a huge `t`."""

    target: Array
    step_size: Array


@pytree
class Goal:
    phase: Array
    proof: Array  # the last QP's multipliers prove the centre optimal, if its cuts can be trusted
    tolerance: Array  # the linearisation error that a proof is sought to
    convex: Array  # it is proved, or the caller vouches for it
    withheld: Array  # the cuts that the audit does without
    probes: Array  # the calls since the search for a proof began
    drift: Drift
    surveying: Array  # a walk has yet to find its way
    local: bool = static()  # the function may be nonconvex

    def during(self, *phases: Phase) -> Any:
        possible = [one for one in phases if self.local or one not in _LOCAL]
        tests = [self.phase == one.value for one in possible]
        return reduce(jnp.logical_or, tests) if tests else np.False_

    @property
    def probing(self) -> Array:
        """Whether the call is for anything but a decrease."""
        return ~self.during(Phase.DESCEND, Phase.CORRECT)

    @property
    def jumping(self) -> Array:
        """Whether the centre is to move to the trial, whatever its value."""
        return self.during(Phase.PREDICT, Phase.KICK, Phase.RETURN)

    @property
    def testing(self) -> Array:
        """Whether the trial tests a proof, and is no probe to regain one that a test spoiled."""
        return self.during(Phase.RAYS, Phase.WALK) & self.proof

    @property
    def walking(self) -> Array:
        """Whether the QP is to follow the `drift`."""
        return self.during(Phase.WALK) & self.proof

    @property
    def off_model(self) -> Array:
        """Whether the trial is something other than a step on the model."""
        return self.testing | self.jumping | self.during(Phase.RESTART)
