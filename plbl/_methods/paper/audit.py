"""The search that ends a run: Algorithm 5.1 at the depth of the tolerance, with no largest radius.

A bound over a fixed radius has units, and misses a minimiser far along a gentle slope. An empty
level set has none: for a convex `f` it proves that no value anywhere is below the level. So the
audit goes on until the set is empty, it finds a lower value, or its radius stops growing.

The paper would call the oracle at each projection. As those move away, their cuts pass too far
below the centre to close the set. So the audit calls it on the way there, within its `reach`.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._certificate.aggregate import GENTLEST, aggregate, pruned
from plbl._certificate.proof import errors_at
from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.feasible.shapes import farthest
from plbl._core.stack import row_norms
from plbl._jax.pytrees import pytree
from plbl._methods.paper.scales import Scales
from plbl._methods.paper.window import Window

# The reach is that at which a cut passes below the centre by this share of the depth.
ERROR_SHARE = 1 / 3
# One cut changes the reach by at most this factor.
MOST_REACH_CHANGE = 10.0
# An audit gives up after this many calls, and one for each cut, that have not doubled its radius.
PATIENCE = 20
# A buffer too small to surround a point must cancel all but this power of the machine epsilon of
# the gentlest slope: about as many digits as the default tolerances ask for.
FEW_CUTS_EXPONENT = 0.4


@pytree
class Audit:
    reach: Array
    units: Array  # it projects `x / units`
    share: Array  # of the way to the last projection that the trial lies
    record: Array  # the radius when it last doubled
    idle: Array  # the calls since then
    gap: Array  # what `proved_gap` made of the last projection

    @classmethod
    def begin(cls, reach: Array, point: Array) -> "Audit":
        zero = jnp.zeros_like(reach)
        return cls(reach, jnp.ones_like(point), zero, zero, jnp.int32(0), zero + jnp.inf)

    def after_step(
        self, domain: Domain, window: Window, centre: Cut, scales: Scales, move: Array
    ) -> "Audit":
        """Take in the `move` to a projection, which is zero where the set was found empty."""
        radius = jnp.linalg.norm(move)
        doubled = radius > 2 * self.record
        # The QP takes gentle slopes for the rounding of steep ones. Evened out, they will count.
        slopes = window.multipliers @ jnp.abs(_normals(domain, window))
        ratios = slopes.max() / slopes
        evened = jnp.where(ratios < farthest(slopes), ratios, 1)
        return Audit(
            reach=self.reach,
            units=jnp.where(window.empty & domain.explicit, evened, self.units),
            share=jnp.where(radius > 0, jnp.minimum(self.reach / radius, 1), 0),
            record=jnp.where(doubled, radius, self.record),
            idle=jnp.where(doubled, 0, self.idle),
            gap=proved_gap(domain, window, centre, scales),
        )

    def after_cut(self, centre: Cut, cut: Cut, depth: Array) -> "Audit":
        """Errors grow as the square of the distance, where `f` is smooth."""
        move, fall = cut.point - centre.point, centre.value - cut.value
        factor = jnp.sqrt(ERROR_SHARE * depth / jnp.abs(fall + cut.gradient @ move))
        # Where `f` has kept falling at the pace that would reach the level, it must be followed.
        least = jnp.where(2 * fall > self.share * depth, 2, 1 / MOST_REACH_CHANGE)
        reach = jnp.clip(factor, least, MOST_REACH_CHANGE) * jnp.linalg.norm(move)
        reach = jnp.where(self.share > 0, jnp.where(reach > 0, reach, 2 * self.reach), self.reach)
        return replace(self, reach=reach, idle=self.idle + 1)

    def tired(self, cuts: int) -> Array:
        return self.idle >= PATIENCE + cuts


def _normals(domain: Domain, window: Window) -> Array:
    return jnp.concatenate([window.bundle.cuts.gradient, domain.normals])


def proved_gap(domain: Domain, window: Window, at: Cut, scales: Scales) -> Array:
    """The bound on `f(at) - f*` that the last projection proves of a convex `f`, or infinity.

    Its weights must cancel the gradients to rounding, entry by entry, or else the set be bounded.
    With too few cuts, or a projection that is inexact from afar, they cannot. A bound over the
    run's own extent has to do then, once nearly all of the gentlest slope has cancelled.
    """
    bundle, shape = window.bundle, None if domain.explicit else domain.shape
    gradients, endless = bundle.cuts.gradient, jnp.full_like(at.value, jnp.inf)
    lengths = row_norms(_normals(domain, window) * window.units[None])
    multipliers = pruned(window.multipliers, lengths)
    errors = errors_at(bundle, at, multipliers)
    bound = aggregate(domain, at.point, gradients, errors, multipliers, endless)

    limited = bundle.size < at.point.size + 2 or (shape is not None and not shape.built_in)
    share = float(jnp.finfo(endless.dtype).eps) ** FEW_CUTS_EXPONENT if limited else GENTLEST
    radius = jnp.where(bound.slope <= share * scales.gentlest, scales.extent(at.point), endless)
    return bound.gap(radius if shape is None else jnp.minimum(radius, shape.diameter()))
