"""Walking, evaluating and rebuilding jaxprs. Other folders take their types from here too."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval as pe

Step = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

# The name of the jitted function that holds a whole solve with its derivative.
SOLVE = "plbl_minimize"


def is_solve(eqn: JaxprEqn) -> bool:
    """Whether this is a solve within an objective, or a part of its derivative."""
    return eqn.primitive.name == "jit" and eqn.params["name"] == SOLVE


def carry_of(scan: JaxprEqn) -> range:
    """Where a scan's carry is among its inputs. It comes first among the outputs."""
    if "ft_in" in scan.params:  # as in JAX 0.12
        constants, carry, _ = map(len, scan.params["ft_in"].unpack())
    else:
        constants, carry = scan.params["num_consts"], scan.params["num_carry"]
    return range(constants, constants + carry)


def bind(eqn: JaxprEqn, inputs: Sequence[Any], **changes: Any) -> Sequence[Any]:
    """Apply an equation's primitive to ``inputs``, with some of its parameters changed."""
    primitive = eqn.primitive
    with eqn.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params({**eqn.params, **changes}))
    return result if primitive.multiple_results else [result]


def evaluate(closed: ClosedJaxpr, inputs: Sequence[Any], step: Step = bind) -> list[Any]:
    """Evaluate a jaxpr, handing each equation to ``step``."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, step(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def call(closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr as JAX itself does, keeping the source lines of its equations."""
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)


def retrace(closed: ClosedJaxpr, fun: Callable[[Sequence[Any]], list[Any]]) -> ClosedJaxpr:
    """The jaxpr of ``fun(inputs)``, for inputs of the types that ``closed`` takes."""
    return jax.make_jaxpr(lambda *inputs: fun(inputs))(*closed.in_avals)


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of pytrees, traced once, without the work that its results do not need."""

    closed: ClosedJaxpr
    results: Any  # their structure

    @classmethod
    def of(cls, fun: Callable[..., Any], *examples: Any) -> "Traced":
        closed, results = jax.make_jaxpr(fun, return_shape=True)(*examples)
        jaxpr, _ = pe.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
        return cls(ClosedJaxpr(jaxpr, closed.consts), jax.tree.structure(results))

    def __call__(self, *inputs: Any) -> Any:
        return jax.tree.unflatten(self.results, call(self.closed, jax.tree.leaves(inputs)))


def copy_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """A jaxpr that keeps its numbers if the user overwrites the NumPy arrays that it read."""
    consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return ClosedJaxpr(closed.jaxpr, consts) if consts else closed


def hoist_constants(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Any]]:
    """Turn a jaxpr's constants into trailing inputs, and return them beside it."""
    if not closed.consts:
        return closed, []
    count = len(closed.in_avals)
    avals = [*closed.in_avals, *(var.aval for var in closed.jaxpr.constvars)]
    hoisted = jax.make_jaxpr(
        lambda *inputs: jax.core.eval_jaxpr(closed.jaxpr, inputs[count:], *inputs[:count])
    )(*avals)
    return hoisted, list(closed.consts)


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, or of a tuple of them, at any depth."""
    if isinstance(jaxpr, tuple):
        for part in jaxpr:
            yield from equations(part)
    elif isinstance(jaxpr, Jaxpr | ClosedJaxpr):
        for eqn in jaxpr.eqns:
            yield eqn
            yield from equations(tuple(eqn.params.values()))


def primitive_names(jaxpr: Any) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def calls_host(jaxpr: Any) -> bool:
    """Whether some value is computed outside JAX."""
    return not primitive_names(jaxpr).isdisjoint(
        {"pure_callback", "io_callback", "buffer_callback"}
    )


def user_line(source: source_info_util.SourceInfo) -> str:
    """The innermost line outside JAX. It is empty in the body of one of JAX's own functions."""
    return source_info_util.summarize(source)


def attributed_to(source: source_info_util.SourceInfo) -> AbstractContextManager[Any]:
    """Give new equations the source of an old one."""
    return source_info_util.user_context(source.traceback)
