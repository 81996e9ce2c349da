"""What the default method carries from one oracle call to the next."""

from math import isqrt

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Aggregate
from plbl._core.bundle import Bundle, Cut
from plbl._core.pool import Pool
from plbl._core.stack import Stack
from plbl._core.status import RUNNING
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import curvature, metric, window
from plbl._methods.adaptive.master import Master, Window
from plbl._methods.adaptive.phase import Phase
from plbl._methods.base import Setting


@pytree
class Proposal:
    """The step that led to the trial, and the QP that it came from."""

    move: Array  # from the centre
    scaled: Array  # the same in the metric's coordinates
    predicted: Array  # the fall in the model
    step_size: Array  # the one that gives this move, with the bends and the reach folded in
    multipliers: Array
    steepness: Array  # the typical length of the gradients that they combine, in the metric
    mass: Array  # the size of those gradients, entry by entry
    held: Array  # and that of the domain's normals, which alone weigh a variable that `f` ignores


@pytree
class Boundary:
    """What is known of a shape that has no rows: the faces `normals @ x <= offsets`."""

    origin: Array  # where steps start: the centre before its nudge, and so exactly on its bounds
    normals: Stack
    offsets: Array
    slacks: Array  # at the origin
    stamps: Array  # the last QP in which each was of use; negative in an empty slot
    thrifty: Array  # see `pins`
    strain: Array  # a running mean of the force that the faces leave unanswered
    pressure: Array  # the force against the shape, as far as that can be told from chance
    holding: Array  # the variables that the shape holds at the trial
    contact: Array  # where it holds them
    turning: Array  # the change in its force from the origin to the trial

    @classmethod
    def blank(cls, slots: int, start: Array) -> "Boundary":
        zeros, still = jnp.zeros(slots, start.dtype), jnp.zeros_like(start)
        normals, empty = Stack.zeros(slots, start.size, start.dtype), jnp.full(slots, -1, jnp.int32)
        return cls(
            start,
            normals,
            zeros,
            zeros,
            empty,
            jnp.array(False),
            still,
            still,
            still > 0,
            start,
            still,
        )

    @property
    def size(self) -> int:
        return self.stamps.size

    @property
    def few(self) -> int:
        """So many bounds can have a face each at little cost."""
        return isqrt(self.size)

    @property
    def filled(self) -> Array:
        return self.stamps >= 0


@pytree
class Verdict:
    """What the weights of a step prove about the centre."""

    bound: Aggregate
    gap: Array  # the bound over the unit radius
    proof: Array  # its error is within the working tolerance, and it has no slope left


@pytree
class Search:
    """The search for a proof, and the attack on it. It starts afresh after each descent."""

    reach: Array  # the length of a probe, in the metric
    value: Array  # the centre's, when the search began
    step_size: Array  # likewise
    probes: Array  # the calls of the whole search
    rays: Array  # those of its survey
    audits: Array  # and of its audit
    withheld: Array  # which cuts the audit does without
    convexest: Array  # the most that a ray has bent up, for its rise
    concavest: Array  # and down
    curvature: Array  # the most that one has met, either way
    stretches: Array  # of the next ray's entries, over the first guess at them
    retries: Array  # rays that were too long or too short to count

    @classmethod
    def begin(cls, bundle: Bundle, reach: Array, value: Array, step_size: Array) -> "Search":
        count, zero = jnp.int32(0), jnp.zeros_like(reach)
        return cls(
            reach,
            value,
            step_size,
            count,
            count,
            count,
            jnp.zeros_like(bundle.merged),
            zero,
            zero,
            zero,
            jnp.ones(bundle.points.length, reach.dtype),
            count,
        )


@pytree
class Kicks:
    """How sharp the kinks of a nonconvex function are, and how solves after kicks have ended."""

    sharpness: Array  # the concavity that rays have met, over the curvature expected of a valley
    value: Array  # of the answer that the last kick left; infinite if there is none to compare
    point: Array  # that answer
    move: Array  # the kick
    distance: Array  # its length
    call: Array  # and when
    agreements: Array  # solves in a row that came back to that value
    misses: Array  # solves that did not
    retreats: Array  # those of them that ended higher

    @classmethod
    def none(cls, sharpness: Array, point: Array) -> "Kicks":
        count = jnp.int32(0)
        return cls(
            sharpness,
            jnp.full_like(sharpness, jnp.inf),
            point,
            jnp.zeros_like(point),
            sharpness,
            count,
            count,
            count,
            count,
        )


@pytree
class Valley:
    """The lowest point that a landing has reached, and the leap from it."""

    point: Array
    value: Array  # infinite before the first landing
    slope: Array  # of the floor there, in the variables' units
    leap: Array  # likewise
    promise: Array  # the fall that is thought to be left
    curvature: Array  # of the walls
    paid: Array  # some leap did what steps could not


@pytree
class Watch:
    """The period over which the pace of the descent is being measured."""

    call: Array  # when it began
    value: Array  # the centre's then
    fall: Array  # over the period before
    periods: Array  # its length, in the shortest


@pytree
class Progress:
    idle: Array  # calls since the value or the gap last fell by much
    value: Array  # the centre's then
    gap: Array  # likewise
    restarts: Array  # since the last real descent
    restart_value: Array  # the centre's at the last of them

    @classmethod
    def none(cls, like: Array) -> "Progress":
        count, endless = jnp.int32(0), jnp.full_like(like, jnp.inf)
        return cls(count, endless, endless, count, endless)


@pytree
class Sizes:
    """How large things have been. The vectors have an entry for each variable."""

    slopes: Array  # the largest at recent centres
    steepest: Array  # the largest at any recent point, scaled back from an overshoot
    travel: Array  # the longest move of the centre
    start: Array
    promise: Array  # the fall that was predicted for the last serious step
    start_value: Array  # in size
    noise: Array  # the largest change in value that no slope could explain


@pytree
class Penalty:
    """How the relations are weighed. The vectors have an entry for each."""

    ctol: Array
    weights: Array  # zero while restoring
    relief: Array  # the factors by which they are to be lowered before the next step
    anchors: Array  # the most that they had been at the last record
    roughness: Array  # how unlike the errors of two cuts have lately been, from zero to one
    corrections: Array  # how far the last trial's values were from their linearisation, or zero
    record: Array  # the violation when it last halved
    mark: Array  # the centre's value when weights could last be lowered
    raises: Array  # how many more are allowed for this step, just to get nearer to feasibility
    restoring: Array  # the objective has given way to the largest violation
    reopening: Array  # the next call starts afresh
    returns: Array  # from restoring

    @classmethod
    def blank(cls, ctol: Array, relations: int) -> "Penalty":
        ones, no, count = jnp.ones(relations, ctol.dtype), jnp.array(False), jnp.int32(0)
        zeros, endless = 0 * ones, jnp.full_like(ctol, jnp.inf)
        return cls(ctol, ones, ones, ones, zeros, zeros, endless, endless, count, no, no, count)

    @property
    def caution(self) -> Array:
        return c.CAUTION ** self.returns.astype(self.ctol.dtype)


@pytree
class AdaptiveState:
    trial: Array
    status: Array
    tolerance: Array  # the error that a proof is sought to
    phase: Array
    calls: Array
    convex: Array  # it is proved, or the caller vouches for it
    bundle: Bundle
    centre: Cut
    centre_slot: Array  # or for a sum, that of each term
    levels: Array | None  # the values of the terms there
    curvature: curvature.Curvature
    metric: metric.Metric
    master: Master
    boundary: Boundary | None  # None where rows describe the domain
    updates: Array  # of the metric, since it was last forgotten
    step_size: Array
    proposal: Proposal
    verdict: Verdict
    search: Search
    kicks: Kicks
    valley: Valley
    watch: Watch
    progress: Progress
    sizes: Sizes
    penalty: Penalty | None  # with it, the centre's value and gradient are the penalised ones

    @property
    def pool(self) -> Pool:
        assert isinstance(self.bundle, Pool)
        return self.bundle

    @property
    def value(self) -> Array:
        """The objective's own at the centre."""
        if self.penalty is None or self.levels is None:
            return self.centre.value
        return self.levels[: self.pool.parts].sum()

    @property
    def owing(self) -> Array:
        """Whether the centre violates a relation by more than an answer may."""
        if self.penalty is None:
            return jnp.array(False)
        return (self.centre.violation > self.penalty.ctol) & ~self.penalty.restoring

    @property
    def correcting(self) -> Array:
        """Whether the last step is to be tried again, with a second-order correction."""
        return jnp.array(False) if self.penalty is None else self.penalty.corrections.any()

    @property
    def engaged(self) -> Array:
        """The terms that shape the last step: the objective's, and the sides that bore on it."""
        pool = self.pool
        used = pool.has(~pool.floors & (self.proposal.multipliers[: pool.size] > 0))
        return used | (jnp.arange(pool.terms) < pool.parts)

    @property
    def foothold(self) -> Cut:
        """The centre, with the slopes that the penalised function has on any side of it."""
        chosen = self.at_centre & self.pool.spread(self.engaged)
        slopes = self.pool.gradients.combine_with_size(chosen.astype(self.trial.dtype))[1]
        slopes = jnp.maximum(slopes, jnp.abs(self.centre.gradient))
        return Cut(self.centre.point, self.value, slopes, None)

    def concavity(self, cut: Cut) -> Array:
        """That of the terms which make up `cut`."""
        concavity = self.curvature.concavity
        if (relations := cut.relations) is not None:
            holding = relations.by_side(relations.values) <= 0
            concavity = jnp.where(jnp.pad(holding, (self.pool.parts, 0)), 0, concavity)
        return concavity.sum()

    @property
    def gap(self) -> Array:
        return self.verdict.gap

    @property
    def resolution(self) -> Array:
        """A nudge that outweighs a probe's fall would keep it on one side of a curved kink."""
        probe = jnp.fmin(self.tolerance, c.MOST_CHANGE * jnp.abs(self.proposal.predicted))
        least = jnp.where(self.curvature.nonconvex & ~self.verdict.proof, probe, self.tolerance)
        if (penalty := self.penalty) is None or (relations := self.centre.relations) is None:
            return least
        weights = relations.by_side(penalty.weights, 1)
        bearing = self.engaged[self.pool.parts :] & ~penalty.restoring
        return jnp.minimum(
            least, c.NEAR * penalty.ctol * jnp.where(bearing, weights, jnp.inf).min()
        )

    def within(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def probing(self) -> Array:
        return ~self.within(Phase.DESCEND) & ~self.within(Phase.LAND)

    @property
    def jumping(self) -> Array:
        """Whether the centre is to move after this call, whatever its value."""
        return self.within(Phase.LEAP) | self.within(Phase.KICK) | self.within(Phase.RETREAT)

    @property
    def off_model(self) -> Array:
        """Whether the trial is something other than a step on the model."""
        return self.on_ray | self.jumping | self.within(Phase.RESTART)

    @property
    def on_ray(self) -> Array:
        """Whether the trial is a ray of the survey, and not a probe to regain a lost proof."""
        return self.within(Phase.SURVEY) & self.verdict.proof

    @property
    def weights(self) -> Array:
        """The cuts' shares in the last step."""
        return self.bundle.weights(self.proposal.multipliers)

    @property
    def at_centre(self) -> Array:
        """The mask of the centre's cuts."""
        return self.bundle.mask(self.centre_slot)

    @property
    def essential(self) -> Array:
        """The cuts that keep every model exact at the centre."""
        return self.at_centre if self.penalty is None else self.at_centre | self.pool.floors

    @property
    def origin(self) -> Array:
        """Where steps start."""
        return self.centre.point if self.boundary is None else self.boundary.origin

    @property
    def live(self) -> Array:
        """Which of the QP's constraints exist."""
        faces = self.bundle.filled[:0] if self.boundary is None else self.boundary.filled
        cuts = self.master.held(self.bundle.filled)
        rows = self.master.outdated.size - cuts.size - faces.size
        return jnp.concatenate([cuts, jnp.ones(rows, bool), faces])

    @property
    def short(self) -> bool:
        """Whether the buffer is too small for all the cuts that can meet at a point."""
        if self.levels is None:
            return self.bundle.size < self.trial.size + 3
        return self.bundle.size - self.pool.sides < self.trial.size + 3 * self.levels.size


def blank_state(setting: Setting, blank: Cut, cuts: int, convex: bool | None) -> AdaptiveState:
    faces = 0 if setting.domain.explicit else cuts
    inequalities, equalities = setting.relations or (0, 0)
    sides, terms, held, view = inequalities + 2 * equalities, 0, cuts, None
    bundle: Bundle
    if not (setting.terms or sides):
        bundle = Bundle.empty(cuts, blank)
    else:
        bundle = Pool.blank(cuts, setting.terms, sides, blank)
        terms = bundle.terms
        held = window.size(terms, blank.point.size, bundle.size)
        view = Window(jnp.full(held, -1, jnp.int32), jnp.zeros_like(bundle.filled))
    master = Master.blank(held + setting.domain.rows + faces, blank.point, view)
    multipliers, models = master.expand(master.warm.multipliers), (terms,) if terms else ()
    one, zero = jnp.ones_like(blank.value), jnp.zeros_like(blank.value)
    no, count = jnp.array(False), jnp.int32(0)
    still, endless = jnp.zeros_like(blank.point), jnp.full_like(one, jnp.inf)
    return AdaptiveState(
        trial=blank.point,
        status=jnp.int32(RUNNING),
        tolerance=endless,
        phase=jnp.int32(Phase.DESCEND.value),
        calls=count,
        convex=known_convex(setting, convex),
        bundle=bundle,
        centre=blank,
        centre_slot=jnp.zeros(models, jnp.int32),
        levels=jnp.zeros(terms, zero.dtype) if terms else None,
        curvature=curvature.unknown(cuts, jnp.zeros(models, zero.dtype), convex in (False,)),
        metric=metric.identity(blank.point, cuts),
        master=master,
        boundary=Boundary.blank(faces, blank.point) if faces else None,
        updates=count,
        step_size=one,
        proposal=Proposal(still, still, one, one, multipliers, one, still, still),
        verdict=Verdict(Aggregate(endless, endless), endless, no),
        search=Search.begin(bundle, one, one, one),
        kicks=Kicks.none(zero, still),
        valley=Valley(still, endless, still, still, zero, zero, no),
        watch=Watch(count, endless, endless, one),
        progress=Progress.none(zero),
        sizes=Sizes(still, still, still, still, one, zero, zero),
        penalty=None
        if setting.ctol is None
        else Penalty.blank(setting.ctol, inequalities + equalities),
    )


def known_convex(setting: Setting, assumed: bool | None) -> Array:
    return jnp.asarray(setting.convex if assumed is None else bool(assumed))
