"""All that one part of the bundle method learns of another. `Goal` is the stop's message."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._certificate.aggregate import Aggregate
from plbl._core.bundle import Cut
from plbl._core.stack import Stack
from plbl._jax.pytrees import pytree, static
from plbl._methods.adaptive.common.metric import Metric
from plbl._oracle.terms import Terms

# A healthy descent gains a digit within this many calls, and two more for each variable.
PERIOD = 20
# At a kink, the slopes that cancel would change f by over its size / this, across the size of x.
KINK_RATIO = 30.0


@pytree
class Step:
    """From the model: the solution of `min model(c + d) + |d|^2 / 2t`, in the metric."""

    move: Array  # d
    scaled: Array  # d in the metric's coordinates
    predicted: Array  # the decrease in the model
    step_size: Array  # the t that gives this move, with the cuts' own curvature folded in
    steepness: Array  # the typical length of the gradients that it combines, in the metric
    magnitudes: Array  # the mean of those gradients' absolute values, entry by entry
    reactions: Array  # likewise of the set's normals, which alone weigh a variable that f ignores

    def within(self, reach: Array, probing: Array) -> "Step":
        """A probe goes the way of the long step, but only so far that its cut will be of use."""
        share = reach / jnp.linalg.norm(self.scaled)
        share = jnp.where(probing & (share > 0) & (share < 1), share, 1)
        move, scaled = share * self.move, share * self.scaled
        predicted, step_size = share * self.predicted, share * self.step_size
        return replace(self, move=move, scaled=scaled, predicted=predicted, step_size=step_size)


@pytree
class Call:
    """From the descent: an oracle call, and how it compares with the step that led to it."""

    cut: Cut
    terms: Terms | None
    step: Step
    first: Array
    fraction: Array  # of the step that was taken; below one after a value that was not finite
    decrease: Array  # from the centre's value
    ratio: Array  # of that to the predicted decrease
    lower: Array  # it is more than rounding
    serious: Array  # a serious step; otherwise a null step


@pytree
class Intake:
    """From the model: what it made of a call. The last four come from constraints."""

    slots: Array  # of the cut, or of each term's
    values: Array | None  # of the terms
    change: Array  # in the Lagrangian's gradient since the centre, for the metric to learn from
    violated: Array  # some cut is above a value
    downshift: Array  # the new cut is held `downshift * distance^2 / 2` below the centre's value
    straight: Any = 0.0  # the distance over which its piece is known to be linear
    across: Any = None  # on a walk, the gradient in the metric, less its part in the proof's span
    hemmed: Any = np.False_  # the step ran into a part of the set that ties the variables together
    restores: Any = np.False_  # it is no higher, and nearer to feasibility
    own_share: Any = 1.0  # of the predicted decrease, which did not come of lowering the violation
    blind: Any = np.False_  # it failed through curvature that no cut will hold
    correcting: Any = np.False_  # it is to be tried again, with a second-order correction


@pytree
class Iterate:
    """From the descent: where steps start, and how they are measured."""

    centre: Cut  # the stability centre
    metric: Metric
    step_size: Array  # the proximal parameter t
    reach: Array  # the length of a probe, in the metric
    calls: Array
    updates: Array  # of the metric, since it was last forgotten
    slopes: Array  # the largest in each variable, at recent centres

    @property
    def units(self) -> Array:
        return self.metric.units

    @property
    def period(self) -> int:
        return PERIOD + 2 * self.slopes.size

    @property
    def slowness(self) -> Array:
        """How many times its error a proof may leave unproved, going by the length of the run."""
        return (self.calls.astype(self.slopes.dtype) / self.period) ** 2


@pytree
class Situation(Iterate):
    """From the descent and the model together: all that the stop knows of the function."""

    step: Step
    height: Array  # a guess at how much the objective varies
    length: Array  # and over what distance, in the variables' units
    own_height: Array  # that guess without any penalty, which a default `atol` follows
    unmoved: Array  # some variable is where it began
    noise: Array  # the largest change in value that no slope could explain
    value: Array  # of the objective at the centre, without any penalty
    rounding: Array  # of a cut near the centre
    own_rounding: Array | None  # of the objective alone; None without constraints as functions
    nonconvex: Array  # some cut has passed above a value
    concavity: Array  # the steepest negative curvature seen lately
    polyhedral: Array  # two points have had one gradient, so some piece is linear
    slots: int = static()  # for cuts
    short: bool = static()  # they are too few for all the cuts that can meet at a point

    @property
    def constrained(self) -> bool:
        return self.own_rounding is not None

    @property
    def smooth(self) -> Array:
        """Whether the slopes that cancel at the centre are too gentle to be those of a kink."""
        opposed = jnp.maximum(self.step.magnitudes - self.step.reactions, 0)
        return KINK_RATIO * self.length * (self.units @ opposed) < self.height


@pytree
class Tolerances:
    """From the stop: differences in value, at the centre."""

    attainable: Array  # the least error that can be proved in spite of rounding and noise
    accepted: Array  # the most that a success may have
    nominal: Array  # that, in proportion to the objective and attainable: the unit of the tests
    working: Array  # what a proof is sought to
    corrector: Array  # what the steps down to the bottom of a valley work to
    allowance: Array  # by how much a cut may pass above a value, as noise
    oracle_error: Array | float  # the part of that which the caller has declared


@pytree
class Verdict:
    """From the model: what the multipliers of a step prove about the centre."""

    bound: Aggregate
    gap: Array  # the bound over the unit radius
    proof: Array  # its error is within the working tolerance, and it has no slope left
    firmness: Array  # the curvature that could account for that
    vertex: Array  # its gradients and the set's normals span every direction


@pytree
class Proposal:
    """From the model: one QP's step, and whether another QP should come before any oracle call."""

    step: Step
    verdict: Verdict
    small: Array  # it promises too little to be worth a call
    provisional: Array  # its QP was not yet the right one
    blocked: Array  # it lies too far outside the set
    released: Array  # it has freed variables from their bounds
    guess: Array  # where the next QP linearises the cuts that have curvature
    relinearised: Array
    faces: Array  # how many QPs before this one were blocked
    infeasible_proof: Array  # the penalised function is least at an infeasible point
    raises: Array | None  # the factors by which it asks for the weights to be raised

    @classmethod
    def blank(cls, step: Step, verdict: Verdict, raises: Array | None) -> "Proposal":
        """What stands for the last one, before the first QP for a trial."""
        no = jnp.array(False)
        return cls(
            step=step,
            verdict=verdict,
            small=no,
            provisional=no,
            blocked=no,
            released=no,
            guess=jnp.zeros_like(step.scaled),
            relinearised=no,
            faces=jnp.int32(0),
            infeasible_proof=no,
            raises=raises,
        )

    @property
    def unfinished(self) -> Array:
        raising = np.False_ if self.raises is None else (self.raises > 1).any()
        return ~raising & (self.provisional | self.small | self.blocked)


@pytree
class Decision:
    """From the stop: what follows a QP."""

    ready: Array  # there is a trial, or an ending
    enlarge: Array  # solve again with a larger step size
    resume: Array  # solve again with the step size at which the search for a proof began
    audits: Array  # a cut has just been withheld


@pytree
class Support:
    """From the model: the cuts of a proof. The vectors have an entry for each slot."""

    weights: Array
    remote: Array  # taken too far up, or passing too far above the centre, for a local proof
    heights: Array  # the objective's value at each cut's point
    merged: Array
    gradients: Stack
    flattest: Array  # the offset of the farthest near cut with a weight, in the variables' units
    unspanned: Array  # how many directions its gradients and the set's normals leave out
    summed: bool = static()  # each term has cuts of its own
