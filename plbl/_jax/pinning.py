"""Functions that keep the precision of their call under every transformation.

JAX differentiates, batches and lowers a traced function later, with whatever `enable_x64` is in
force by then. Many of its own rules then mix float32 constants with float64 operands, and fail. So
a call under a local setting becomes one primitive, whose rules put that setting back.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from plbl._jax import jaxprs
from plbl._jax.checks import expose_user_checks
from plbl._jax.pytrees import is_float
from plbl._jax.settings import Settings


def pinned(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, to be put under `jit`. What is not traced among its arguments stays as it is."""

    @wraps(function)
    def call(*operands: Any) -> Any:
        if jax.enable_x64.value == jax.enable_x64.get_global():
            return function(*operands)
        return _bind(partial(function, *operands))

    return call


def _bind(function: Callable[..., Any], *operands: Any) -> Any:
    closed, result = jax.make_jaxpr(function, return_shape=True)(*operands)
    closed, constants = jaxprs.hoist_constants(closed)
    inputs = *jax.tree.leaves(operands), *constants
    results = _pinned_p.bind(*inputs, program=closed, settings=Settings.current())
    return jax.tree.unflatten(jax.tree.structure(result), results)


def _run(*inputs: Any, program: ClosedJaxpr, settings: Settings) -> Sequence[Array]:
    with settings.applied():
        return jaxprs.call(program, inputs)


def _part(program: ClosedJaxpr, wanted: list[int], fixed: dict[int, Any], moving: Any) -> Any:
    """Some results of `program` by their positions, and the others, from two parts of its input."""
    inputs = fixed | moving
    others = dict(enumerate(jaxprs.call(program, [inputs[i] for i in sorted(inputs)])))
    return {i: others.pop(i) for i in wanted}, others


def _jvp(primals: Any, tangents: Any, *, program: ClosedJaxpr, settings: Settings) -> Any:
    """A primal call and a linear one, so that reverse mode has nothing left to take apart."""
    dots = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}
    floats = [i for i, aval in enumerate(program.out_avals) if is_float(aval)]

    def linearise(inputs: dict[int, Array]) -> Any:
        function = partial(_part, program, floats, inputs)
        return jax.linearize(function, {i: inputs[i] for i in dots}, has_aux=True)

    with settings.applied():
        results, linear, others = _bind(linearise, dict(enumerate(primals)))
        changes = _bind(lambda linear, dots: linear(dots), linear, dots)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    results |= others
    return [results[i] for i in sorted(results)], [changes.get(*each) for each in enumerate(zeros)]


def _transpose(cotangents: Any, *inputs: Any, program: ClosedJaxpr, settings: Settings) -> Any:
    given = {i: each for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}
    fixed = {i: each for i, each in enumerate(inputs) if not ad.is_undefined_primal(each)}
    linear = {i: each.aval for i, each in enumerate(inputs) if i not in fixed}

    def transposed(fixed: dict[int, Array], given: dict[int, Array]) -> Any:
        function = partial(_part, program, list(given), fixed)
        return jax.linear_transpose(lambda moving: function(moving)[0], linear)(given)[0]

    with settings.applied():
        return list(map(_bind(transposed, fixed, given).get, range(len(inputs))))


def _batch(inputs: Any, axes: Any, *, program: ClosedJaxpr, settings: Settings) -> Any:
    with settings.applied():
        results = _bind(jax.vmap(partial(jaxprs.call, program), (list(axes),)), list(inputs))
    return results, [0] * len(results)


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = context[-1]  # what comes before it depends on the release of JAX
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    with equation.params["settings"].applied():
        program, needed = pe.dce_jaxpr(equation.params["program"].jaxpr, used)
    return needed, equation.replace(
        invars=[var for var, kept in zip(equation.invars, needed, strict=True) if kept],
        outvars=[var for var, kept in zip(equation.outvars, used, strict=True) if kept],
        params={**equation.params, "program": ClosedJaxpr(program, [])},
    )


def _lower(context: Any, *inputs: Any, **params: Any) -> Any:
    with params["settings"].applied():
        return mlir.lower_fun(_run, multiple_results=True)(context, *inputs, **params)


_pinned_p = Primitive("plbl_pinned")
_pinned_p.multiple_results = True
_pinned_p.def_impl(_run)
_pinned_p.def_effectful_abstract_eval(
    lambda *_, program, **__: (program.out_avals, program.effects)
)
ad.primitive_jvps[_pinned_p] = _jvp
ad.primitive_transposes[_pinned_p] = _transpose
batching.primitive_batchers[_pinned_p] = _batch
pe.dce_rules[_pinned_p] = _prune
mlir.register_lowering(_pinned_p, _lower)
expose_user_checks(_pinned_p, _run, count=lambda program, **_: len(program.in_avals))
