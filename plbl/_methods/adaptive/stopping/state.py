"""What the stop carries from one oracle call to the next."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import Aggregate
from plbl._jax.pytrees import pytree, select
from plbl._methods.adaptive.common.messages import Verdict
from plbl._methods.adaptive.common.phase import Phase
from plbl._methods.adaptive.stopping.edges import Walk
from plbl._methods.adaptive.stopping.kicks import Kicks
from plbl._methods.adaptive.stopping.progress import Progress
from plbl._methods.adaptive.stopping.rays import Rays
from plbl._methods.adaptive.stopping.transitions import Events, transition
from plbl._methods.adaptive.stopping.valley import Valley, Watch


@pytree
class Search:
    """The search for a proof, and the tests of it. It starts afresh after each descent."""

    value: Array  # the centre's, when it began
    probes: Array  # its calls
    audits: Array  # those of them that were for the audit
    withheld: Array  # the cuts that the audit does without
    rays: Rays
    walk: Walk

    @classmethod
    def begin(cls, value: Array, slots: int, point: Array) -> "Search":
        count, withheld = jnp.int32(0), jnp.zeros(slots, bool)
        return cls(
            value=value,
            probes=count,
            audits=count,
            withheld=withheld,
            rays=Rays.none(point),
            walk=Walk.none(point),
        )


@pytree
class Stop:
    """Both rules have this state, so that either can go on from a solve by the other."""

    phase: Array
    tolerance: Array  # the linearisation error that a proof is sought to
    convex: Array  # it is proved, or the caller vouches for it
    dear: Array  # the caller computes the cuts, as for a dual
    verdict: Verdict
    search: Search
    progress: Progress
    kicks: Kicks
    valley: Valley
    watch: Watch

    @classmethod
    def blank(cls, point: Array, slots: int, convex: Array, dear: Array) -> "Stop":
        zero = jnp.zeros((), point.dtype)
        endless = zero + jnp.inf
        return cls(
            phase=jnp.int32(Phase.DESCEND.value),
            tolerance=endless,
            convex=convex,
            dear=dear,
            verdict=Verdict(
                bound=Aggregate(endless, endless),
                gap=endless,
                proof=zero > 0,
                firmness=zero,
                vertex=zero > 0,
            ),
            search=Search.begin(zero, slots, point),
            progress=Progress.none(zero),
            kicks=Kicks.none(zero, point),
            valley=Valley.unknown(point),
            watch=Watch.idle(zero),
        )

    @property
    def done(self) -> Array:
        return self.phase == Phase.DONE.value

    @property
    def exhausted(self) -> Array:
        """Whether a new metric and then new cuts have both failed, or two returns have."""
        return jnp.maximum(self.progress.restarts, self.kicks.returns) >= 2

    def after(self, events: Events) -> "Stop":
        return replace(self, phase=transition(self.phase, events))

    def without_proof(self, wanted: Array | bool = True) -> "Stop":
        verdict = replace(self.verdict, proof=self.verdict.proof & jnp.logical_not(wanted))
        return replace(self, verdict=verdict)

    def descending(self, wanted: Array) -> "Stop":
        """Back to the descent if that is `wanted`, as the function that is modelled has changed."""
        return self.after(Events(changed=wanted)).without_proof(wanted)

    def shifted(self, shift: Array) -> "Stop":
        """For a function whose value at the centre has changed by `shift`, with no step."""
        return replace(
            self,
            search=replace(self.search, value=self.search.value + shift),
            progress=replace(self.progress, value=self.progress.value + shift),
            watch=replace(self.watch, value=self.watch.value + shift),
        )

    def reopened(self, convex: Array, point: Array) -> tuple["Stop", Array]:
        """Ready to go on, perhaps to another tolerance. Also says if its search begins again."""
        anew = self.done | (convex & ~self.convex)
        fresh = replace(
            self.without_proof(),
            phase=jnp.int32(Phase.PROVE.value),
            search=Search.begin(self.search.value, self.search.withheld.size, point),
            kicks=Kicks.none(self.kicks.sharpness, point),
            progress=Progress.none(self.tolerance),
        )
        return replace(select(anew, fresh, self), convex=convex), anew
