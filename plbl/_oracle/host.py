"""Oracles that run outside JAX."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plbl._jax.callbacks import call_host
from plbl._jax.pytrees import telling_classes_apart
from plbl._jax.references import reference
from plbl._jax.tracers import is_traced
from plbl._oracle import calls
from plbl._oracle.layout import Layout, is_real, layout_of


@telling_classes_apart
@dataclasses.dataclass(frozen=True)
class _AuxSpec:
    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, example: Any) -> "_AuxSpec":
        leaves, treedef = jax.tree.flatten(example)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        for array in arrays:
            if not is_real(array.dtype) and array.dtype.kind != "c":
                raise TypeError(
                    f"aux holds a value of dtype {array.dtype}. Return only numbers and numeric "
                    "arrays in aux."
                )
        canonical = jax.dtypes.canonicalize_dtype
        return cls(
            treedef, tuple(jax.ShapeDtypeStruct(a.shape, canonical(a.dtype)) for a in arrays)
        )

    def conform(self, aux: Any) -> list[np.ndarray]:
        try:
            arrays = [np.asarray(leaf) for leaf in self.treedef.flatten_up_to(aux)]
        except (TypeError, ValueError):
            arrays = None
        if arrays is None or [a.shape for a in arrays] != [spec.shape for spec in self.leaves]:
            expected = self.treedef.unflatten(spec.shape for spec in self.leaves)
            raise ValueError(
                f"The oracle returned aux with shapes {jax.tree.map(np.shape, aux)}, not "
                f"{expected}. Keep aux's structure and shapes the same in every call."
            )
        converted = [np.array(a, spec.dtype) for a, spec in zip(arrays, self.leaves, strict=True)]
        for before, after in zip(arrays, converted, strict=True):
            if after.dtype.kind in "biu" and not np.array_equal(before, after):
                raise TypeError(
                    f"The oracle returned {before.dtype} values in aux that do not fit the "
                    f"{after.dtype} expected there. Return floats in every call, or pass a float "
                    "example as from_numpy(oracle, aux=example)."
                )
        return converted


def _split(result: Any, has_aux: bool, terms: bool) -> tuple[Any, Any, Any]:
    """The value, the gradient and aux from whatever the oracle returned."""
    form = "((f, aux), g)" if has_aux else "(f, g)"
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"The oracle given to from_numpy must return {form}, with g a subgradient at x, but "
            f"it returned {type(result).__name__}"
            + (f" of length {len(result)}." if isinstance(result, tuple | list) else ".")
        )
    value, gradient = result
    paired = isinstance(value, tuple | list) and len(value) == 2
    paired = paired and (not terms or np.ndim(value[0]) > 0)  # a list may hold two terms
    if has_aux and not paired:
        raise TypeError(f"has_aux=True needs the oracle to return {form}, but it returned (f, g).")
    if paired and not has_aux:
        raise TypeError(
            "The oracle returned ((f, aux), g). Pass has_aux=True; if the oracle is called from "
            "inside another function, also declare aux with from_numpy(oracle, aux=example)."
        )
    value, aux = value if has_aux else (value, None)
    value = np.asarray(value)
    found = f"but it is {value.dtype} with shape {value.shape}"
    if terms and not (value.ndim == 1 and value.size and is_real(value.dtype)):
        raise TypeError(
            f"With terms=True, the oracle's value must be a real vector with an entry for each "
            f"term, {found}. Return the terms without summing them."
        )
    if not terms and (value.ndim or not is_real(value.dtype)):
        raise TypeError(
            f"The oracle's value must be a real scalar, {found}. Return float(f), or pass "
            "terms=True if these are the terms of a sum."
        )
    return value, gradient, aux


def flatten_arguments(arguments: Any, is_array: Callable[[Any], bool]) -> tuple[list[Any], Any]:
    """Flatten ``(args, kwargs)``, leaving whole each container that holds no array."""

    def is_whole(node: Any) -> bool:
        outer = any(node is part for part in (arguments, *arguments))
        return not outer and not any(map(is_array, jax.tree.leaves(node)))

    return jax.tree.flatten(arguments, is_leaf=is_whole)


class _Objects:
    """What the host needs that is no array: the oracle, and the rest of its arguments."""

    def __init__(self, oracle: Callable[..., Any], treedef: Any, leaves: list[Any]) -> None:
        self._oracle, self._treedef = oracle, treedef
        self._converters = {i: _converter(a) for i, a in enumerate(leaves) if _is_jax(a)}
        self._leaves = [None if _is_jax(leaf) else leaf for leaf in leaves]

    def __call__(self, point: Any, arrays: list[Any]) -> Any:
        leaves = list(self._leaves)
        for (index, convert), array in zip(self._converters.items(), arrays, strict=True):
            leaves[index] = convert(array)
        args, kwargs = self._treedef.unflatten(leaves)
        return self._oracle(point, *args, **kwargs)

    def key(self) -> Hashable:
        return reference((self._oracle, self._treedef, *self._leaves, *self._converters.items()))


@dataclasses.dataclass(frozen=True)
class _Callback:
    """One host call over flat lists of arrays. Equal callbacks share a compiled solve."""

    layout: Layout
    aux: _AuxSpec | None
    lead: tuple[int, ...]  # the shape of the value
    key: Hashable
    objects: Callable[[], _Objects] = dataclasses.field(compare=False)

    def __call__(self, inputs: list[Any]) -> list[np.ndarray]:
        count = len(self.layout.shapes)
        point = self.layout.treedef.unflatten(np.array(leaf) for leaf in inputs[:count])
        result = self.objects()(point, inputs[count:])
        value, gradient, aux = _split(result, self.aux is not None, bool(self.lead))
        if value.shape != self.lead:
            raise ValueError(
                f"The oracle returned {value.size} terms, not {self.lead[0]}. Return the same "
                "terms in every call, and as many as aux has rows."
            )
        parts = self.layout.matching_leaves(gradient, "The oracle's gradient", self.lead)
        # Copies, because an oracle may reuse its buffers in the next call.
        return [
            np.array(value, self.layout.dtype),
            *(np.array(part, dtype) for part, dtype in zip(parts, self.layout.dtypes, strict=True)),
            *(self.aux.conform(aux) if self.aux else []),
        ]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_host(callback: _Callback, inputs: list[Any]) -> list[Any]:
    layout, lead = callback.layout, callback.lead
    specs = [
        jax.ShapeDtypeStruct(lead, layout.dtype),
        *map(jax.ShapeDtypeStruct, [lead + shape for shape in layout.shapes], layout.dtypes),
        *(callback.aux.leaves if callback.aux else ()),
    ]
    return call_host(callback, specs, inputs)


@_call_host.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError(
        "An oracle wrapped by plbl.from_numpy runs outside JAX and cannot be differentiated. To "
        "minimise it, pass value_and_grad=True. To differentiate the solution, write the "
        "objective with jax.numpy, or put jax.lax.stop_gradient on what the solve is given."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class HostOracle:
    """A host function that JAX can call. Made by `from_numpy`."""

    oracle: Callable[..., Any]
    aux: _AuxSpec | None
    # Where the call in progress keeps its objects. Without one, the program holds them itself.
    slot: int | None = None
    lead: tuple[int, ...] = ()  # the shape of the value

    def __call__(self, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        layout = layout_of(x)
        point = [jnp.asarray(a, t) for a, t in zip(jax.tree.leaves(x), layout.dtypes, strict=True)]
        # A program that holds its objects is keyed by them, and containers are often made afresh.
        given, lent = (args, kwargs), self.slot is not None
        leaves, treedef = flatten_arguments(given, _is_jax) if lent else jax.tree.flatten(given)
        traced = list(filter(_is_jax, leaves))
        objects = _Objects(self.oracle, treedef, leaves)
        if self.slot is None:
            callback = _Callback(layout, self.aux, self.lead, objects.key(), lambda: objects)
        else:
            calls.put(self.slot, objects)
            lender = partial(calls.get, self.slot)
            callback = _Callback(layout, self.aux, self.lead, self.slot, lender)
        if any(is_traced(leaf) for leaf in [*point, *traced]):
            value, *rest = _call_host(callback, [*point, *traced])
        else:
            value, *rest = callback([*point, *traced])
        gradient = layout.treedef.unflatten(rest[: len(point)])
        if self.aux is None:
            return value, gradient
        return (value, self.aux.treedef.unflatten(rest[len(point) :])), gradient

    def for_this_call(self) -> "HostOracle":
        """The oracle for one trace, whose program serves other oracles and objects as well."""
        return dataclasses.replace(self, slot=calls.reserve())

    def shaped(
        self, x: Callable[[], Any], arguments: Any, *, has_aux: bool, terms: bool
    ) -> "HostOracle":
        """Learn the shapes in aux and the number of terms, if need be from a call at ``x()``.

        Ones stand in for traced arguments, whose values are not known yet.
        """
        rows = [leaf.shape[:1] for leaf in self.aux.leaves if leaf.shape] if self.aux else []
        if (self.aux or not has_aux) and (rows or not terms):
            return dataclasses.replace(self, lead=rows[0] if terms else ())
        point = jax.tree.map(np.array, x())
        leaves, treedef = flatten_arguments(arguments, _is_jax)
        known = [np.ones(a.shape, a.dtype) if is_traced(a) else a for a in filter(_is_jax, leaves)]
        try:
            result = _Objects(self.oracle, treedef, leaves)(point, known)
        except Exception as error:
            error.add_note(
                "plbl made this call to learn the shapes of the results, with stand-ins for any "
                "traced values. from_numpy(oracle, aux=example) makes no such call."
            )
            raise
        value, _, aux = _split(result, has_aux, terms)
        return HostOracle(self.oracle, _AuxSpec.of(aux) if has_aux else None, lead=value.shape)


def _converter(leaf: Any) -> Callable[[Any], Any]:
    was_python_float = leaf.weak_type and leaf.shape == () and leaf.dtype.kind == "f"
    return float if was_python_float else np.array


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def from_numpy(oracle: Callable[..., Any], *, aux: Any = None) -> Callable[..., Any]:
    """Wrap an oracle that runs outside JAX, so that the solver can call it.

    The result works under ``jit``, and under ``vmap`` with one call after another. It cannot be
    differentiated or exported. A solve with it returns only when it has ended, so the oracle sees
    the objects in ``args`` as they are during the call.

    Args:
        oracle: ``oracle(x, *args)`` returns ``(f, g)``, the value and a subgradient shaped like
            ``x``, or ``((f, aux), g)`` for use with ``has_aux=True``. ``x`` is a writable NumPy
            copy of the point, in the structure of ``x0``. With ``terms=True``, ``f`` is a vector,
            and ``g`` has a row for each term and may be a SciPy sparse matrix.
        aux: An example of ``aux``, for its shapes and dtypes. Without it, ``has_aux=True`` or
            ``terms=True`` costs one more call, when the solve is traced.

    Returns:
        A function to pass as ``fun``. It implies ``value_and_grad=True``.

    Example:
        >>> import numpy as np, plbl
        >>> fun = plbl.from_numpy(lambda x: (np.abs(x - 1).sum(), np.sign(x - 1)))
        >>> value, gradient = fun(np.array([0.0, 3.0]))
        >>> float(value), gradient.tolist()
        (3.0, [-1.0, 1.0])
        >>> plbl.minimize(fun, np.zeros(2)).x.round(2).tolist()
        [1.0, 1.0]
    """
    if not callable(oracle):
        raise TypeError(
            f"from_numpy needs a function oracle(x) -> (f, g), but got {type(oracle).__name__}."
        )
    return HostOracle(oracle, None if aux is None else _AuxSpec.of(aux))
