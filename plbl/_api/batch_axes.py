"""Splitting a batch's input into what its problems share and what each has of its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._api.task import Task, prepare
from plbl._jax.mappables import as_one_of, is_vmappable
from plbl._jax.pytrees import pytree, static
from plbl._jax.tracers import is_traced
from plbl._oracle.explain import advice, foreign_arguments
from plbl._oracle.tables import as_arrays, is_labelled


@pytree
class _Own:
    """The arrays that differ between the problems, with the batch as their leading axis."""

    x0: dict[int, Any]  # by position among the leaves of x0
    params: dict[int, Any]  # by position among the objective's params
    warm_start: Any


@pytree
class Lanes:
    task: Task  # of the first problem
    own: Any
    x0_structure: Any = static()

    @property
    def count(self) -> int:
        return int(jax.tree.leaves(self.own)[0].shape[0])

    def task_for(self, own: _Own) -> Task:
        """The task of the problem whose arrays are `own`."""
        objective = self.task.objective
        params = tuple(own.params.get(i, leaf) for i, leaf in enumerate(objective.params))
        leaves = enumerate(jax.tree.leaves(objective.unravel(self.task.start)))
        x0 = jax.tree.unflatten(self.x0_structure, [own.x0.get(i, leaf) for i, leaf in leaves])
        start = objective.ravel(x0) if own.x0 else self.task.start
        objective = replace(objective, params=params)
        return replace(self.task, objective=objective, start=start, warm_start=own.warm_start)


def split_lanes(
    fun: Callable[..., Any], x0: Any, args: Any, in_axes: Any, options: dict[str, Any]
) -> Lanes:
    """Check the first problem, and find where the other problems' arrays go in its task."""
    given = jax.tree.leaves(x0)
    x0 = as_arrays(x0, "x0")
    leaves, axes, structure = _flatten((x0, args), in_axes)
    mapped = {
        i: _batch_first(leaf, axis)
        for i, (leaf, axis) in enumerate(zip(leaves, axes, strict=True))
        if axis is not None and isinstance(leaf, Array | np.ndarray)
    }
    warm_start = options.get("warm_start")
    _check_sizes(mapped, warm_start, args)

    starts = {i: leaf for i, leaf in mapped.items() if i < len(given)}
    first = {i: _first(leaf) for i, leaf in mapped.items() if i not in starts}
    # The start keeps its labels, by which the set's are matched.
    leaves[: len(given)] = (
        _first_start(leaf, axes[i], starts[i]) if i in starts else leaf
        for i, leaf in enumerate(given)
    )
    options = {**options, "warm_start": jax.tree.map(_first, warm_start)}

    def task_of(arrays: dict[int, Array]) -> tuple[Task, dict[int, int]]:
        """The task with these arguments, and for each param that is one of them, which."""
        x0, args = structure.unflatten(arrays.get(i, leaf) for i, leaf in enumerate(leaves))
        task = prepare(fun, x0, args, **options)
        sources = {id(array): i for i, array in arrays.items()}
        params = enumerate(task.objective.params)
        return task, {position: sources[id(p)] for position, p in params if id(p) in sources}

    task, sources = task_of(first)
    if len(sources) < len(first) * len(task.objective.program.oracles):
        task, sources = _with_traced(task_of, first)
    own = _Own(starts, {position: mapped[i] for position, i in sources.items()}, warm_start)
    return Lanes(replace(task, warm_start=None), own, jax.tree.structure(x0))


def _with_traced(
    task_of: Callable[[dict[int, Array]], tuple[Task, dict[int, int]]], first: dict[int, Array]
) -> tuple[Task, dict[int, int]]:
    """Trace as `vmap` would, for a `fun` that made tracing hold its concrete arguments fixed."""
    found = []

    def record(arrays: dict[int, Array]) -> None:
        task, sources = task_of(arrays)
        params = enumerate(task.objective.params)
        known = tuple(first[sources[i]] if i in sources else param for i, param in params)
        found.append((replace(task, objective=replace(task.objective, params=known)), sources))

    try:
        jax.vmap(record)({i: array[None] for i, array in first.items()})
    except TypeError as error:
        raise TypeError(
            "fun needs the concrete value of a batched argument, so it cannot run as a batch. Use "
            "jax.numpy and jnp.where on that argument, in place of NumPy and Python's if."
        ) from error
    return found[0]


def _check_sizes(mapped: dict[int, Any], warm_start: Any, args: Any) -> None:
    if not mapped:
        foreign = foreign_arguments(args if isinstance(args, tuple) else (args,), {})
        raise ValueError(
            "in_axes maps no array, so there is no batch size. "
            + (advice(foreign) or "Stack the problems' data in an array, and give it an axis.")
        )
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves((mapped, warm_start))}
    if len(sizes) > 1:
        raise ValueError(
            "The arrays that in_axes maps, and warm_start, must share one batch size, but their "
            f"sizes are {sorted(sizes)}. Give a shared array the axis None, as in "
            "in_axes=(None, (None, 0))."
        )


def _first(batch: Any) -> Array:
    """The first problem's array, or a stand-in if the batch is empty."""
    if not batch.shape[0]:
        return jnp.zeros(batch.shape[1:], jax.typeof(batch).dtype)
    return jnp.array(batch[0]) if isinstance(batch, np.ndarray) else batch[0]


def _first_start(given: Any, axis: Any, batch: Any) -> Any:
    if is_labelled(given) and given.ndim == 2 and batch.shape[0]:
        row = (given.T if axis % 2 else given).iloc[0]
        return row.astype(batch.dtype)
    return _first(batch)


def _flatten(tree: tuple[Any, Any], in_axes: Any) -> tuple[list[Any], list[int | None], Any]:
    """The leaves of `tree`, an axis for each, and the structure that one problem sees."""
    nodes, outer = jax.tree.flatten(tree, is_leaf=is_vmappable)
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            tuple(in_axes) if isinstance(in_axes, list) else in_axes,
            jax.tree.unflatten(outer, range(len(nodes))),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise ValueError(
            f"in_axes must be a prefix of (x0, args), such as (None, 0) or (0, (None, 0)), but it "
            f"is {in_axes!r} and (x0, args) is {outer}."
        ) from None
    pairs = list(zip(nodes, axes, strict=True))
    one = [as_one_of(n, axis) if axis is not None and is_vmappable(n) else n for n, axis in pairs]
    leaves, structure = jax.tree.flatten(jax.tree.unflatten(outer, one))
    return leaves, [axis for node, axis in pairs for _ in jax.tree.leaves(node)], structure


def _batch_first(leaf: Any, axis: int) -> Any:
    if not isinstance(axis, int) or not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"in_axes asks for axis {axis!r} of an array of shape {leaf.shape}. Give a shared "
            "array the axis None."
        )
    if not is_traced(leaf) and getattr(leaf, "is_fully_addressable", False):
        leaf = leaf if len(leaf.devices()) == 1 else np.asarray(leaf)  # chunks are placed afresh
    return (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0) if axis else leaf
