"""From a user's function and its arguments to an `Objective`."""

import contextlib
import dataclasses
import traceback
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from plbl._oracle import jaxprs
from plbl._oracle.cache import FunctionCache
from plbl._oracle.gradient import differentiate
from plbl._oracle.host import HostOracle
from plbl._oracle.layout import Layout, is_real, layout_of
from plbl._oracle.objective import Objective, Program
from plbl._oracle.results import split_result
from plbl._oracle.rewrite import rewrite
from plbl._oracle.snapshot import snapshot
from plbl._oracle.varying import vary, varying_axes

_NEEDS_CONCRETE_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SETTINGS = (
    "jax_enable_x64",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function with all but its first argument."""

    fun: Callable[..., Any]
    layout: Layout
    treedef: Any
    leaves: list[Any]
    value_and_grad: bool
    has_aux: bool


@dataclasses.dataclass(frozen=True)
class _Trace:
    program: Program
    # Which leaves of the arguments are inputs of the program. The rest are part of it.
    inputs: tuple[int, ...]
    constants: tuple[Array, ...]
    state: Hashable | None = None


_traces: FunctionCache[_Trace] = FunctionCache(size=32)


def trace_objective(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    value_and_grad: bool = False,
    has_aux: bool = False,
    probe: Callable[[], Array] | None = None,
    kwargs: dict[str, Any] | None = None,
) -> tuple[Objective, Array]:
    """Trace ``fun(x, *args, **kwargs)``, and return it with ``x0`` as one flat vector.

    The last trace is reused if the shapes are the same and nothing that ``fun`` can read has
    changed. ``probe`` gives a concrete, feasible flat point; it is called only when a
    `from_numpy` oracle has to be run to learn the shapes in its aux.
    """
    if not callable(fun):
        raise TypeError(
            f"fun must be a function of x, but it is a {type(fun).__name__}. Pass the function "
            "itself, without calling it, and then x0."
        )
    args = tuple(args) if isinstance(args, tuple) else (args,)
    layout = layout_of(x0)
    leaves, treedef = jax.tree.flatten((args, kwargs or {}))
    x = vary(layout.ravel(x0), varying_axes(leaves))
    call = _Call(
        fun, layout, treedef, leaves, value_and_grad or isinstance(fun, HostOracle), has_aux
    )

    key = _key(call, x)
    trace = None if key is None else _traces.get(fun, key)
    if trace is None or trace.state != _state(call, trace):
        ready = _with_known_aux(call, x0, args, probe)
        trace = _trace(ready, x)
        if not varying_axes(trace.constants) <= varying_axes([x]):
            x = vary(x, varying_axes(trace.constants))
            trace = _trace(ready, x)
        _remember(call, x, trace)
    params = (*(jnp.asarray(leaves[i]) for i in trace.inputs), *trace.constants)
    return Objective(params, trace.program), x


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return is_real(leaf.dtype) or leaf.dtype.kind == "c"
    return isinstance(leaf, jax.Array | float | complex)


def _key(call: _Call, x: Array) -> Hashable | None:
    statics = snapshot(
        call.treedef, call.layout.treedef, *(leaf for leaf in call.leaves if not _is_data(leaf))
    )
    if statics is None:
        return None
    types = tuple(_type(leaf) if _is_data(leaf) else None for leaf in call.leaves)
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    context = settings, jax.sharding.get_abstract_mesh()
    return statics, types, jax.typeof(x), call.layout, call.value_and_grad, call.has_aux, context


def _type(leaf: Any) -> Any:
    return (
        jax.typeof(leaf)
        if isinstance(leaf, jax.Array)
        else (type(leaf), np.shape(leaf), np.result_type(leaf))
    )


def _state(call: _Call, trace: _Trace) -> Hashable | None:
    inputs = set(trace.inputs)
    return snapshot(
        call.fun,
        *(leaf for i, leaf in enumerate(call.leaves) if _is_data(leaf) and i not in inputs),
    )


def _remember(call: _Call, x: Array, trace: _Trace) -> None:
    # Taken after tracing, so that a function which counts its own calls still looks unchanged.
    key, state = _key(call, x), _state(call, trace)
    traced = any(isinstance(constant, jax.core.Tracer) for constant in trace.constants)
    if key is not None and state is not None and not traced:
        _traces.put(call.fun, key, dataclasses.replace(trace, state=state))


def _with_known_aux(
    call: _Call, x0: Any, args: tuple[Any, ...], probe: Callable[[], Array] | None
) -> _Call:
    if not (isinstance(call.fun, HostOracle) and call.has_aux and call.fun.aux is None):
        return call
    layout = call.layout
    with jax.ensure_compile_time_eval():
        flat = layout.ravel(x0) if probe is None else probe()
        if isinstance(flat, jax.core.Tracer):
            flat = jnp.zeros(flat.shape, layout.dtype)
        point = layout.unravel(flat)
    return dataclasses.replace(call, fun=call.fun.probed(point, args))


def _trace(call: _Call, x: Array) -> _Trace:
    inputs, (closed, aux_treedef) = _stage_with_most_inputs(call, x)
    rewritten, constants = jaxprs.hoist_constants(rewrite(closed, outermost=True))
    if call.value_and_grad:
        reversible = "while" not in jaxprs.primitive_names(rewritten)
        program = Program(call.layout, aux_treedef, rewritten, None, reversible)
    else:
        oracle, reversible = differentiate(rewritten)
        oracle, rule_constants = jaxprs.hoist_constants(oracle)
        constants += rule_constants
        program = Program(call.layout, aux_treedef, oracle, rewritten, reversible)
    with jax.ensure_compile_time_eval():
        # NumPy data is copied, because its owner may edit it while the solve is running.
        arrays = tuple(c if isinstance(c, jax.Array) else jnp.array(c) for c in constants)
    return _Trace(program, inputs, arrays)


def _stage_with_most_inputs(
    call: _Call, x: Array
) -> tuple[tuple[int, ...], tuple[ClosedJaxpr, Any]]:
    """Trace every numeric argument if ``fun`` allows it, and otherwise hold more of them fixed.

    ``if lam > 0`` needs a real float, ``X[mask]`` a real array. Each value held fixed is compiled
    into the program, so as few as possible are.
    """
    attempts = dict.fromkeys(
        tuple(i for i, leaf in enumerate(call.leaves) if _is_data(leaf) and isinstance(leaf, kinds))
        for kinds in (object, jax.Array | np.ndarray, jax.Array, jax.core.Tracer)
    )
    *hopeful, last = attempts
    for inputs in hopeful:
        with contextlib.suppress(TypeError, ValueError, IndexError, AttributeError):
            return inputs, _stage(call, x, inputs)
    try:
        return last, _stage(call, x, last)
    except _NEEDS_CONCRETE_VALUE as error:
        raise TypeError(_untraceable(error)) from None


def _stage(call: _Call, x: Array, inputs: tuple[int, ...]) -> tuple[ClosedJaxpr, Any]:
    holds_arrays = sum(isinstance(leaf, jax.Array) for leaf in call.leaves) > len(inputs)

    def flat_fun(x: Array, *arrays: Array) -> tuple[list[Array], Any]:
        given = dict(zip(inputs, arrays, strict=True))
        args, kwargs = call.treedef.unflatten(
            given.get(i, leaf) for i, leaf in enumerate(call.leaves)
        )
        # Without this, even a comparison of a concrete JAX array would be traced.
        with jax.ensure_compile_time_eval() if holds_arrays else contextlib.nullcontext():
            result = call.fun(call.layout.unravel(x), *args, **kwargs)
        return split_result(result, call.layout, call.value_and_grad, call.has_aux)

    closed, (_, aux) = jax.make_jaxpr(flat_fun, return_shape=True)(
        x, *(call.leaves[i] for i in inputs)
    )
    return closed, jax.tree.structure(aux)


def _untraceable(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "uses Python control flow (if, while, max, min) on x or another traced value"
        remedy = "Use jnp.where, jnp.maximum or jax.lax.cond instead"
    elif isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        cause = "indexes with a mask that depends on x or another traced value"
        remedy = "Use jnp.where(mask, values, 0) instead"
    else:
        cause = "passes x or another traced value to NumPy or Python code that needs its value"
        remedy = "Write it with jax.numpy"
    frames = [
        frame
        for frame, (live, _) in zip(
            traceback.extract_tb(error.__traceback__),
            traceback.walk_tb(error.__traceback__),
            strict=True,
        )
        if live.f_globals.get("__name__", "").partition(".")[0]
        not in ("jax", "numpy", "scipy", "plbl", "contextlib")
    ]
    place = f"\n  At {frames[-1].filename}:{frames[-1].lineno}: {frames[-1].line}" if frames else ""
    return (
        f"fun {cause}, so JAX cannot trace it. {remedy}; or return (f, g) from it, wrap it in "
        f"plbl.from_numpy and pass value_and_grad=True.{place}"
    )
