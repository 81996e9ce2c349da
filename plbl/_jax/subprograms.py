"""Reaching the programs inside an equation: loop bodies, branches and custom derivative rules."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from plbl._jax import jaxprs
from plbl._jax.fingerprint import parameters

# Takes a program and, for a JVP rule, the number of `primals` that come before its tangents.
Rewrite = Callable[..., ClosedJaxpr]

# The bodies of scatters and linear solves are absent because nothing differentiates them.
_CONTAINERS = frozenset(
    {"jit", "closed_call", "scan", "while", "cond", "remat2", "checkpoint", "reduce"}
)
_RULE_THUNKS = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}


def bind_rewritten(eqn: JaxprEqn, inputs: list[Any], rewrite: Rewrite) -> Sequence[Any]:
    """Apply an equation, with `rewrite` done to each program in it that JAX differentiates."""
    name = eqn.primitive.name
    if name == "shard_map":
        return _sharded(eqn, inputs, rewrite)
    changes = _custom_rules(eqn, rewrite) if name in _RULE_THUNKS else {}
    if name in _CONTAINERS:
        changes = {key: _nested(param, rewrite) for key, param in eqn.params.items()}
    return jaxprs.bind(eqn, inputs, **changes)


def is_call_of(eqn: JaxprEqn, fun: Callable[..., Any]) -> bool:
    """Whether an equation has the body and the custom JVP rule of ``fun``."""
    if eqn.primitive.name != "custom_jvp_call":
        return False
    try:
        model = jax.make_jaxpr(fun)(*(atom.aval for atom in eqn.invars))
    except (TypeError, ValueError):
        return False
    calls = (each for each in jaxprs.equations(model) if each.primitive is eqn.primitive)
    # Depth 0 compares the bodies, which spares tracing the rules of other functions.
    return any(
        all(parameters(each, depth) == parameters(eqn, depth) for depth in (0, 1)) for each in calls
    )


def _sharded(eqn: JaxprEqn, inputs: list[Any], rewrite: Rewrite) -> Sequence[Any]:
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


def _nested(param: Any, rewrite: Rewrite) -> Any:
    if isinstance(param, ClosedJaxpr):
        return rewrite(param)
    if isinstance(param, Jaxpr):
        return rewrite(ClosedJaxpr(param, [])).jaxpr
    if type(param) is tuple:
        return tuple(_nested(part, rewrite) for part in param)
    return param


def _custom_rules(eqn: JaxprEqn, rewrite: Rewrite) -> dict[str, Any]:
    """Rewrite a function's own derivative rules, when JAX comes to trace them.

    Its body is never differentiated, so that stays as it is. The rules cannot be traced now,
    because most of them call the function again.
    """
    name = _RULE_THUNKS[eqn.primitive.name]
    thunk = eqn.params[name]

    @cache
    def traced_rule(*flags: bool) -> tuple[Any, ...]:
        jaxpr, consts, *rest = thunk.call_wrapped(*flags)
        primals = len(flags) if name == "jvp_jaxpr_fun" else None
        closed = rewrite(ClosedJaxpr(jaxpr, consts), primals=primals)
        return closed.jaxpr, closed.consts, *rest

    rules = {name: linear_util.wrap_init(traced_rule, debug_info=thunk.debug_info)}
    if backward := eqn.params.get("bwd"):
        rules["bwd"] = linear_util.wrap_init(
            lambda *inputs: _call_rewritten(backward.call_wrapped, inputs, rewrite),
            debug_info=backward.debug_info,
        )
    return rules


def _call_rewritten(fun: Any, inputs: Sequence[Any], rewrite: Rewrite) -> Any:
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
