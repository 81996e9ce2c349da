"""A hashable key that two jaxprs share only if they compute the same thing.

The objective is traced on every call, so whatever tracing makes afresh has to be compared by what
it does, or every call would compile.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from plbl._jax import jaxprs
from plbl._jax.references import Identity, hashable, wrapped_reference
from plbl._jax.tracers import is_readable

# Custom rules usually call their own function, so they unfold without end. They are compared
# through the second derivative, which is what differentiating a solution takes.
RULE_DEPTH = 2
_VJP_PARTS = "fwd_jaxpr_thunk", "bwd", "out_trees"


def fingerprint(value: Any, depth: int = RULE_DEPTH) -> Any:
    """The key of a jaxpr, or of a parameter of one of its equations."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _jaxpr(value, depth)
    if isinstance(value, tuple | list):
        return type(value), tuple(fingerprint(part, depth) for part in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _contents(value)
    return type(value), hashable(value)


def _contents(array: Any) -> Any:
    """An array that is compiled into the program. The same one may hold other numbers by now."""
    if not is_readable(array):
        return Identity(array)
    numbers = array
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            numbers = jax.random.key_data(array)
    return array.shape, array.dtype, hashlib.sha256(np.asarray(numbers).tobytes()).digest()


def _jaxpr(value: Any, depth: int) -> Any:
    jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
    numbers: dict[Any, int] = {}

    def atom(item: Any) -> Any:
        if not isinstance(item, Literal):
            return numbers.setdefault(item, len(numbers)), item.aval
        known = _contents(item.val) if np.ndim(item.val) else np.asarray(item.val).tobytes()
        return known, item.aval

    return (
        fingerprint(tuple(getattr(value, "consts", ()))),
        tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eqn.primitive, tuple(map(atom, [*eqn.invars, *eqn.outvars])), parameters(eqn, depth))
            for eqn in jaxpr.eqns
        ),
        tuple(map(atom, jaxpr.outvars)),
    )


def parameters(eqn: JaxprEqn, depth: int) -> Any:
    """The key of an equation's parameters, following custom rules ``depth`` levels down."""

    def key(name: str, value: Any) -> Any:
        if name == "jvp_jaxpr_fun":
            return _jvp_rule(eqn, depth)
        if eqn.primitive.name == "custom_vjp_call" and name in _VJP_PARTS:
            return _vjp_rule(eqn, depth) if name == "bwd" else None
        if name in ("callback", "policy"):
            return wrapped_reference(value)
        if name == "jaxpr" and jaxprs.is_solve(eqn):
            # JAX hands out one jaxpr for equal solves, and their rules take seconds to trace.
            return Identity(value)
        return fingerprint(value, depth)

    return tuple((name, key(name, value)) for name, value in sorted(eqn.params.items()))


def _jvp_rule(eqn: JaxprEqn, depth: int) -> Any:
    if depth == 0:
        return None
    no_zeros = [False] * (len(eqn.invars) - eqn.params["num_consts"])
    try:
        traced = eqn.params["jvp_jaxpr_fun"].call_wrapped(*no_zeros)
    except Exception as error:
        # A rule may refuse a derivative that the solve never asks for.
        return type(error), str(error)
    return fingerprint(traced, depth - 1)


def _vjp_rule(eqn: JaxprEqn, depth: int) -> Any:
    if depth == 0:
        return None
    unseen = Identity(eqn.params["bwd"])
    if eqn.params["symbolic_zeros"]:
        # JAX keeps the residuals' structure only for the last inputs that such a rule was traced
        # for, so tracing it for others would break it.
        return unseen
    count = eqn.params["num_consts"]

    def both_rules(*inputs: Any) -> Any:
        results, transpose = jax.vjp(
            lambda *moving: jaxprs.bind(eqn, [*inputs[:count], *moving]), *inputs[count:]
        )
        return results, transpose(jax.tree.map(_as_cotangent, results))

    try:
        traced = jax.make_jaxpr(both_rules)(*(atom.aval for atom in eqn.invars))
    except Exception:
        return unseen
    return fingerprint(traced, depth - 1)


def _as_cotangent(result: Any) -> Any:
    inexact = jnp.issubdtype(result.dtype, jnp.inexact)
    return result if inexact else np.zeros(result.shape, jax.dtypes.float0)
