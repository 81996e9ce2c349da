"""A program as one flat graph, in which equal expressions are the same node."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plbl._jax import jaxprs
from plbl._jax.fingerprint import parameters
from plbl._jax.jaxprs import ClosedJaxpr, JaxprEqn, Literal
from plbl._jax.references import hashable
from plbl._jax.varying import vary_like

_CALLS = frozenset({"jit", "closed_call", "remat2", "checkpoint"})
# Functions with a derivative rule that is known to be right, by their number of inputs.
_ATOMS: dict[int, dict[str, Any]] = {
    1: {"relu": jax.nn.relu},
    2: {"logaddexp": jnp.logaddexp, "xlogy": jax.scipy.special.xlogy},
}
_FOLDS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "pvary", "convert_element_type"), np.asarray),
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"gt": np.greater, "ge": np.greater_equal, "lt": np.less, "le": np.less_equal},
    "sqrt": np.sqrt,
}
_FULL_PRECISION = (
    (lax.Precision.HIGHEST, lax.Precision.HIGHEST),
    lax.DotAlgorithmPreset.F32_F32_F32,
    lax.DotAlgorithmPreset.F64_F64_F64,
)
_serials = itertools.count()


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One array.

    Attributes:
        moves: Whether it may depend on ``x``.
        compute: Maps the operands' values to its own. None if it moves, or takes a loop.
        number: The value of every entry, if the program itself fixes one.
        index: Which result of ``eqn`` it is.
        serial: Higher than that of any operand.
    """

    op: str
    operands: tuple["Node", ...] = ()
    aval: Any = None
    moves: bool = False
    compute: Callable[..., Any] | None = None
    number: Any = None
    eqn: Any = None
    index: int = 0
    serial: int = dataclasses.field(default_factory=_serials.__next__)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params


def build(closed: ClosedJaxpr, params: Sequence[Any]) -> Node:
    """The first result of a program that takes ``x`` and then the leading ``params``."""
    x_aval, *avals = closed.in_avals
    inputs = [Node("x", aval=x_aval, moves=True), *map(_data, params, avals)]
    return _inline(closed, inputs, {})[0]


def ancestors(node: Node) -> list[Node]:
    """A node and all that it is computed from, operands first."""
    found, pending = {node}, [node]
    while pending:
        new = set(pending.pop().operands) - found
        found |= new
        pending.extend(new)
    return sorted(found, key=lambda each: each.serial)


def evaluate(node: Node) -> Any:
    values: dict[Node, Any] = {}
    for each in ancestors(node):
        assert each.compute is not None
        values[each] = each.compute(*(values[operand] for operand in each.operands))
    return values[node]


def filled(aval: Any, number: float) -> Node:
    def compute() -> Any:
        return vary_like(jnp.full(aval.shape, number, aval.dtype), aval)

    return Node("data", aval=aval, compute=compute, number=np.asarray(number, aval.dtype))


def result(eqn: JaxprEqn, operands: Sequence[Node], index: int = 0) -> Node:
    """One result of an equation that has no effects."""
    op = eqn.primitive.name
    if op == "select_n" and operands[0].number is not None:
        return operands[1 + min(max(int(operands[0].number), 0), len(operands) - 2)]
    node = Node(op, tuple(operands), eqn.outvars[index].aval, eqn=eqn, index=index)
    if any(operand.moves for operand in operands):
        node.moves, node.op = True, _name(eqn)
        return _simplified(node)
    loops = {op, *jaxprs.primitive_names(tuple(eqn.params.values()))} & {"while", "scan"}
    if not loops and all(operand.compute for operand in operands):
        node.compute = lambda *values: jaxprs.bind(eqn, values)[index]
    if op in _FOLDS and all(operand.number is not None for operand in operands):
        node.number = _folded(node)
    return node


def is_float(node: Node) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), jnp.floating)


def _folded(node: Node) -> Any:
    if not (is_float(node) or node.aval.dtype == bool or node.op == "pvary"):
        return None
    with np.errstate(all="ignore"):
        number = _FOLDS[node.op](*(operand.number for operand in node.operands))
        return np.asarray(number).astype(node.aval.dtype)


def _simplified(node: Node) -> Node:
    """The operand, if the operation leaves it as it is."""
    if node.op == "convert_element_type" and node.operands[0].aval.dtype == node.aval.dtype:
        return node.operands[0]
    if node.op in ("max", "min"):
        neutral = -np.inf if node.op == "max" else np.inf
        for kept, other in (node.operands, node.operands[::-1]):
            if other.number == neutral and kept.shape == node.shape:
                return kept
    return node


def _name(eqn: JaxprEqn) -> str:
    """The name under which the rules know an operation. They know none that is approximate."""
    name = eqn.primitive.name
    if _is_approximate(eqn):
        return "approximate"
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return "scatter_apply"
    if name == "custom_jvp_call":
        atoms = _ATOMS.get(len(eqn.invars), {})
        return next((atom for atom, fun in atoms.items() if _is_call_of(eqn, fun)), name)
    return "square" if name == "integer_pow" and eqn.params["y"] == 2 else name


def _is_approximate(eqn: Any) -> bool:
    """Whether it may be coarser than float32, and so have steps far larger than any tolerance."""
    dtypes = [getattr(var.aval, "dtype", bool) for var in eqn.outvars]
    bits = min((jnp.finfo(t).bits for t in dtypes if jnp.issubdtype(t, jnp.floating)), default=64)
    if bits < 32 or isinstance(eqn.params.get("accuracy"), lax.Tolerance):
        return True
    precision = eqn.params.get("precision", _FULL_PRECISION[0])
    if precision in _FULL_PRECISION:
        return False
    if isinstance(precision, lax.DotAlgorithm | lax.DotAlgorithmPreset):
        return precision != lax.DotAlgorithmPreset.DEFAULT or _rounds_factors(bits)
    return _rounds_factors(bits)


def _rounds_factors(bits: int) -> bool:
    """Unless told otherwise, accelerators multiply float32 numbers in fewer bits."""
    return bits == 32 and jax.default_backend() != "cpu"


def _is_call_of(eqn: JaxprEqn, fun: Callable[..., Any]) -> bool:
    """Whether an equation has the body and the derivative rule of ``fun``."""
    try:
        model = jax.make_jaxpr(fun)(*(atom.aval for atom in eqn.invars))
    except (TypeError, ValueError):
        return False
    calls = (each for each in jaxprs.equations(model) if each.primitive is eqn.primitive)
    # Depth 0 compares the bodies, which spares tracing the rules of other functions.
    return any(
        all(parameters(each, depth) == parameters(eqn, depth) for depth in (0, 1)) for each in calls
    )


def _is_logsumexp(eqn: JaxprEqn) -> bool:
    """Newer releases of JAX give it a derivative rule, which is that of its body."""
    if eqn.primitive.name != "custom_jvp_call" or len(eqn.invars) != 1:
        return False
    types: list[Any] = [eqn.invars[0].aval, eqn.outvars[0].aval]
    keepdims, body = types[0].ndim == types[1].ndim, eqn.params["call_jaxpr"]
    sums = (each for each in jaxprs.equations(body) if each.primitive.name == "reduce_sum")
    return any(
        _is_call_of(eqn, partial(jax.nn.logsumexp, axis=each.params["axes"], keepdims=keepdims))
        for each in sums
    )


def _data(value: Any, aval: Any) -> Node:
    return Node("data", aval=aval, compute=partial(vary_like, value, aval))


def _inline(program: Any, inputs: Sequence[Node], seen: dict[Hashable, Any]) -> list[Node]:
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        nodes[var] = _data(value, var.aval)

    def read(atom: Any) -> Node:
        if not isinstance(atom, Literal):
            return nodes[atom]
        node = _data(atom.val, atom.aval)
        if np.ndim(atom.val) or np.iscomplexobj(atom.val):
            return node
        node.number = np.asarray(atom.val, node.aval.dtype)
        return seen.setdefault((atom.aval, node.number.tobytes()), node)

    for eqn in jaxpr.eqns:
        operands = tuple(map(read, eqn.invars))
        key = eqn.primitive, operands, tuple(map(hashable, eqn.params.items()))
        if key not in seen or eqn.effects:
            seen[key] = _results(eqn, operands, seen)
        nodes.update(zip(eqn.outvars, seen[key], strict=True))
    return list(map(read, jaxpr.outvars))


def _results(eqn: JaxprEqn, operands: tuple[Node, ...], seen: dict[Hashable, Any]) -> list[Node]:
    name = eqn.primitive.name
    if name in _CALLS or _is_logsumexp(eqn):
        return _inline(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, seen)
    if (
        name == "cond"
        and not operands[0].moves
        and any(operand.moves for operand in operands)
        and not eqn.params.get("branches_platforms")
    ):
        branches = [_inline(branch, operands[1:], seen) for branch in eqn.params["branches"]]
        return [
            Node("switch", (operands[0], *cases), var.aval, moves=True)
            for var, *cases in zip(eqn.outvars, *branches, strict=True)
        ]
    if eqn.effects:
        # What is read from a mutable array may have come from x.
        return [Node("effect", aval=var.aval, moves=True) for var in eqn.outvars]
    return [result(eqn, operands, index) for index in range(len(eqn.outvars))]
