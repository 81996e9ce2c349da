"""Attacks on a proof, for a function that is not known to be convex.

The survey sends pairs of opposite rays from the centre, far enough for concavity to show: one side
of a curved kink is concave, and steps may never have met it twice. The audit withholds the proof's
far cuts in turn, since the piece that one came from need not reach the centre.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._jax.pytrees import first, only
from plbl._methods.adaptive import constants as c
from plbl._methods.adaptive import sizes
from plbl._methods.adaptive.state import AdaptiveState, Search
from plbl._methods.adaptive.step import Model, offset


def ray(state: AdaptiveState, model: Model, tolerance: Array) -> Array:
    """A generic move, the opposite of the last if that began a pair, or else half a chord."""
    search, units, bundle = state.search, state.metric.units, state.bundle
    lengths = units * search.stretches * first_length(state, tolerance)
    seed = state.calls - search.probes + (search.rays & ~1)
    chord = units * flattest(state, model)
    flat = c.MARGIN * jnp.minimum(search.stretches.min(), 1) * chord
    along = _generic(units.size, seed, tolerance)
    # A push across the kinks keeps a ray within one piece, even if it runs along them.
    kinked = (state.weights > 0) & ((state.weights < 1) | (state.levels is None))
    signs = jnp.where(kinked, _generic(bundle.size, seed + 1, tolerance), 0)
    across = lengths * bundle.gradients.combine(signs)
    push = c.MARGIN * c.RAY * tolerance / jnp.linalg.norm(lengths * state.proposal.mass)
    most = jnp.fmax(units.size**0.5, jnp.linalg.norm(flat / lengths))
    push = jnp.minimum(push, most) / jnp.linalg.norm(across)
    across = jnp.where(push < jnp.inf, push * across, 0)
    move = lengths * (jnp.where(along @ across < 0, -along, along) + across) + flat
    halving = state.on_ray & (search.rays == 2) & ~state.curvature.nonconvex
    return jnp.where(halving, chord / 2, jnp.where(search.rays & 1 == 1, -move, move))


def first_length(state: AdaptiveState, tolerance: Array) -> Array:
    """How far a typical variable moves on a ray, before any ray has been tried."""
    share = jnp.sqrt(c.MARGIN * tolerance / sizes.height(state))
    return jnp.fmin(share, c.KICK) * sizes.length(state)


def flattest(state: AdaptiveState, model: Model) -> Array:
    """The offset of the proof's farthest near cut, which is where the function is flattest."""
    near = (state.weights > 0) & ~model.remote
    slot = first(jnp.where(near, model.view.squared_distances, -1))
    return jnp.where(near.any(), offset(state, slot), 0)


def _generic(size: int, seed: Array, like: Array) -> Array:
    """Entries between 1/2 and 3/2 in size, with no pattern."""
    draws = jnp.sin((jnp.arange(size, dtype=jnp.int32) + (seed & 255)).astype(like.dtype) ** 2)
    return draws + jnp.where(draws < 0, -0.5, 0.5)


def survey(state: AdaptiveState, cut: Cut, tolerance: Array) -> AdaptiveState:
    """Learn from the `cut` at the end of a ray how the function bent on the way."""
    centre, search, nonconvex = state.centre, state.search, state.curvature.nonconvex
    move, rise = cut.point - centre.point, cut.value - centre.value
    sag = cut.gradient @ move - rise
    # The ray's piece may lie below the centre's by a few times the error of the proof.
    clear = jnp.abs(sag) * c.ALLOWANCE > state.tolerance
    curvature = jnp.where(clear, 2 * sag / jnp.sum((move / state.metric.units) ** 2), 0)
    sharpness = jnp.where(nonconvex, -curvature * sizes.length(state) ** 2 / sizes.height(state), 0)
    retry, factors = _better_ray(state, cut, sag, clear, tolerance)
    bending = jnp.where(clear & ~retry & (rise > 0), jnp.clip(sag / rise, -1, 1), 0)
    return replace(
        state,
        kicks=replace(state.kicks, sharpness=jnp.fmax(state.kicks.sharpness, sharpness)),
        search=replace(
            search,
            rays=search.rays + (~retry).astype(jnp.int32),
            convexest=jnp.maximum(search.convexest, bending),
            concavest=jnp.maximum(search.concavest, -bending),
            curvature=jnp.maximum(search.curvature, jnp.abs(curvature)),
            stretches=jnp.where(retry, factors, 1) * search.stretches,
            retries=search.retries + retry.astype(jnp.int32),
        ),
    )


def _better_ray(
    state: AdaptiveState, cut: Cut, sag: Array, clear: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Whether to send the ray to `cut` again, and the factor for each variable's part of it."""
    search, nonconvex, aim = state.search, state.curvature.nonconvex, c.RAY * tolerance
    move, rise = cut.point - state.centre.point, cut.value - state.centre.value
    # A ray that is too long may pass over the concavity, and one that is too short cannot show it.
    long = sag > jnp.maximum(c.MOST_CHANGE * aim, rise / c.MOST_CHANGE)
    # A linear piece excuses that, unless it is a plateau, beyond which anything may lie.
    polyhedral = ~nonconvex & state.curvature.flat.any() & cut.gradient.any()
    short = (jnp.abs(sag) < tolerance) & ~polyhedral
    factor = jnp.where(clear, jnp.minimum(jnp.sqrt(aim / jnp.abs(sag)), c.RAY), c.RAY)
    factor = jnp.where(long | short, factor, 1)
    # A variable whose unit is far too long can account for all the sag, and the rest are spared.
    sags = new_slopes(state, cut) * jnp.abs(move)
    spared = jnp.where(sags > 0, factor * jnp.sqrt(sags.max() / sags), factor)
    spared = jnp.fmin(jnp.fmax(spared, 1 / c.DISPARITY), 1)  # the sag may have been exponential
    factor = jnp.where(long & nonconvex, spared, factor)
    # One whose unit is far too short takes no part, and that is where a saddle may be.
    parts = jnp.abs(cut.gradient * move) * move.size * factor**2
    meant = state.metric.units * search.stretches * first_length(state, tolerance)
    free = c.RAY * jnp.abs(move) > meant  # no bound has stopped it
    weak = nonconvex & free & (parts > 0) & (parts < tolerance)
    factors = factor * jnp.where(weak, jnp.minimum(jnp.sqrt(aim / parts), c.DISPARITY), 1)
    # A bound may have stopped that variable on the first ray.
    retry = ((search.rays == 0) & (long | short | weak.any())) | (long & nonconvex)
    retry &= search.retries < jnp.where(nonconvex | short, c.RETRIES, c.RETRIES // 2)
    return retry, factors


def new_slopes(state: AdaptiveState, cut: Cut) -> Array:
    """How far curvature has changed each slope. The proof's own have both signs, at a kink."""
    return jnp.abs(jnp.abs(cut.gradient) - state.proposal.mass)


def surveyed(state: AdaptiveState, model: Model) -> Array:
    """One pair of rays looks for concavity, and a second helps to decide on a kick.

    Both rays of a pair can end on the convex side of a curved kink, where a set bends them. The
    middle of a chord of that kink cannot, so it is tried if such curvature would show there.
    """
    bulge = state.search.curvature * jnp.sum(flattest(state, model) ** 2) / 8
    halved = jnp.where(bulge > c.ALLOWANCE * state.tolerance, 3, 2)
    pairs = jnp.where(state.kicks.call == 0, 4, 2)
    return state.search.rays >= jnp.where(state.curvature.nonconvex, pairs, halved)


def suspect(state: AdaptiveState, model: Model) -> Array:
    """The mask of the cut that the audit is to withhold next, which is empty once it is over."""
    bundle = state.bundle
    far = (state.weights > 0) & model.remote & ~bundle.merged & (state.search.audits < c.AUDITS)
    far &= ~state.search.withheld
    if state.levels is not None:
        # A pair of rays meets both sides of each term's kink, which a whole sum would hide. So
        # the audit adds little, and is left out where it could not be finished.
        far &= far.sum() <= c.AUDITS
    return far & only(first(jnp.where(far, bundle.heights, -jnp.inf)), far)


def withhold(search: Search, suspect: Array, proved: Array) -> Search:
    """Do without one more cut. An audit that found no descent and no proof gives them all back."""
    return replace(
        search,
        withheld=proved & (search.withheld | suspect),
        audits=jnp.where(proved, search.audits, jnp.asarray(c.AUDITS, jnp.int32)),
    )
