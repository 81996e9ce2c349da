"""Rewriting a program, at every depth, into one whose derivatives are valid cuts."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from plbl._oracle import inactive, jaxprs, roots, selection
from plbl._oracle.fingerprint import parameters

# The bodies of scatters and linear solves are absent because nothing differentiates them.
_CONTAINERS = frozenset(
    {"jit", "closed_call", "scan", "while", "cond", "remat2", "checkpoint", "reduce"}
)
_RULE_THUNKS = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}


def rewrite(closed: ClosedJaxpr, *, outermost: bool = False) -> ClosedJaxpr:
    """The same values, with safe derivatives. The outermost program takes ``x`` first."""

    def inline(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        # The analyses need to see through jit, but the body of a loop cannot gain constants.
        if eqn.primitive.name == "jit" and (outermost or not eqn.params["jaxpr"].consts):
            return jaxprs.evaluate(eqn.params["jaxpr"], inputs, inline)
        if _is_relu(eqn):
            return [lax.max(inputs[0], np.zeros((), inputs[0].dtype))]
        return jaxprs.bind(eqn, inputs)

    flat = jaxprs.retrace(closed, lambda inputs: jaxprs.evaluate(closed, inputs, inline))
    graph = jaxprs.Graph(flat.jaxpr, flat.jaxpr.invars[:1] if outermost else flat.jaxpr.invars)

    def replaced(inputs: Sequence[Any]) -> list[Any]:
        values = jaxprs.Values()
        jaxprs.all_values(flat, inputs, partial(_replace, graph, values), values)
        return [values.read(atom) for atom in flat.jaxpr.outvars]

    return inactive.guard(jaxprs.retrace(flat, replaced), suspect_inputs=_has_where(flat))


def _replace(
    graph: jaxprs.Graph, values: jaxprs.Values, eqn: JaxprEqn, inputs: list[Any]
) -> Sequence[Any]:
    name = eqn.primitive.name
    if selection.is_extremum(eqn):
        return [selection.RULES[name](*inputs, **eqn.params)]
    if name == "eq":
        return selection.equality(eqn, graph, values)
    if name in roots.ROOTS:
        return roots.root(eqn, graph, values)
    if name == "shard_map":
        return _sharded(eqn, inputs)
    if name in _CONTAINERS:
        return jaxprs.bind(eqn, inputs, **{key: _nested(p) for key, p in eqn.params.items()})
    if name in _RULE_THUNKS:
        return jaxprs.bind(eqn, inputs, **_custom_rules(eqn))
    return jaxprs.bind(eqn, inputs)


def _has_where(closed: ClosedJaxpr) -> bool:
    """Whether the user selects among floats, which is how missing data is masked."""
    selections: list[Any] = [eqn for eqn in closed.eqns if eqn.primitive.name == "select_n"]
    return any(jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating) for eqn in selections)


def _is_relu(eqn: Any) -> bool:
    """Whether this is ``jax.nn.relu``, whose own rule would hide that it is a selection."""
    if eqn.primitive.name != "custom_jvp_call" or len(eqn.invars) != 1:
        return False
    body, aval = eqn.params["call_jaxpr"], eqn.invars[0].aval
    if body.jaxpr.debug_info.func_name != "relu" or isinstance(eqn.invars[0], Literal):
        return False
    (relu,) = jax.make_jaxpr(jax.nn.relu)(aval).eqns
    return bool(parameters(eqn, depth=1) == parameters(relu, depth=1))


def _sharded(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    """The body's types mean something only on its mesh, so it is rewritten from inside."""
    params = eqn.params
    body = params["jaxpr"]
    body = body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, [])
    return jax.shard_map(
        lambda *blocks: tuple(jaxprs.evaluate(rewrite(body), blocks)),
        mesh=params["mesh"],
        in_specs=params["in_specs"],
        out_specs=params["out_specs"],
        axis_names=params["newly_manual_axes"],
        check_vma=params["check_vma"],
    )(*inputs)


def _nested(param: Any) -> Any:
    if isinstance(param, ClosedJaxpr):
        return rewrite(param)
    if isinstance(param, Jaxpr):
        return rewrite(ClosedJaxpr(param, [])).jaxpr
    if type(param) is tuple:
        return tuple(map(_nested, param))
    return param


def _custom_rules(eqn: JaxprEqn) -> dict[str, Any]:
    """Rewrite a function's own derivative rules, when JAX comes to trace them.

    Its body is never differentiated, so that stays as it is. The rules cannot be traced now,
    because most of them call the function again.
    """
    name = _RULE_THUNKS[eqn.primitive.name]
    thunk = eqn.params[name]

    @cache
    def traced_rule(*flags: bool) -> tuple[Any, ...]:
        jaxpr, consts, *rest = thunk.call_wrapped(*flags)
        closed = rewrite(ClosedJaxpr(jaxpr, consts))
        return closed.jaxpr, closed.consts, *rest

    rules = {name: linear_util.wrap_init(traced_rule, debug_info=thunk.debug_info)}
    if backward := eqn.params.get("bwd"):
        rules["bwd"] = linear_util.wrap_init(
            lambda *inputs: _call_rewritten(backward.call_wrapped, inputs),
            debug_info=backward.debug_info,
        )
    return rules


def _call_rewritten(fun: Any, inputs: Sequence[Any]) -> Any:
    """Call a function whose results mix arrays with JAX's symbolic zeros."""
    traced = [x for x in inputs if isinstance(x, jax.Array)]
    skeleton = []

    def arrays(*replacements: Any) -> list[Any]:
        supply = iter(replacements)
        result = fun(*(next(supply) if isinstance(x, jax.Array) else x for x in inputs))
        skeleton.append(jax.tree.map(lambda x: ... if isinstance(x, jax.Array) else x, result))
        return [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]

    results = iter(jaxprs.evaluate(rewrite(jax.make_jaxpr(arrays)(*traced)), traced))
    return jax.tree.map(lambda x: next(results) if x is ... else x, skeleton[0])
