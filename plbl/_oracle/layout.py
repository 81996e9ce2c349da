"""The map between the user's pytree of variables and one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plbl._jax.pytrees import telling_classes_apart
from plbl._oracle.arrays import copied


@telling_classes_apart
@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of ``x0``, with the shape and float dtype of each leaf."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the flat vector: the widest among the leaves."""
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes)

    def ravel(self, tree: Any, name: str = "The point", lead: tuple[int, ...] = ()) -> Array:
        """Flatten a pytree shaped like ``x0`` after its `lead`. ``name`` is for error messages."""
        pairs = zip(self.matching_leaves(tree, name, lead), self.sizes, strict=True)
        parts = [jnp.asarray(leaf, self.dtype).reshape(*lead, size) for leaf, size in pairs]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts, axis=-1)

    def unravel(self, flat: Array | np.ndarray) -> Any:
        """Undo `ravel` along the last axis, keeping any leading axes."""
        leaves, start = [], 0
        for shape, dtype, size in zip(self.shapes, self.dtypes, self.sizes, strict=True):
            part = flat if size == flat.shape[-1] else flat[..., start : start + size]
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
            start += size
        return self.treedef.unflatten(leaves)

    def matching_leaves(self, tree: Any, name: str, lead: tuple[int, ...] = ()) -> list[Any]:
        """The leaves of ``tree``, if it is real and shaped like ``x0``. NumPy's are copies."""
        try:
            # Stopping at x0's leaves lets a list of numbers stand for an array.
            leaves = self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has the structure {jax.tree.structure(tree)}, but x0 has "
                f"{self.treedef}. Give it the same containers and keys as x0."
            ) from None
        for index, (leaf, shape) in enumerate(zip(leaves, self.shapes, strict=True)):
            leaf = leaf.toarray() if hasattr(leaf, "toarray") else leaf
            traced = any(isinstance(part, jax.Array) for part in jax.tree.leaves(leaf))
            try:
                array = jnp.asarray(copied(leaf)) if traced else np.array(leaf)
            except (TypeError, ValueError):
                array = np.asarray(None)
            if not is_real(array.dtype):
                found = array.dtype if array.dtype != object else type(leaf).__name__
                raise TypeError(
                    f"{name} holds {found} where {self._leaf_name(index)} is a real array of "
                    f"shape {shape}. Give it one real number for each entry of x0."
                )
            if lead and array.shape != lead + shape:
                raise ValueError(
                    f"{name} has shape {array.shape} where {self._leaf_name(index)} has shape "
                    f"{shape}. For values of shape {lead} it needs the shape {lead + shape}."
                )
            if array.shape != lead + shape:
                raise ValueError(
                    f"{name} has shape {array.shape} where {self._leaf_name(index)} has shape "
                    f"{shape}. Give it one entry for each entry of x0, in the same shape."
                )
            leaves[index] = array
        return leaves

    def _leaf_name(self, index: int) -> str:
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return "x0" + jax.tree_util.keystr(paths[index][0])


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def layout_of(x0: Any) -> Layout:
    """Check ``x0`` and choose each leaf's dtype.

    Integers and bools become the default float. Python floats follow the arrays beside them, as
    they do in arithmetic, so that a bias of ``0.0`` does not widen a float32 model.
    """
    with_paths, treedef = jax.tree.flatten_with_path(x0)
    chosen = [_leaf_dtype(path, leaf) for path, leaf in with_paths]
    shapes = tuple(np.shape(leaf) for _, leaf in with_paths)
    if not any(math.prod(shape) for shape in shapes):
        raise ValueError("x0 is empty. Pass a starting point with at least one number in it.")
    fixed = [dtype for dtype in chosen if dtype is not None]
    widest = max(fixed, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
    return Layout(treedef, shapes, tuple(widest if dtype is None else dtype for dtype in chosen))


def _leaf_dtype(path: Any, leaf: Any) -> np.dtype | None:
    """The float dtype that a leaf asks for, or None if any will do."""
    name = "x0" + jax.tree_util.keystr(path)
    if type(leaf) is float:
        return None
    dtype = (
        np.dtype(type(leaf)) if type(leaf) in (bool, int, complex) else getattr(leaf, "dtype", None)
    )
    if not isinstance(leaf, int | complex | jax.Array | np.ndarray | np.generic) or dtype is None:
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, not an array or a number. Convert it with "
            "jnp.asarray, or move it to args if it is not a variable."
        )
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, and plbl minimises over real variables. Pass its real and "
            "imaginary parts, as in x0=(z.real, z.imag), and join them inside fun."
        )
    if not is_real(dtype):
        raise TypeError(
            f"{name} has the non-numeric dtype {dtype}. Convert it to floats, or move it to args "
            "if it is not a variable."
        )
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(
            f"{name} is {dtype}, and half precision has too few digits for cuts. "
            "Cast it to float32 or float64."
        )
    if getattr(leaf, "weak_type", False) and not np.shape(leaf):
        return None
    return jax.dtypes.canonicalize_dtype(np.float32 if dtype.itemsize == 4 else np.float64)
