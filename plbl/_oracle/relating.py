"""From the user's `inequalities` and `equalities` to parts of an `Objective`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.varying import vary, varying_axes
from plbl._oracle.host import HostOracle
from plbl._oracle.layout import Layout, is_real
from plbl._oracle.objective import Objective, Part
from plbl._oracle.tables import is_sparse
from plbl._oracle.tracing import trace_objective


def with_relations(
    traced: tuple[Objective, Array], name: str, fun: Any, x0: Any, args: Any, **flags: Any
) -> tuple[Objective, Array]:
    """The `traced` objective and start, with the function called `name` as a further part."""
    if not callable(fun):
        raise TypeError(
            f"{name} must be one function of (x, *args), but it is a {type(fun).__name__}. For "
            "several constraints, return them together, in an array, a tuple or a dict."
        )
    objective, start = traced
    on_host = isinstance(fun, HostOracle)
    flat = (_FlatOnHost if on_host else _Flat)(name, fun, objective.layout)
    given = HostOracle(flat, None) if on_host else flat
    own, point = trace_objective(given, x0, args, terms=True, grouping=False, **flags)
    assert flat.result is not None
    part = Part(own.program, len(objective.params), name == "equalities", flat.result)
    joined = Objective((*objective.params, *own.params), objective.program.with_part(part))
    return joined, vary(start, varying_axes([point]))


@dataclasses.dataclass(eq=False)
class _Flat:
    """The function with its results in one vector, which is never empty."""

    name: str
    fun: Any
    variables: Layout
    result: Layout | None = None  # known after the first call

    def __call__(self, x: Any, *args: Any) -> Any:
        return self._joined(self.fun(x, *args), jnp)

    def _joined(self, values: Any, xp: Any) -> Any:
        leaves, treedef = jax.tree.flatten(values)
        if values is None:
            raise TypeError(f"{self.name} returned None. End it by returning the values.")
        for leaf in leaves:
            numeric = isinstance(leaf, Array | np.ndarray | np.generic | int | float)
            dtype = jnp.result_type(leaf) if numeric else type(leaf).__name__
            if not numeric or not is_real(dtype) or dtype == np.bool_:
                raise TypeError(
                    f"{self.name} must return real numbers, but it returned a {dtype}. Write "
                    "a <= b among the inequalities, and a == b among the equalities, as a - b."
                )
        dtype = self.variables.dtype
        self.result = Layout(treedef, tuple(map(np.shape, leaves)), (dtype,) * len(leaves))
        rows = [xp.ravel(xp.asarray(leaf).astype(dtype)) for leaf in leaves if np.size(leaf)]
        return xp.concatenate(rows) if rows else xp.zeros(1, dtype)


class _FlatOnHost(_Flat):
    def __call__(self, x: Any, *args: Any) -> Any:
        answer = self.fun.oracle(x, *args)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(f"{self.name} from from_numpy must return (values, jacobian).")
        values, jacobian = self._joined(answer[0], np), answer[1]
        assert self.result is not None
        try:
            blocks = zip(
                self.result.treedef.flatten_up_to(jacobian), self.result.shapes, strict=True
            )
        except (TypeError, ValueError):  # one matrix for all the values
            blocks = zip([jacobian], [values.shape], strict=True)
        rows = [self._rows(block, shape) for block, shape in blocks if math.prod(shape)]
        matrix = np.vstack(rows or [np.zeros(sum(self.variables.sizes))])
        return values, self.variables.unravel(matrix)

    def _rows(self, block: Any, lead: tuple[int, ...]) -> np.ndarray:
        """The Jacobian of values of the shape `lead`, over the flat variables."""
        check: Callable[..., list[Any]] = self.variables.matching_leaves
        name, count = f"The Jacobian of {self.name}", math.prod(lead)
        block = block.toarray() if is_sparse(block) else block
        if count == 1 and isinstance(block, np.ndarray) and self.variables.sizes == (block.size,):
            return block.reshape(1, -1)
        return np.hstack([leaf.reshape(count, -1) for leaf in check(block, name, lead)])
