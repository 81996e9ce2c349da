"""The QP of a step, kept from call to call: its normals in the metric, and their factors.

Its constraints are the cuts, then the domain's rows, then the faces found of its shape. A change
of the metric has rank one, so the normals and the factors follow it at the cost of one pivot.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core import qp
from plbl._core.qp import factors as qr
from plbl._core.stack import Stack
from plbl._jax.pytrees import assign, fold, pytree


@pytree
class Window:
    """Which cuts of a sum the QP holds."""

    index: Array  # the cut in each of its slots, or -1
    settled: Array  # the cuts outside that have all the weight of their term

    @property
    def size(self) -> int:
        return self.index.size

    def gather(self, per_cut: Array, empty: float | bool) -> Array:
        return jnp.where(self.index >= 0, per_cut[self.index], jnp.asarray(empty, per_cut.dtype))

    def expand(self, per_constraint: Array) -> Array:
        """With an entry for every cut in place of those for the slots."""
        cuts = jnp.zeros(self.settled.size, per_constraint.dtype)
        index = jnp.where(self.index < 0, cuts.size, self.index)
        cuts = cuts.at[index].set(per_constraint[: self.size], mode="drop")
        return jnp.concatenate([cuts, per_constraint[self.size :]])


@pytree
class Master:
    normals: Stack
    lengths: Array
    outdated: Array  # which normals have to be computed before they are used
    warm: qp.Warm
    solves: Array
    work: Array  # pivots times members, of late
    window: Window | None  # None where it holds every cut

    @classmethod
    def blank(cls, constraints: int, like: Array, window: Window | None) -> "Master":
        warm = qp.cold(constraints, like.size, like.dtype)
        normals = Stack.zeros(constraints, like.size, like.dtype)
        return cls(
            normals=normals,
            lengths=warm.multipliers,
            outdated=~warm.factors.member,
            warm=warm,
            solves=jnp.int32(0),
            work=jnp.zeros((), like.dtype),
            window=window,
        )

    @property
    def members(self) -> Array:
        """Which cuts of a sum are in the working set, or settled."""
        assert self.window is not None
        settled = self.window.settled
        return settled | self.window.expand(self.warm.factors.member)[: settled.size]

    def held(self, per_cut: Array) -> Array:
        """The entries of the cuts that it holds, by their slots here."""
        return per_cut if self.window is None else self.window.gather(per_cut, False)

    def expand(self, per_constraint: Array) -> Array:
        return per_constraint if self.window is None else self.window.expand(per_constraint)

    def forget(self, cuts: Array) -> "Master":
        """Let go of these `cuts` of a sum, whose places in the pool others have taken."""
        assert self.window is not None
        index = jnp.where(self.held(cuts), -1, self.window.index)
        return replace(self, window=Window(index, self.window.settled & ~cuts))

    def outdate(self, slots: Array) -> "Master":
        return replace(self, outdated=self.outdated | slots)

    def staled(self, wanted: Array | bool) -> "Master":
        """With all of its normals and factors to be built again, if that is `wanted`."""
        return replace(self, warm=replace(self.warm, stale=self.warm.stale | wanted))

    def refresh(self, live: Array, normal_of: Callable[[Array], Array]) -> "Master":
        """Bring the `live` normals up to date, and all of them if rounding has worn the factors."""
        outdated = self.outdated | self.warm.stale
        stale = self.warm.stale | (outdated & self.warm.factors.member).any()

        def compute(slot: Array, carry: tuple[Stack, Array]) -> tuple[Stack, Array]:
            normal = normal_of(slot)
            return carry[0].put(slot, normal), assign(carry[1], slot, jnp.linalg.norm(normal))

        trips = qp.usual_pivots(self.normals.length)
        normals, lengths = fold(outdated & live, compute, (self.normals, self.lengths), trips=trips)
        warm = replace(self.warm, stale=stale)
        return replace(self, normals=normals, lengths=lengths, outdated=outdated & ~live, warm=warm)

    def problem(self, offsets: Array, cuts: int, step_size: Array) -> qp.Problem:
        return qp.Problem(self.normals, self.lengths, offsets, cuts, step_size)

    def solve(self, problem: qp.Problem, entering: Array | int = -1) -> tuple["Master", qp.Result]:
        result = qp.solve(problem, self.warm, entering)
        work = result.pivots * result.warm.factors.member.sum(dtype=jnp.int32)
        work = self.work + work.astype(self.work.dtype)
        return replace(self, warm=result.warm, solves=self.solves + 1, work=work), result

    def transform(self, live: Array, probe: Array, change: Array, scale: Array) -> "Master":
        """Turn each `live` normal `a` into `scale * (a + (a @ probe) * change)`."""
        along = self.warm.factors.coordinates(probe)
        return self._change(live, self.normals.dot(probe, live), along, change, scale)

    def add(self, live: Array, weights: Array, change: Array) -> "Master":
        """Add its weight times `change` to each `live` normal."""
        return self._change(live, weights, self.warm.factors.meeting(weights), change, 1)

    def _change(
        self, live: Array, weights: Array, along: Array, change: Array, scale: Array | float
    ) -> "Master":
        normals = self.normals.update(weights, change, live, scale)
        warm = replace(self.warm, factors=qr.transform(self.warm.factors, along, change, scale))
        return replace(self.outdate(~live), normals=normals, lengths=normals.norms(live), warm=warm)

    def vacate(self, slot: Array, cuts: int) -> "Master":
        """Make `slot` ready for another constraint."""
        warm = qp.release(self.warm, slot, cuts)
        return replace(self, warm=warm, outdated=assign(self.outdated, slot, True))
