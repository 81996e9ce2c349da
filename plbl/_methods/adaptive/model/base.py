"""What the model of one function and that of a sum share, and what both offer.

A step minimises `max_i l_i(c + d) + |d|^2 / 2t` within the set, where the cut `l_i` is known by its
gradient and its linearisation error `e_i = f(c) - l_i(c)` at the centre `c`.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._certificate import Certificate
from plbl._certificate.aggregate import certificate
from plbl._core.bundle import ROUNDINGS, Bundle, Cut
from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import Box, L1Ball
from plbl._core.qp import factors as qr
from plbl._core.stored import StoredCuts
from plbl._jax.pytrees import first, pytree, take, when
from plbl._methods.adaptive.common.messages import (
    Call,
    Intake,
    Iterate,
    Proposal,
    Step,
    Support,
    Tolerances,
)
from plbl._methods.adaptive.common.metric import Update, boldness
from plbl._methods.adaptive.common.numerics import downshifted, noise
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.model import proof
from plbl._methods.adaptive.model.bounds import Bounds
from plbl._methods.adaptive.model.curvature import Curvature
from plbl._methods.adaptive.model.faces import Faces, HalfSpaces
from plbl._methods.adaptive.model.master import Master
from plbl._methods.adaptive.model.proof import Errors
from plbl._methods.adaptive.model.region import Region
from plbl._methods.adaptive.model.zeros import Zeros
from plbl._methods.base import Observation

# A step that promises less than this share of the tolerance is not worth an oracle call.
WORTHWHILE = 0.3
# A cut is remote if it was taken this many tolerances above the centre, or passes this many above.
REMOTE_RISE, REMOTE_OVERSHOOT = 10.0, 0.3
# So many QPs for one trial may go to finding the faces of the set.
MOST_BLOCKED = 40


@pytree
class Model:
    bundle: Bundle
    central: Array  # the slot of the centre's cut, or of each term's
    curvature: Curvature
    master: Master
    region: Region
    multipliers: Array  # of the last QP: the cuts', the rows' and the faces'
    hearsay: Array  # its merged cuts may be from a file, and so of another function

    # What a variant supplies.

    @property
    def short(self) -> bool:
        """Whether the buffer is too small for all the cuts that can meet at a point."""
        raise NotImplementedError

    def _store(
        self, call: Call, at: Iterate, goal: Goal, limits: Tolerances
    ) -> tuple[Self, Intake]:
        raise NotImplementedError

    def _solve(
        self, domain: Domain, errors: Errors, at: Iterate, goal: Goal, guess: Array
    ) -> tuple[Self, Step, Array]:
        """One QP. Also says whether it should be solved again, linearised at its own answer."""
        raise NotImplementedError

    def _levels(self, centre: Cut) -> Array:
        """For each cut, the value at the centre that its error is measured from."""
        return centre.value

    # Around an oracle call.

    def slopes(self, observed: Observation, at: Iterate) -> Array:
        """The sizes of the slopes that a call has met, variable by variable."""
        return jnp.abs(observed.cut.gradient)

    def rejects(self, cut: Cut, at: Iterate, goal: Goal) -> Any:
        """Whether `cut` must not become the centre, however low it is."""
        return np.False_

    def absorb(
        self, call: Call, at: Iterate, goal: Goal, limits: Tolerances
    ) -> tuple[Self, Intake]:
        """Store the call's cut, and compare it with the others."""
        model, intake = self._store(call, at, goal, limits)

        def across(_: Array) -> Array:
            slopes = at.metric.slopes(call.cut.gradient, self.region.free)
            return qr.outside(model.master.warm.factors, slopes)

        if goal.local:
            intake = replace(intake, across=when(goal.walking, across, 0 * at.units))
        return model, self.region.amend(intake)

    def follow(self, update: Update) -> Self:
        """Carry the QP's normals and factors through an update of the metric."""
        scale = 1 / jnp.sqrt(update.scale)
        master = self.master.transform(self.live, update.along, update.row, scale)
        return replace(self, master=master.staled(update.restarted))

    def recentre(
        self, call: Call, intake: Intake, moved: Array, at: Iterate, goal: Goal, limits: Tolerances
    ) -> Self:
        """Take note of whether the centre has `moved` to the call. `at` is the centre by now."""
        region, master = self.region.recentre(self.master, moved, at, goal)
        central = jnp.where(moved, intake.slots, self.central)
        return replace(self, central=central, region=region, master=master)

    def forget(self, cuts: Array, concavity: Array, curvatures: Array) -> Self:
        """After the metric was reset. The flags say what else is no longer to be trusted."""
        stamps = jnp.where(~cuts | self.essential, self.bundle.stamps, -1)
        return replace(
            self,
            bundle=replace(self.bundle, stamps=stamps),
            curvature=self.curvature.forget(concavity | curvatures, curvatures),
            master=self.master.staled(True),
        )

    def primed(self, cuts: StoredCuts, height: Array) -> Self:
        """A blank model with these `cuts`. They guide the descent, and no proof rests on them."""
        return replace(self, bundle=cuts.into(self.bundle, height), hearsay=jnp.array(True))

    def _first_hand(self, wanted: Array) -> Self:
        dropped = wanted & self.hearsay
        stamps = jnp.where(dropped & self.bundle.merged & ~self.essential, -1, self.bundle.stamps)
        bundle, master = replace(self.bundle, stamps=stamps), self.master.staled(dropped)
        return replace(self, bundle=bundle, master=master, hearsay=self.hearsay & ~wanted)

    def fuse(self, wanted: Any, at: Iterate) -> tuple[Self, Any]:
        """Make several nonconvex models one, if that is `wanted`, and say whether it did."""
        return self, np.False_

    # Choosing a step.

    def errors(self, domain: Domain, at: Iterate, goal: Goal, limits: Tolerances) -> Errors:
        """The cuts and the set's rows, as seen from the centre."""
        view = self.bundle.seen_from(at.centre.point, self._levels(at.centre), at.units)
        remote = self._rises(at.centre) > REMOTE_RISE * limits.nominal
        above = view.errors + view.rounding + limits.oracle_error
        remote |= above < -REMOTE_OVERSHOOT * goal.tolerance
        slacks = domain.slack(self.region.origin(at.centre))
        return Errors(view=view, slacks=slacks, remote=remote, oracle_error=limits.oracle_error)

    def propose(
        self,
        domain: Domain,
        errors: Errors,
        at: Iterate,
        goal: Goal,
        limits: Tolerances,
        last: Proposal,
    ) -> tuple[Self, Proposal]:
        """One QP, what its multipliers prove, and what its step shows of the set."""
        drifting = jnp.where(goal.walking, goal.drift.step_size, at.step_size)
        at = replace(at, step_size=drifting)
        model = self._first_hand(goal.probing)
        model, step, uneven = model._solve(domain, errors, at, goal, last.guess)
        # A ray's cut is no reason to give up the multipliers of a proof, unless it spoils them.
        kept = jnp.where(goal.testing, self.multipliers, model.multipliers)
        verdict, balance = proof.judge(domain, model, errors, at, goal, step, kept)
        if goal.local:
            # A test's QP has other factors than the proof that it keeps.
            firmness, vertex = when(
                verdict.proof & ~goal.testing,
                lambda _: (
                    proof.firmness(model, errors, at, balance.multipliers),
                    model.unspanned <= 0,
                ),
                (last.verdict.firmness, last.verdict.vertex),
            )
            verdict = replace(verdict, firmness=firmness, vertex=vertex)
        step = replace(step, magnitudes=balance.magnitudes, reactions=balance.reactions)
        model = replace(model, multipliers=balance.multipliers)
        region, master, blocked, released = model.region.respond(
            domain, model, at, goal, step, balance
        )
        relinearising = goal.testing | (uneven & ~last.relinearised)
        provisional = relinearising | released
        # Among many kinks a step promises little of what is left, and probes cost more than steps.
        least = jnp.maximum(goal.tolerance / boldness(step.move.size) ** 2, limits.attainable)
        least = WORTHWHILE * jnp.where(goal.during(Phase.DESCEND), least, goal.tolerance)
        # A cut is lowered by its rounding and may err by as much, so a probe that promises no more
        # would be repeated for ever. A descent that short may still gain, and must be tried.
        least = jnp.maximum(least, jnp.where(goal.probing, limits.attainable / 2, 0))
        faces = last.faces + (last.blocked & ~last.small).astype(jnp.int32)
        proposal = Proposal(
            step=step,
            verdict=replace(verdict, proof=verdict.proof & ~released),
            small=~provisional & ~(model._attainable(domain, at, step) > least),
            provisional=provisional,
            blocked=blocked & (faces < MOST_BLOCKED),
            released=released,
            guess=step.scaled,
            relinearised=last.relinearised | relinearising,
            faces=faces,
            infeasible_proof=jnp.array(False),
            raises=None,
        )
        return replace(model, region=region, master=master), proposal

    def support(self, errors: Errors, at: Iterate) -> Support:
        near = (self.weights > 0) & ~errors.remote
        farthest = self._offset(first(jnp.where(near, errors.view.squared_distances, -1)), at)
        return Support(
            weights=self.weights,
            remote=errors.remote,
            heights=self.bundle.heights,
            merged=self.bundle.merged,
            gradients=self.bundle.gradients,
            flattest=jnp.where(near.any(), farthest, 0),
            unspanned=self.unspanned,
            summed=self.central.ndim > 0,
        )

    # What it knows.

    def value(self, centre: Cut) -> Array:
        """The objective's own at the centre."""
        return centre.value

    def rounding(self, centre: Cut, step: Step) -> Array:
        """The rounding error of a cut near the centre."""
        return rounding(centre, centre.value, jnp.fmax(jnp.abs(centre.gradient), step.magnitudes))

    def own_rounding(self, centre: Cut) -> Array | None:
        """That of the objective alone, if it has a penalty added."""
        return None

    def certificate(self, at: Cut, radius: Array, gap: Array) -> Certificate:
        return certificate(self.bundle, at, self.multipliers, radius, gap, ~self.hearsay)

    @property
    def weights(self) -> Array:
        """The cuts' shares in the aggregate cut of the last step."""
        return self.bundle.weights(self.multipliers)

    @property
    def unspanned(self) -> Array:
        """How many directions the last step's working set leaves free."""
        free = jnp.broadcast_to(self.region.free, self.bundle.points.length) > 0
        return free.sum(dtype=jnp.int32) - self.master.warm.factors.used.sum(dtype=jnp.int32)

    @property
    def essential(self) -> Array:
        """The cuts that keep the model exact at the centre."""
        return self.bundle.mask(self.central)

    @property
    def live(self) -> Array:
        """Which of the QP's constraints exist."""
        cuts = self.master.held(self.bundle.filled)
        rows = self.master.outdated.size - cuts.size - self.region.size
        return jnp.concatenate([cuts, jnp.ones(rows, bool), self.region.filled])

    # Parts of a QP, for the variants.

    @property
    def _proving(self) -> Array:
        """The cuts whose weight in the last step is more than rounding."""
        return self.weights > noise(self.multipliers)

    def _rises(self, centre: Cut) -> Array:
        return self.bundle.heights - centre.value

    def _offset(self, slot: Array, at: Iterate) -> Array:
        """From the centre to the point of a cut, in the variables' units."""
        return (self.bundle.points.at(slot) - at.centre.point) / at.units

    def _hidden(self, errors: Errors, at: Iterate, goal: Goal) -> Array:
        """The cuts that a step is not to use."""
        hidden = goal.withheld | (errors.remote & self.curvature.nonconvex)
        if goal.local:
            # A walk keeps the factors to the proof's own cuts, and lets only near walls turn it.
            hidden |= goal.walking & ~self._proving & (errors.remote | ~goal.surveying)
        return goal.probing & hidden

    def _offsets(self, errors: Errors, at: Iterate, goal: Goal, curvatures: Array | float) -> Array:
        """The errors of the cuts as the QP has them: lifted by `curvatures`, and shifted down."""
        view, spreads = errors.view, errors.view.squared_distances / 2
        shifts = self.curvature.downshifts(at.step_size, self.bundle) * spreads
        shifts = jnp.where(goal.walking, 0, shifts)  # or the walls of a plateau would give way
        offsets = downshifted(view.errors - curvatures * spreads, shifts, errors.oracle_error)
        offsets += view.rounding  # a far cut's would spoil a certificate
        offsets += errors.clearances - errors.margins
        if goal.local:  # a drift is to keep exactly to the proof's kinks, however far it is taken
            offsets = jnp.where(goal.walking & self._proving, 0, offsets)
        return jnp.where(self._hidden(errors, at, goal) | ~self.bundle.filled, jnp.inf, offsets)

    def _pull(self, goal: Goal) -> Array | None:
        """The slope that makes a step drift, in the metric."""
        drift = goal.drift
        return jnp.where(goal.walking, -drift.target / drift.step_size, 0) if goal.local else None

    def _normal(self, domain: Domain, at: Iterate, slot: Array, cuts: Array | None = None) -> Array:
        """That of a slot of the QP, in the metric. The QP holds these `cuts`, or else all."""
        size = self.bundle.size if cuts is None else cuts.size
        cut = jnp.minimum(slot, size - 1)
        normal = self.bundle.gradients.at(cut if cuts is None else take(cuts, cut))
        if domain.rows:
            row = take(domain.normals, jnp.clip(slot - size, 0, domain.rows - 1))
            normal = jnp.where(slot < size, normal, row)
        normal = self.region.normal(slot - size - domain.rows, normal)
        return at.metric.slopes(normal, self.region.free)

    def _inside(self, domain: Domain, at: Iterate, point: Array, found: Array) -> tuple[Any, ...]:
        """The move to the QP's `point` as far as the rows allow; that scaled; and its share."""
        scaled = jnp.where(found & jnp.isfinite(point).all(), point, 0)
        move, origin = at.metric.move(scaled, self.region.free), self.region.origin(at.centre)
        share = domain.share_inside(origin, move, at.units) if domain.rows else 1
        return share * move, share * scaled, share

    def _attainable(self, domain: Domain, at: Iterate, step: Step) -> Array:
        """The predicted decrease, less what comes of overstepping the rows by their rounding."""
        if not domain.rows:
            return step.predicted
        prices = self.multipliers[self.bundle.size :][: domain.rows]
        prices /= self.bundle.total(self.multipliers)
        return step.predicted - jnp.fmax(prices @ domain.rounding(self.region.origin(at.centre)), 0)


def blank_region(domain: Domain, cuts: int, start: Array) -> Region:
    """The variant for a kind of set. One without rows gets as many faces as there are cuts."""
    if domain.explicit or domain.shape is None:
        return Region()
    variants: dict[type, type[HalfSpaces]] = {Box: Bounds, L1Ball: Zeros}
    return variants.get(type(domain.shape.walls(start)), Faces).blank(cuts, start)


def step_of(
    move: Array, scaled: Array, predicted: Array, error: Array, step_size: Array, steepness: Array
) -> Step:
    """Where the model's own prediction is no decrease, the QP's is `error + |d|^2 / t`."""
    return Step(
        move=move,
        scaled=scaled,
        predicted=jnp.where(predicted > 0, predicted, error + scaled @ scaled / step_size),
        step_size=step_size,
        steepness=steepness,
        magnitudes=jnp.zeros_like(move),
        reactions=jnp.zeros_like(move),
    )


def rounding(centre: Cut, values: Array, slopes: Array) -> Array:
    """`eps * (2 |f| + |g| @ |x|)`, times a few."""
    size = 2 * jnp.abs(values).sum() + slopes @ jnp.abs(centre.point)
    return ROUNDINGS * jnp.finfo(size.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)
