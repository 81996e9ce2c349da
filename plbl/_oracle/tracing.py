"""From a user's function and its arguments to an `Objective`."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax import jaxprs
from plbl._jax.jaxprs import ClosedJaxpr
from plbl._jax.settings import full_precision_by_default
from plbl._jax.tracers import belongs_to, is_traced, trace_of
from plbl._jax.varying import vary, varying_axes
from plbl._oracle import calls, recent
from plbl._oracle.arrays import copied
from plbl._oracle.explain import explained
from plbl._oracle.gradient import differentiate, summed
from plbl._oracle.host import HostOracle, flatten_arguments
from plbl._oracle.layout import Layout, is_real, layout_of
from plbl._oracle.objective import Objective, Program
from plbl._oracle.results import split_result
from plbl._oracle.tables import as_arrays
from plbl._oracle.terms import groups
from plbl._program.gradients import rewrite
from plbl._program.graph import Graph, without_data

_MAY_NEED_FIXED_ARGUMENTS = (
    TypeError,
    ValueError,
    IndexError,
    AttributeError,
    jax.errors.UnexpectedTracerError,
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
    terms: bool
    grouping: bool
    compare_rules: bool


@dataclasses.dataclass(frozen=True)
class _Trace:
    program: Program
    # Which leaves of the arguments are inputs of the program. The rest are part of it.
    inputs: tuple[int, ...]
    constants: tuple[Array, ...]


@full_precision_by_default()
def trace_objective(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    value_and_grad: bool = False,
    has_aux: bool = False,
    terms: bool = False,
    grouping: bool = True,
    probe: Callable[[], Array] | None = None,
    kwargs: dict[str, Any] | None = None,
    compare_rules: bool = True,
) -> tuple[Objective, Array]:
    """Trace ``fun(x, *args, **kwargs)``, and return it with ``x0`` as one flat vector.

    ``fun`` runs on every call, since nothing else can tell what it reads by now. Equal programs
    share a compiled solve. ``probe`` gives a concrete, feasible flat point; it is called only when
    a `from_numpy` oracle has to be run to learn its shapes. For ``compare_rules``, see
    `Program`.
    """
    if not callable(fun):
        raise TypeError(
            f"fun must be a function of x, but it is a {type(fun).__name__}. Pass the function "
            "itself, without calling it, and then x0."
        )
    args = tuple(args) if isinstance(args, tuple) else (args,)
    x0 = as_arrays(x0, "x0")
    layout = layout_of(x0)
    on_host = isinstance(fun, HostOracle)
    given = args, kwargs or {}
    leaves, treedef = flatten_arguments(given, _is_data) if on_host else jax.tree.flatten(given)
    x = vary(layout.ravel(x0), varying_axes(leaves))
    if isinstance(fun, HostOracle):
        point = partial(_probe_point, layout, x0, probe)
        fun = fun.shaped(point, given, has_aux=has_aux, terms=terms).for_this_call()
    form = value_and_grad or on_host, has_aux, terms, grouping
    call = _Call(fun, layout, treedef, leaves, *form, compare_rules)

    trace = _trace(call, x)
    if not varying_axes(trace.constants) <= varying_axes([x]):
        x = vary(x, varying_axes(trace.constants))
        trace = _trace(call, x)
    if trace.program.calls_host:
        calls.note_host_use()
    # JAX arrays stay the same objects, by which `minimize_batch` finds its batch among the params.
    params = (*(_as_jax(copied(leaves[i])) for i in trace.inputs), *trace.constants)
    return Objective(params, trace.program), x


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return is_real(leaf.dtype) or leaf.dtype.kind == "c"
    return isinstance(leaf, jax.Array | float | complex)


def _as_jax(value: Any) -> Array:
    return value if isinstance(value, Array) else jnp.asarray(value)


def _probe_point(layout: Layout, x0: Any, probe: Callable[[], Array] | None) -> Any:
    with jax.ensure_compile_time_eval():
        flat = layout.ravel(x0) if probe is None else probe()
        return layout.unravel(jnp.zeros(flat.shape, layout.dtype) if is_traced(flat) else flat)


def _trace(call: _Call, x: Array) -> _Trace:
    """Trace every numeric argument if ``fun`` allows it, and otherwise hold more of them fixed.

    ``if lam > 0`` needs a real float, ``X[mask]`` a real array, and a custom derivative rule cannot
    close over an input. A value held fixed is compiled into the program, so as few as possible are.
    """

    def indices(kinds: Any) -> tuple[int, ...]:
        leaves = enumerate(call.leaves)
        return tuple(i for i, leaf in leaves if _is_data(leaf) and isinstance(leaf, kinds))

    with explained(*call.treedef.unflatten(call.leaves)):
        for inputs in dict.fromkeys(map(indices, (object, jax.Array | np.ndarray, jax.Array))):
            with contextlib.suppress(*_MAY_NEED_FIXED_ARGUMENTS):
                return _build(call, x, inputs, fold=False)
        return _build(call, x, (), fold=True)


def _build(call: _Call, x: Array, inputs: tuple[int, ...], fold: bool) -> _Trace:
    closed, aux_treedef, jax_trace = _stage(call, x, inputs, fold)
    source, data = without_data(closed)
    build = partial(_program, call, source, aux_treedef)
    if call.compare_rules:
        program, constants = build()
    else:
        form = call.layout, aux_treedef, call.value_and_grad, call.grouping
        program, constants = recent.recall(source, form, build)
    # Rules are traced after the function is, and JAX does not notice its stale tracers.
    if any(belongs_to(constant, jax_trace) for constant in constants):
        raise jax.errors.UnexpectedTracerError("A custom rule closes over a traced value.")
    constants = [*copied(data), *constants]
    with jax.ensure_compile_time_eval():
        arrays = tuple(_detached(c) if fold else _as_jax(c) for c in constants)
    return _Trace(program, inputs, arrays)


def _program(call: _Call, source: ClosedJaxpr, aux_treedef: Any) -> tuple[Program, list[Any]]:
    """The program with valid cuts, and the constants that rewriting it brought to light."""
    graph = Graph(source)
    rewritten, constants = jaxprs.hoist_constants(rewrite(graph))
    about = call.layout, aux_treedef
    terms = source.out_avals[0].size if call.terms else 0
    if terms and call.grouping:
        terms = groups(terms, sum(call.layout.sizes))
    if call.value_and_grad:
        oracle = summed(rewritten, terms) if terms else rewritten
        return Program(*about, oracle, None, call.compare_rules, None, terms), constants
    oracle, rule_constants = jaxprs.hoist_constants(differentiate(rewritten, terms))
    program = Program(*about, oracle, rewritten, call.compare_rules, graph, terms)
    return program, [*constants, *copied(rule_constants)]


def _detached(constant: Any) -> Array:
    """A constant that ``fun`` may have made from NumPy data, perhaps lazily or in their memory."""
    return constant if is_traced(constant) else jnp.array(constant).block_until_ready()


def _stage(
    call: _Call, x: Array, inputs: tuple[int, ...], fold: bool
) -> tuple[ClosedJaxpr, Any, Any]:
    """The jaxpr of the call, the structure of its aux, and the JAX trace that made it."""
    jax_traces = []

    def flat_fun(x: Array, *arrays: Array) -> tuple[list[Array], Any]:
        jax_traces.append(trace_of(x))
        given = dict(zip(inputs, arrays, strict=True))
        args, kwargs = call.treedef.unflatten(
            given.get(i, leaf) for i, leaf in enumerate(call.leaves)
        )
        # Without folding, even a comparison of a concrete JAX array would be traced.
        with jax.ensure_compile_time_eval() if fold else contextlib.nullcontext():
            result = call.fun(call.layout.unravel(x), *args, **kwargs)
        return split_result(result, call.layout, call.value_and_grad, call.has_aux, call.terms)

    closed, (_, aux) = jax.make_jaxpr(flat_fun, return_shape=True)(
        x, *(call.leaves[i] for i in inputs)
    )
    return closed, jax.tree.structure(aux), jax_traces[0]
