"""A pytree as named arrays and an *outline* in JSON, which tells how to put them together.

An outline is null for None, or else an object with a `kind`. That of an array has its `name` and
`dtype`. Any other has `items`, which are outlines, and but for a list or a tuple their `keys`.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Outline = dict[str, Any] | None
_PLAIN: dict[str, type] = {"list": list, "tuple": tuple}


def outline(
    tree: Any, name: str, arrays: dict[str, Any], records: Callable[[type], Any]
) -> Outline:
    """Also adds the leaves to `arrays`. `records` names the dataclasses to be built again."""

    def within(kind: str, keys: Any, items: Any, names: Any = None) -> dict[str, Any]:
        pairs = zip(names or range(len(items)), items, strict=True)
        parts = [outline(item, f"{name}/{key}", arrays, records) for key, item in pairs]
        return {"kind": kind, "items": parts} | ({} if keys is None else {"keys": keys})

    if tree is None:
        return None
    if type(tree) in _PLAIN.values():
        return within(type(tree).__name__, None, tree)
    if type(tree) is dict and all(map(_is_plain, tree)):
        return within("dict", sorted(tree), [tree[key] for key in sorted(tree)])
    if jax.tree_util.all_leaves([tree]):
        return _array(tree, name, arrays)
    paths, items = [], []
    for path, item in jax.tree.leaves_with_path(tree, is_leaf=lambda part: part is not tree):
        paths.append(jax.tree_util.keystr(path, simple=True))
        items.append(item)
    if (record := records(type(tree))) is None:
        return within("other", paths, items) | {"type": type(tree).__name__}
    fixed = {field.name for field in dataclasses.fields(tree)} - set(paths)
    settings = {key: getattr(tree, key) for key in sorted(fixed)}
    return within("record", paths, items, paths) | {"type": record, "settings": settings}


@dataclasses.dataclass(frozen=True)
class Builder:
    """It makes pytrees from outlines. A container of another kind becomes a dict of its items."""

    read: Callable[[str], np.ndarray]
    records: Callable[[str], type]
    ordered: bool = False  # or a tuple, in which its leaves keep their order
    fields: Mapping[str, Callable[[Outline], Any]] = dataclasses.field(default_factory=dict)

    def __call__(self, part: Outline) -> Any:
        if part is None:
            return None
        kind = part["kind"]
        if kind == "array":
            return self._array(part)
        if kind == "record":
            pairs = zip(part["keys"], part["items"], strict=True)
            values = {key: self.fields.get(key, self)(item) for key, item in pairs}
            record: Any = object.__new__(self.records(part["type"]))
            vars(record).update(values | {k: _hashable(v) for k, v in part["settings"].items()})
            return record
        items = list(map(self, part["items"]))
        if kind in _PLAIN or (kind == "other" and self.ordered):
            return _PLAIN.get(kind, tuple)(items)
        return dict(zip(map(_hashable, part["keys"]), items, strict=True))

    def _array(self, part: dict[str, Any]) -> Any:
        """It stays with NumPy if JAX would narrow it."""
        array = self.read(part["name"])
        if "generator" in part:
            return jax.random.wrap_key_data(jnp.asarray(array), impl=part["generator"])
        array = array.view(jnp.dtype(part["dtype"]))
        return jax.device_put(array) if jnp.result_type(array) == array.dtype else array


def nodes(part: Outline) -> Iterator[dict[str, Any]]:
    """Every container and array of an outline, in the order of its leaves."""
    if part is not None:
        yield part
        for item in part.get("items", ()):
            yield from nodes(item)


def _array(leaf: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """NumPy's format has no name for bfloat16 and the like, so they are stored as their bits."""
    part = {"kind": "array", "name": name}
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        part["generator"], leaf = str(jax.random.key_impl(leaf)), jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"Only numbers can be saved, but {name} is a {type(leaf).__name__}.")
    arrays[name] = array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")
    return part | {"dtype": array.dtype.name}


def _is_plain(key: Any) -> bool:
    if type(key) is tuple:
        return all(map(_is_plain, key))
    return key is None or type(key) in (str, int, float, bool)


def _hashable(value: Any) -> Any:
    """JSON has made lists of tuples."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
