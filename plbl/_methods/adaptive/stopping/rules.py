"""When to go on, try a point, restart or end: a rule for convex functions, and one for the rest.

For a convex function a proof is the end. Far cuts of any other can cross so as to pass for one. So
the local rule first sends rays, may kick, and then audits: it withholds the proof's far cuts in
turn, since the piece that one came from need not reach the centre. Last, it walks any plateau.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import first, only, select, when
from plbl._methods.adaptive.common.messages import (
    Call,
    Decision,
    Intake,
    Proposal,
    Situation,
    Support,
    Tolerances,
)
from plbl._methods.adaptive.common.phase import Goal, Phase
from plbl._methods.adaptive.stopping import kicks, stall, tolerances
from plbl._methods.adaptive.stopping.edges import Walk
from plbl._methods.adaptive.stopping.state import Search, Stop
from plbl._methods.adaptive.stopping.transitions import Events
from plbl._methods.base import Setting

# A step that promises too little has its step size raised at most this often, which spans all of
# float64.
MOST_SOLVES = 40
# An audit replaces far cuts for this many calls. A run that has more of them has also had many more
# chances to see two cuts contradict each other.
AUDITS = 12
# A prediction along a valley must promise this share of the working tolerance.
WORTHWHILE_PREDICTION = 0.3


class ConvexRule:
    """The methods are in the order in which a turn calls them."""

    local: ClassVar[bool] = False

    def goal(self, stop: Stop) -> Goal:
        return Goal(
            phase=stop.phase,
            proof=stop.verdict.proof,
            tolerance=stop.tolerance,
            convex=stop.convex,
            withheld=stop.search.withheld,
            probes=stop.search.probes,
            drift=stop.search.walk.drift,
            surveying=stop.search.walk.surveying,
            local=self.local,
        )

    def units(self, stop: Stop, now: Situation, cut: Cut) -> tuple[Stop, Array]:
        """Those in which to go on from `cut`."""
        return stop, now.units

    def tolerances(self, setting: Setting, stop: Stop, now: Situation) -> Tolerances:
        counts = stop.progress.restarts, stop.kicks.misses
        return tolerances.measure(setting, now, self.goal(stop), *counts)

    def observe(
        self, stop: Stop, now: Situation, call: Call, intake: Intake, limits: Tolerances
    ) -> tuple[Stop, Events]:
        """Take in a call, before it can move the centre."""
        # A decrease past the working tolerance shows that the search for a proof began too early.
        fell = stop.search.value - call.cut.value > stop.tolerance
        return stop, Events(
            called=True, fell=self.goal(stop).probing & call.lower & fell, guided=True
        )

    def count(self, stop: Stop, value: Array, stored: Array, slots: int, dilating: Array) -> Stop:
        """Count the call, whose cuts were `stored` in these slots. The centre has `value` now."""
        goal, old = self.goal(stop), stop.search
        auditing = goal.during(Phase.AUDIT)
        search = replace(
            old,
            probes=old.probes + 1,
            audits=old.audits + auditing.astype(jnp.int32),
            withheld=old.withheld & ~stored,
        )
        excused = dilating | goal.walking | (auditing & (search.audits < slots))
        progress = stop.progress.track(value, stop.verdict.gap, goal, excused)
        return replace(stop, search=search, progress=progress)

    def advance(
        self, stop: Stop, events: Events, now: Situation, call: Call, best: Cut, limits: Tolerances
    ) -> tuple[Stop, Array]:
        """Enter the phase that follows the call. Also returns the step size for it."""
        return replace(stop.after(events), tolerance=limits.working), now.step_size

    def decide(
        self,
        stop: Stop,
        now: Situation,
        proposal: Proposal,
        support: Callable[[], Support],
        limits: Tolerances,
        solves: Array,
    ) -> tuple[Stop, Decision]:
        """The phase that a QP calls for, after so many `solves` for this trial."""
        goal, verdict = self.goal(stop), proposal.verdict
        spent = ~proposal.provisional & goal.probing & stop.progress.lost_in_rounding(proposal.step)
        spent &= verdict.bound.error <= stop.tolerance
        events = Events(
            fell=proposal.infeasible_proof,
            small=proposal.small,
            stuck=spent | (solves >= MOST_SOLVES) | stop.progress.stuck(now.slots),
            proof=verdict.proof,
            convex=stop.convex,
            exhausted=stop.exhausted,
        )
        stop, audits = self._test(stop, events, now, proposal, support, limits)
        begun = Search.begin(now.centre.value, goal.withheld.size, now.centre.point)
        stop = replace(stop, verdict=verdict, search=select(goal.probing, stop.search, begun))
        resume = audits | proposal.infeasible_proof
        following = self.goal(stop)
        surveying = following.walking & following.surveying
        ready = ~resume & ~surveying
        ready &= following.off_model | stop.done | ~proposal.unfinished
        enlarge = proposal.small & ~ready & goal.probing & ~surveying
        return stop, Decision(ready=ready, enlarge=enlarge, resume=resume, audits=audits)

    def trial(
        self,
        stop: Stop,
        on_model: Array,
        now: Situation,
        support: Callable[[], Support],
        best: Array,
        limits: Tolerances,
    ) -> Array:
        """The next point: the step's end `on_model`, unless the phase has one of its own."""
        return on_model

    def succeeds(self, stop: Stop, now: Situation, limits: Tolerances) -> Array:
        """Whether a run that is done has converged."""
        return stop.verdict.proof & (stop.verdict.bound.error <= limits.accepted)

    def cause(self, setting: Setting, stop: Stop, now: Situation) -> Array:
        accepted = self.tolerances(setting, stop, now).accepted
        return stall.cause(now, stop.tolerance, accepted, stop.kicks.kicked)

    def _test(
        self,
        stop: Stop,
        events: Events,
        now: Situation,
        proposal: Proposal,
        support: Callable[[], Support],
        limits: Tolerances,
    ) -> tuple[Stop, Any]:
        """Change phase. Also says whether a cut has been withheld."""
        return stop.after(events), np.False_


class LocalRule(ConvexRule):
    local: ClassVar[bool] = True

    def units(self, stop: Stop, now: Situation, cut: Cut) -> tuple[Stop, Array]:
        kicking, old = self.goal(stop).during(Phase.KICK), stop.search.rays
        units, rays = when(kicking, lambda _: kicks.units_after(now, old, cut), (now.units, old))
        return replace(stop, search=replace(stop.search, rays=rays)), units

    def observe(
        self, stop: Stop, now: Situation, call: Call, intake: Intake, limits: Tolerances
    ) -> tuple[Stop, Events]:
        goal, events = self.goal(stop), super().observe(stop, now, call, intake, limits)[1]

        def on_ray(carry: tuple[Any, kicks.Kicks]) -> tuple[Any, kicks.Kicks]:
            rays, curvature = carry[0].observe(now, call.cut, goal, limits.nominal)
            return rays, carry[1].having_met(curvature, now)

        start = (
            stop.search.rays,
            stop.kicks.record(now, goal, limits).on_piece(now, call.cut, intake.straight, limits),
        )
        rays, record = when(goal.testing & ~goal.walking, on_ray, start)
        walk = when(
            goal.walking,
            lambda walk: walk.observe(now, call, intake.across, limits.nominal, stop.dear),
            stop.search.walk,
        )
        watch, crawling = stop.watch.observe(now, call.cut, goal)
        valley, reached = stop.valley.observe(now, call, goal, crawling, rays.curvature)
        lost = goal.during(Phase.CORRECT) & (stop.watch.elapsed(now) > 2 * now.period)
        events = replace(
            events,
            crawling=crawling,
            corrected=reached | lost,
            promising=reached & (valley.promise > WORTHWHILE_PREDICTION * limits.working),
            guided=now.constrained or now.smooth,
        )
        search = replace(stop.search, rays=rays, walk=walk)
        return replace(stop, search=search, kicks=record, valley=valley, watch=watch), events

    def advance(
        self, stop: Stop, events: Events, now: Situation, call: Call, best: Cut, limits: Tolerances
    ) -> tuple[Stop, Array]:
        goal, stop = self.goal(stop), stop.after(events)
        correcting = self.goal(stop).during(Phase.CORRECT)
        short = stop.valley.step_size(now, goal, best, call.serious)
        stop = replace(stop, tolerance=jnp.where(correcting, limits.corrector, limits.working))
        record = replace(stop.kicks, outcome=stop.kicks.compare(now, self.goal(stop), limits))
        step_size = jnp.where(correcting | goal.jumping, short, now.step_size)
        return replace(stop, kicks=record), step_size

    def trial(
        self,
        stop: Stop,
        on_model: Array,
        now: Situation,
        support: Callable[[], Support],
        best: Array,
        limits: Tolerances,
    ) -> Array:
        goal, centre, site, rays = self.goal(stop), now.centre.point, stop.valley, stop.search.rays

        def off_model(_: Array) -> Array:
            ray = rays.next(now, support(), goal, limits.nominal)
            kick = stop.kicks.along(ray, now, rays, goal, limits)
            point = centre + jnp.where(goal.during(Phase.KICK), kick, ray)
            point = jnp.where(goal.walking, centre + stop.search.walk.move, point)
            predicted = site.point + now.units * site.prediction
            point = jnp.where(goal.during(Phase.PREDICT), predicted, point)
            # The best point of all would undo a kick, so a correction after one has its own.
            lowest = jnp.where(site.value < now.centre.value, site.point, centre)
            testing, back = stop.kicks.value < jnp.inf, best
            if now.constrained:  # the best point may owe its value to the violation allowed
                back = jnp.where(testing, stop.kicks.point, lowest)
            back = jnp.where(testing & ~goal.proof, lowest, back)
            point = jnp.where(goal.during(Phase.RETURN), back, point)
            return jnp.where(jnp.isfinite(point), point, centre)

        return when(goal.off_model, off_model, on_model)

    def succeeds(self, stop: Stop, now: Situation, limits: Tolerances) -> Array:
        upheld = stop.kicks.upheld(now, stop.verdict, stop.search.rays, limits)
        return super().succeeds(stop, now, limits) & (stop.convex | upheld)

    def _test(
        self,
        stop: Stop,
        events: Events,
        now: Situation,
        proposal: Proposal,
        support: Callable[[], Support],
        limits: Tolerances,
    ) -> tuple[Stop, Any]:
        goal, old, cuts = self.goal(stop), stop.search, support()
        suspect = _suspect(cuts, old)
        surveyed = goal.walking & goal.surveying & ~proposal.blocked
        walk = when(surveyed, lambda walk: walk.surveyed(now), old.walk)
        fresh = events.proof & (walk.drift.step_size == 0)
        begin = partial(
            Walk.begun, now=now, tolerance=limits.nominal, directions=cuts.unspanned, dear=stop.dear
        )
        walk = when(fresh, begin, walk)
        old = replace(old, walk=walk)
        tested = replace(
            events,
            astray=stop.kicks.outcome > 0,
            rays_sent=old.rays.enough(now, cuts, goal, stop.kicks.kicked),
            doubtful=stop.kicks.needed(now, proposal.verdict, cuts, old.rays, goal, limits),
            audited=~suspect.any(),
            walked=walk.over,
            withholding=old.withheld.any(),
        )
        stop, proof = stop.after(tested), jnp.asarray(events.proof)
        audits = (proof | events.stuck) & self.goal(stop).during(Phase.AUDIT)
        # An audit that has found no descent and no proof gives all of its cuts back, and is over.
        withheld, count = proof & (old.withheld | suspect), jnp.int32(AUDITS)
        search = replace(old, withheld=withheld, audits=jnp.where(proof, old.audits, count))
        return replace(stop, search=select(audits, search, old)), audits


def _suspect(cuts: Support, search: Search) -> Array:
    """The mask of the cut that the audit is to withhold next, which is empty once it is over."""
    far = (cuts.weights > 0) & cuts.remote & ~cuts.merged & ~search.withheld
    far &= search.audits < AUDITS
    if cuts.summed:
        # A pair of rays meets both sides of each term's kink, which a whole sum would hide. So
        # the audit adds little, and is left out where it could not be finished.
        far &= far.sum() <= AUDITS
    return far & only(first(jnp.where(far, cuts.heights, -jnp.inf)), far)
