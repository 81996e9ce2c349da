"""The solve with its derivative, and which of its outputs gets what."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from plbl._implicit import conditions, masking, study, weighing
from plbl._implicit.hessian import ReducedHessian
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Finding
from plbl._jax.pinning import pinned
from plbl._jax.pytrees import is_float
from plbl._jax.settings import full_precision, within_solver
from plbl._jax.tracers import as_array, primals_of, untransformed
from plbl._loop.driver import Options, Outcome
from plbl._methods.base import Method


def attach(
    problem: Problem, method: Method, options: Options, outcome: Outcome, *, in_steps: bool
) -> Outcome:
    """A finished solve, differentiable in the objective's parameters and the domain's.

    The work can be done `in_steps` if all the values are at hand.
    """
    # The state only says where a later solve starts, which has no effect on its minimiser.
    return replace(_attach(in_steps, problem, method, options, outcome), state=outcome.state)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    _: bool, problem: Problem, method: Method, options: Options, outcome: Outcome
) -> Outcome:
    return replace(outcome, state=None)  # type: ignore[arg-type]


@within_solver()
@full_precision()
def _attach_jvp(in_steps: bool, primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    primals, tangents = jax.tree.map(as_array, (primals, tangents))
    problem, method, options, outcome = primals
    if not any(map(masking.moves, jax.tree.leaves(tangents[0]))):
        result = _attach(in_steps, *primals)
        return result, zero_from_primal(result, symbolic_zeros=True)
    if not problem.objective.differentiable:
        raise TypeError(
            "The solution cannot be differentiated, because fun or a constraint runs on the host "
            "(plbl.from_numpy or a callback), where JAX cannot follow it. Write it with jax.numpy, "
            "or put jax.lax.stop_gradient on the solve's arguments, closed-over values and set."
        )
    moving, weights = tuple(map(masking.moves, tangents[0].objective.params)), None
    fixed, known = (
        primals_of((problem, outcome)) if in_steps else (lax.stop_gradient(problem), outcome)
    )
    with untransformed() if in_steps else nullcontext():
        if options.relations is not None:
            weights, options, known = weighing.unconstrained(fixed, options, known)
            fixed, moving = weighing.penalised(fixed, weights), (*moving, False)
        examine = study.in_steps if in_steps else study.as_one_program
        found, shape = examine(fixed, method, options, known, moving)
    outputs, ended = _outputs_apart if in_steps else _outputs, replace(outcome, state=None)
    return conditions.push_forward(
        lambda moved: outputs(weighing.penalised(moved, weights), found, shape, ended),
        problem,
        tangents[0],
    )


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _outputs(
    problem: Problem, found: Finding, shape: ReducedHessian | None, outcome: Outcome
) -> Outcome:
    """The numbers of `outcome`, as functions of `problem`."""
    problem = problem.with_rows(found.centre)
    answer, origin = outcome.report.answer, masking.source(problem)
    shift, weights = conditions.root(problem, found, shape)
    point = _moving_as(answer.point, shift)
    value = conditions.least_value(problem, found, (shift, weights), answer.value)
    aux = answer.aux
    if jax.tree.leaves(aux):
        trusted = found.stationary
        objective, centre = masking.gate(trusted, (problem.objective, found.centre + shift))
        aux = jax.tree.map(_moving_as, aux, masking.gate(trusted, objective.value(centre)[1]))
        aux = masking.spoil(~trusted, origin, aux)

    # Whatever else is a float tells of the path that the solve took, which has no derivative.
    rest = masking.spoil(True, origin, outcome)
    answer = replace(rest.report.answer, point=point, value=value, aux=aux)
    certificate = replace(
        rest.report.certificate, x=_moving_as(outcome.report.certificate.x, shift)
    )
    return replace(rest, report=replace(rest.report, answer=answer, certificate=certificate))


_outputs_apart = jax.jit(pinned(_outputs))


def _moving_as(known: Array, model: Array) -> Array:
    return _borrow(known, model) if is_float(known) else known


@jax.custom_jvp
def _borrow(known: Array, model: Array) -> Array:
    """`known` to the bit, with the derivatives of `model`."""
    return known


@_borrow.defjvp
def _borrow_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _borrow(*primals), jnp.asarray(tangents[1], primals[0].dtype)
