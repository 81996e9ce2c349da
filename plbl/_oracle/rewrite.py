"""Rewriting a program, at every depth, into one whose derivatives are valid cuts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from plbl._jax import jaxprs, subprograms
from plbl._jax.jaxprs import ClosedJaxpr, JaxprEqn
from plbl._oracle import inactive, indexing, roots, selection
from plbl._oracle.arrays import copied


def rewrite(
    closed: ClosedJaxpr, *, outermost: bool = False, primals: int | None = None
) -> ClosedJaxpr:
    """The same values, with safe derivatives. The outermost program takes ``x`` first.

    In a custom JVP rule, the inputs after the first ``primals`` may be tangents.
    """

    def inline(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if jaxprs.is_solve(eqn):
            return jaxprs.bind(eqn, inputs)
        # The analyses need to see through jit, but the body of a loop cannot gain constants.
        if eqn.primitive.name == "jit" and (outermost or not eqn.params["jaxpr"].consts):
            return jaxprs.evaluate(eqn.params["jaxpr"], inputs, inline)
        if subprograms.is_relu(eqn):
            return [lax.max(inputs[0], np.zeros((), inputs[0].dtype))]
        return jaxprs.bind(eqn, inputs)

    flat = jaxprs.retrace(closed, lambda inputs: jaxprs.evaluate(closed, inputs, inline))
    flat = jaxprs.map_constants(copied, flat)
    linear = jaxprs.Graph(flat.jaxpr, jaxprs.tangents(flat, primals))
    graph = jaxprs.Graph(flat.jaxpr, flat.jaxpr.invars[:1] if outermost else flat.jaxpr.invars)

    def replaced(inputs: Sequence[Any]) -> list[Any]:
        values = jaxprs.Values()
        jaxprs.all_values(flat, inputs, partial(_replace, graph, values, linear), values)
        return [values.read(atom) for atom in flat.jaxpr.outvars]

    return inactive.guard(
        jaxprs.retrace(flat, replaced), suspect_inputs=_has_where(flat), primals=primals
    )


def _replace(
    graph: jaxprs.Graph,
    values: jaxprs.Values,
    linear: jaxprs.Graph,
    eqn: JaxprEqn,
    inputs: list[Any],
) -> Sequence[Any]:
    name = eqn.primitive.name
    if jaxprs.is_solve(eqn):
        # Its own objective has been rewritten already.
        return jaxprs.bind(eqn, inputs)
    if selection.is_extremum(eqn):
        return [selection.RULES[name](*inputs, **eqn.params)]
    if name in indexing.INDEXED and _is_differentiable(eqn.outvars[0].aval):
        return indexing.indexed(eqn, inputs, linear.moves(eqn.invars[-1]))
    if name == "select_n" and jnp.issubdtype(jnp.result_type(inputs[0]), jnp.integer):
        return [indexing.select_in_range(*inputs)]
    if name == "eq":
        return selection.equality(eqn, graph, values)
    if name in roots.ROOTS:
        return roots.root(eqn, graph, values)
    primals = 0 if any(map(linear.moves, eqn.invars)) else None
    return subprograms.bind_rewritten(eqn, inputs, partial(rewrite, primals=primals))


def _is_differentiable(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact) and aval.size > 0


def _has_where(closed: ClosedJaxpr) -> bool:
    """Whether the user selects among floats, which is how missing data is masked."""
    selections: list[Any] = [eqn for eqn in closed.eqns if eqn.primitive.name == "select_n"]
    return any(jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating) for eqn in selections)
