"""Projections within a domain: onto a level set of some cuts, and onto the domain itself."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._core import qp
from plbl._core.feasible import newton, shapes
from plbl._core.feasible.domain import Domain
from plbl._jax.pytrees import pytree


@pytree
class Step:
    move: Array  # from the centre; it ends in the domain up to its own rounding
    multipliers: Array  # of the cuts, then of the domain's rows; Farkas's proof where not feasible
    feasible: Array  # false where the level set is proved empty
    solved: Array  # false where neither the step nor that proof was reached
    warm: qp.Warm


def cold(domain: Domain, cuts: int) -> qp.Warm:
    """An empty working set for `onto_level`."""
    return qp.cold(cuts + domain.rows, domain.normals.shape[1], domain.normals.dtype)


def onto_level(
    domain: Domain,
    centre: Array,
    gradients: Array,
    offsets: Array,
    warm: qp.Warm,
    entering: Array | int = -1,
) -> Step:
    """The shortest move from `centre` into the domain with `gradients @ move <= offsets`.

    An infinite offset marks an empty slot. A slot whose gradient has changed must have left
    `warm`, by `qp.release`, or `warm` must be marked stale. `entering` is the newest cut.
    """
    slack = domain.slack(centre)
    if not (domain.explicit or domain.has_own_rows):  # the shape's projection keeps to these
        slack = jnp.full_like(slack, jnp.inf)
    normals = jnp.concatenate([gradients, domain.normals])
    result = _solve(domain, centre, normals, jnp.concatenate([offsets, slack]), warm, entering)
    move = jnp.where(result.feasible & jnp.isfinite(result.point).all(), result.point, 0)
    if domain.explicit or domain.has_own_rows:
        move *= domain.share_inside(centre, move)
    return Step(move, result.multipliers, result.feasible, result.solved, result.warm)


def nearest(domain: Domain, point: Array, units: Array | None = None) -> tuple[Array, Array]:
    """The projection of `point` onto the domain, and whether there is one.

    Where the domain has rows of its own, distances may be measured in other `units`.
    """
    preferred = 1 if units is None else units

    def onto_rows(attempt: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        source, _ = carry
        scales = jnp.where(attempt > 0, domain.balanced_units, preferred)
        box, slack = domain.shape, domain.slack(source)
        if isinstance(box, shapes.Box):
            box = shapes.Box(box.lower / scales, box.upper / scales)
        elif box is not None:  # in other units its projection is not known
            scales = jnp.ones_like(scales)
        normals, scaled = domain.normals * scales[None, :], replace(domain, shape=box)
        result = _solve(scaled, source / scales, normals, slack, cold(domain, 0), -1)
        found = result.feasible & result.solved
        return jnp.where(found, source + scales * result.point, source), found

    found = jnp.array(True)
    if domain.has_own_rows:
        # Where the variables' units are unlike, rounding spoils the Euclidean projection and can
        # make the set look empty. The later passes, in balanced units, put that right.
        point, found = lax.fori_loop(0, 3, onto_rows, (point, found))
    return domain.tidy(point), found & ~domain.malformed


def inside(domain: Domain, point: Array, origin: Array, units: Array) -> Array:
    """The point of the domain nearest to `point`, or `origin` if rounding lets none be found."""
    projected, found = nearest(domain, point, units)
    if domain.has_own_rows:
        found &= ~domain.excludes(projected, origin, units)
    return jnp.where(found, projected, origin)


def _solve(
    domain: Domain,
    centre: Array,
    normals: Array,
    offsets: Array,
    warm: qp.Warm,
    entering: Array | int,
) -> qp.Result:
    if domain.explicit or domain.shape is None:
        return qp.solve(qp.Problem.projection(normals, offsets), warm, entering)
    return newton.solve(domain.shape, centre, normals, offsets, warm, entering)
