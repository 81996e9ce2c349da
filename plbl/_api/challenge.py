"""The search for a value that contradicts a certificate."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._api import inputs
from plbl._api.certify import admit
from plbl._api.task import Task, perform
from plbl._core.bundle import Cut
from plbl._core.feasible import Domain
from plbl._core.feasible.parameters import Constraint
from plbl._core.status import Status
from plbl._jax.lanes import Schedule
from plbl._jax.pinning import pinned
from plbl._loop.driver import Options, go_on
from plbl._loop.turn import open_run
from plbl._methods.adaptive import AdaptiveLevel
from plbl._oracle import Objective
from plbl._oracle.relating import with_relations

# The search may try this many points per slot of its buffer, which is enough for most solves.
TRIALS_PER_CUT = 40
# A value contradicts a claim once it is lower by this many default tolerances more. That is what a
# success promises, and the certificate of a nonconvex function bounds only its cuts.
TOLERANCES = 10


def finds_lower(
    objective: Objective,
    domain: Domain,
    options: Options,
    centre: Cut,
    radius: Array,
    fall: Array,
    wanted: Array,
) -> Array:
    """Whether the default method, kept within `radius` of `centre`, gets more than `fall` lower.

    `options` has the default tolerances. Unless the search is `wanted`, it makes no calls.
    """
    method = AdaptiveLevel()
    margin = TOLERANCES * (options.atol + options.rtol * jnp.abs(centre.value))
    target = centre.value - fall - margin
    options = replace(options, atol=options.atol + fall, default_atol=jnp.array(False))
    setting, run = open_run(method, domain, centre.point, None, options.within)

    def within_radius(point: Array) -> tuple[Array, Array, None]:
        """The driver backs away from a NaN, as from the edge of an objective's domain."""
        value, gradient = lax.cond(
            jnp.linalg.norm(point - centre.point) <= radius,
            lambda: objective(point)[:2],
            lambda: (jnp.full_like(fall, jnp.nan), jnp.zeros_like(point)),
        )
        return value, gradient, None

    trials = jnp.where(wanted, TRIALS_PER_CUT * method._buffer_size(centre.point.size), 0)
    given = Schedule(in_turn=True, lanes=None), objective, method, setting, run
    best = go_on(*given, trials.astype(jnp.int32), target=target, answer=within_radius).best
    sizes = jnp.abs(best.gradient) @ jnp.abs(best.point)
    sizes += jnp.abs(centre.gradient) @ jnp.abs(centre.point)
    return best.value + TOLERANCES * jnp.finfo(fall.dtype).eps * jnp.nan_to_num(sizes) <= target


def bears_out(
    objective: Objective,
    constraint: Constraint | None,
    options: Options,
    point: Array,
    radius: Array,
    fall: Array,
    stated: Array,
) -> Array:
    """Whether a solve from `point`, kept within `radius`, converges no more than `fall` lower."""

    def beyond(x: Any, point: Array, radius: Array) -> Array:
        return jnp.square((objective.ravel(x) - point) / radius).sum() - 1

    objective, constraint, point = lax.stop_gradient((objective, constraint, point))
    value, feasible = _at(objective, constraint, options.ctol, point)
    wanted, ball = stated & feasible, (point, jnp.where(stated, radius, 1))
    within, _ = with_relations(
        (objective, point), "inequalities", beyond, objective.unravel(point), ball
    )
    budget = jnp.where(wanted, options.max_evals, 1)
    options = inputs.suited(replace(options, max_evals=budget), within, options.ctol)
    sol = perform(Task(within, constraint, AdaptiveLevel(), point, options, None))
    margin = jnp.where(sol.info.nonconvex, TOLERANCES, 2).astype(value.dtype)
    least = value - fall - margin * (options.atol + options.rtol * jnp.abs(value))
    return wanted & (sol.status == Status.CONVERGED.value) & (sol.fun >= least)


@jax.jit
@pinned
def _at(
    objective: Objective, constraint: Constraint | None, ctol: Array | None, point: Array
) -> tuple[Array, Array]:
    """The value, and whether the point is feasible."""
    nearest, inside = admit(inputs.domain_of(constraint, objective.layout, point), point)
    cut = Cut(nearest, *objective.answer(nearest))
    return cut.value, inside if ctol is None else inside & (cut.violation <= ctol)
