"""The paper's bundle: the last `m` cuts, and the projection onto one of their level sets."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._core import feasible, qp
from plbl._core.bundle import Bundle, Cut
from plbl._core.feasible import Domain, Step
from plbl._jax.pytrees import assign, only, pytree, select


@pytree
class Window:
    """Cuts of the objective, stamped in order of arrival, and the last projection's outcome."""

    bundle: Bundle
    warm: qp.Warm
    units: Array  # of the normals in `warm`
    multipliers: Array
    empty: Array  # the last level set was empty, and `multipliers` prove it
    clock: Array  # the newest stamp
    opened: Array  # the stamp of the cut that the current subroutine started from

    @classmethod
    def blank(cls, domain: Domain, size: int, like: Cut) -> "Window":
        multipliers = jnp.zeros(size + domain.rows, like.value.dtype)
        warm, zero = feasible.cold(domain, size), jnp.int32(0)
        units = jnp.ones_like(like.point)
        return cls(Bundle.empty(size, like), warm, units, multipliers, jnp.array(False), zero, zero)

    @property
    def active(self) -> Array:
        return self.multipliers[: self.bundle.size] > 0

    def add(self, cut: Cut, *, keep_active: Array) -> "Window":
        """Store `cut` in place of the oldest one, or with `keep_active` the oldest inactive one."""
        ages = self.bundle.stamps + jnp.where(keep_active & self.active, self.clock + 1, 0)
        return self._put(jnp.argmin(ages), cut)

    def open(self, domain: Domain, cut: Cut, *, changed: Array, clear: Array) -> "Window":
        """Start a subroutine at `cut`, which becomes the newest.

        `changed` says that it minimises another function, and `clear` that it forgets the rest.
        """
        stamps = jnp.where(clear, -1, self.bundle.stamps)
        warm = replace(self.warm, stale=self.warm.stale | changed)
        warm = select(clear, feasible.cold(domain, self.bundle.size), warm)
        same = (self.bundle.cuts.point == cut.point[None, :]).all(axis=1) & (stamps >= 0)
        window = replace(self, bundle=replace(self.bundle, stamps=stamps), warm=warm)
        window = window._put(jnp.argmin(jnp.where(same, -2, stamps)), cut)
        return replace(window, opened=window.clock)

    def project(
        self, domain: Domain, model: Bundle, point: Array, level: Array, units: Any = 1
    ) -> tuple["Window", Step]:
        """Project `point` onto where every cut of `model`, which has these slots, is <= `level`.

        Distances are those of `x / units`, which must be one unless rows describe the domain.
        """
        newest = jnp.argmax(model.stamps).astype(jnp.int32)
        room = headroom(model, point, level)
        units = units * jnp.ones_like(point)
        scaled = replace(domain, normals=domain.normals * units[None])
        gradients = model.cuts.gradient * units[None]
        warm = replace(self.warm, stale=self.warm.stale | (units != self.units).any())
        step = feasible.onto_level(scaled, point / units, gradients, room, warm, newest)
        step = replace(step, move=units * step.move)
        # Where no cut is active, the newest still proves something.
        idle = ~(step.multipliers[: model.size] > 0).any()
        multipliers = jnp.where(idle & only(newest, step.multipliers), 1, step.multipliers)
        window = replace(self, warm=step.warm, multipliers=multipliers, empty=~step.feasible)
        return replace(window, units=units), step

    def _put(self, slot: Array, cut: Cut) -> "Window":
        slot = slot.astype(jnp.int32)
        return replace(
            self,
            bundle=self.bundle.put(slot, cut, self.clock + 1),
            warm=qp.release(self.warm, slot),
            multipliers=assign(self.multipliers, slot, 0),
            empty=jnp.array(False),
            clock=self.clock + 1,
        )


def headroom(model: Bundle, point: Array, level: Array) -> Array:
    """How far each cut is below `level` at `point`. Rounding never removes a minimiser by it."""
    view = model.seen_from(point, level)
    return view.errors + view.rounding
