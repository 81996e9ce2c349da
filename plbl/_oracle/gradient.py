"""Differentiating a rewritten program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from plbl._jax import jaxprs
from plbl._jax.jaxprs import ClosedJaxpr
from plbl._jax.varying import vary_like
from plbl._oracle.terms import grouped


def differentiate(primal: ClosedJaxpr, terms: int) -> ClosedJaxpr:
    """The `Program.oracle` of `primal`, with so many `terms`, by reverse mode where it can be."""

    def value(*inputs: Any) -> tuple[Any, list[Any]]:
        outputs = jaxprs.evaluate(primal, inputs)
        return outputs[0], outputs

    def oracle(reverse: bool) -> ClosedJaxpr:
        def outputs(*inputs: Any) -> list[Any]:
            if terms:
                return _by_term(primal, terms, reverse, *inputs)
            mode = jax.grad if reverse else jax.jacfwd
            gradient, (result, *aux) = mode(value, has_aux=True)(*inputs)
            return [result, gradient, *aux]

        return jax.make_jaxpr(outputs)(*primal.in_avals)

    try:
        return oracle(reverse=True)
    except ValueError as error:
        if "while" in jaxprs.primitive_names(primal) and "Reverse-mode" in str(error):
            return oracle(reverse=False)
        if jaxprs.calls_host(primal) and "callback" in str(error).lower():
            raise TypeError(
                "fun calls the host through a callback, which JAX cannot differentiate. Return "
                "the gradient too and pass value_and_grad=True; plbl.from_numpy does this for a "
                "NumPy oracle."
            ) from None
        raise


def _by_term(primal: ClosedJaxpr, terms: int, reverse: bool, x: Array, *params: Any) -> list[Any]:
    """The sum has a gradient of its own, so that whatever needs no more pays for no Jacobian."""

    def parts(x: Array) -> tuple[Array, list[Any]]:
        values, *aux = jaxprs.evaluate(primal, [x, *params])
        return grouped(values, terms).sum(axis=1), aux

    if not reverse:
        gradients, (values, aux) = jax.jacfwd(parts, has_aux=True)(x)[0], parts(x)
        return [values.sum(), gradients.sum(axis=0), *aux, values, gradients]
    values, pull, aux = jax.vjp(parts, x, has_aux=True)
    names = jaxprs.primitive_names(primal)
    if x.size < terms and not any(name.startswith("custom_vjp") for name in names):
        gradients = jax.jacfwd(parts, has_aux=True)(x)[0]
    else:
        gradients = jax.vmap(pull)(vary_like(jnp.eye(terms, dtype=x.dtype), jax.typeof(values)))[0]
    return [values.sum(), pull(jnp.ones_like(values))[0], *aux, values, gradients]


def summed(given: ClosedJaxpr, terms: int) -> ClosedJaxpr:
    """The `Program.oracle` of a program that gives the value and the gradient of each term."""

    def outputs(inputs: Any) -> list[Any]:
        results = jaxprs.evaluate(given, inputs)
        parts = [grouped(jnp.asarray(result), terms).sum(axis=1) for result in results[:2]]
        return [*(part.sum(axis=0) for part in parts), *results[2:], *parts]

    return jaxprs.retrace(given, outputs)
