"""`save` and `load`. The manual's page on saving has the format."""

import os
import sys
import zlib
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax

from plbl._api import archive
from plbl._api.outlines import Builder, Outline, nodes, outline
from plbl._api.solution import Multipliers, Solution
from plbl._certificate import Certificate
from plbl._core.stored import StoredCuts
from plbl._jax.tracers import is_readable
from plbl._loop.driver import History
from plbl._loop.warm_start import Remains, State
from plbl._methods.active.method import ActiveInfo
from plbl._methods.adaptive.method import AdaptiveInfo
from plbl._methods.paper.bl_mu import BLMuInfo
from plbl._methods.paper.ippm import IPPMInfo
from plbl._methods.paper.pf_bl_mu import PfBLMuInfo
from plbl._methods.paper.pf_ippm import PfIPPMInfo

# These names, and those of their fields, are the format. A change to any needs a migration here.
_RECORDS: dict[str, type] = {
    "Solution": Solution,
    "Certificate": Certificate,
    "History": History,
    "Multipliers": Multipliers,
    "ActiveInfo": ActiveInfo,
    "AdaptiveInfo": AdaptiveInfo,
    "BLMuInfo": BLMuInfo,
    "IPPMInfo": IPPMInfo,
    "PfBLMuInfo": PfBLMuInfo,
    "PfIPPMInfo": PfIPPMInfo,
    "Remains": Remains,
    "StoredCuts": StoredCuts,
}
_public = {record: name for name, record in _RECORDS.items()}.get
# The fields of a solution, its certificate and its history that are shaped like `x`.
_LIKE_X = "x", "points", "gradient"


def save(path: str | os.PathLike[str], sol: Solution) -> None:
    """Write a solution, or a batch of them, to one `.npz` file that has no pickle in it.

    An earlier file at `path` is replaced only once the new one is whole.

    Args:
        path: The file's name, to which nothing is added.
        sol: The result of a solve. With its `state`, the solve can go on from the file.

    Example:
        >>> import tempfile, jax.numpy as jnp, plbl
        >>> sol = plbl.minimize(lambda x: jnp.abs(x["a"] - 2), {"a": 0.0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plbl.save(f"{folder}/fit.npz", sol)
        ...     print(plbl.load(f"{folder}/fit.npz").x["a"])
        2.0
    """
    if not isinstance(sol, Solution):
        raise TypeError(f"Call save(path, sol) with a Solution, not a {type(sol).__name__}.")
    if not all(map(is_readable, jax.tree.leaves(sol))):
        raise TypeError(
            "save needs numbers that this process can read. Call it outside jit, vmap and grad, "
            "and gather a batch that lies on several hosts."
        )
    arrays: dict[str, Any] = {}
    remains = None if sol.state is None else _remains(sol.state)
    header = {
        "release": _release(),
        "solution": outline(replace(sol, state=None), "solution", arrays, _public),
        "remains": outline(remains, "remains", arrays, _public),
        "state": outline(sol.state, "state", arrays, _private),
    }
    archive.write(Path(path), header, arrays)


def load(path: str | os.PathLike[str], like: Any = None) -> Solution:
    """Read what `save` wrote. Pass its `state` as `warm_start` to go on with the solve.

    The release that wrote the file goes on as if it had never stopped. Any other goes on from the
    best point and the cuts.

    Args:
        path: The file's name.
        like: An example of `x`, if that has containers other than dicts, lists and tuples. Such
            a container in `aux` or `multipliers` comes back as a dict.

    Returns:
        A `Solution`. Its 64-bit arrays are NumPy's if JAX has those turned off.

    Raises:
        ValueError: The file is damaged, foreign or from a later format, or `like` does not fit.

    Example:
        >>> import tempfile, jax.numpy as jnp, plbl
        >>> distance = lambda x: jnp.linalg.norm(x - 3) + jnp.abs(x).max() / 2
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plbl.save(f"{folder}/run.npz", plbl.minimize(distance, jnp.ones(2), max_evals=3))
        ...     state = plbl.load(f"{folder}/run.npz").state
        >>> bool(plbl.minimize(distance, jnp.ones(2), warm_start=state).success)
        True
    """
    with archive.opened(Path(path)) as (header, read):
        build, stored = Builder(read, _RECORDS.__getitem__), header["solution"]
        complaint = _misfit(stored["items"][stored["keys"].index("x")], like)
        shaped = (
            {} if like is None or complaint else dict.fromkeys(_LIKE_X, partial(_as, like, build))
        )
        sol: Solution = replace(build, fields=shaped)(stored)
        if header["release"] == _release():
            state = Builder(read, _from_private, ordered=True)(header["state"])
        else:
            state = header["remains"] and build(header["remains"]).state
    if complaint:
        raise ValueError(complaint)
    return replace(sol, state=state)


def _remains(state: State) -> Remains:
    """Without the rows that are spare throughout a batch."""
    extract, axis = Remains.of, state._run.started.ndim
    for _ in range(axis):
        extract = jax.vmap(extract)
    with jax.enable_x64(True):  # or a state that was loaded without it would lose digits
        remains: Remains = jax.device_get(jax.jit(extract)(state))
    count = (remains.cuts.terms >= 0).sum(axis).max(initial=0)
    rows = (*[slice(None)] * axis, slice(count))
    cuts = jax.tree.map(lambda leaf: leaf[rows] if leaf.ndim > axis else leaf, remains.cuts)
    return replace(remains, cuts=cuts)


def _misfit(x: Outline, like: Any) -> str | None:
    """Why `like` cannot give its containers to the stored `x`."""

    def layout(part: Outline) -> list[Any]:
        return [(len(n.get("items", ())), list(map(str, _keys(n)))) for n in nodes(part)]

    if like is None:
        others = [node["type"] for node in nodes(x) if node["kind"] == "other"]
        return f"x holds a {others[0]}, so pass an example of it as like=." if others else None
    example = outline(jax.tree.map(lambda _: 0, like), "", {}, _public)
    if layout(example) != layout(x):
        names = [_keys(node) or node["kind"] for node in nodes(x)]
        return f"like is {jax.tree.structure(like)}, but the stored x is made of {names}."
    return None


def _keys(node: dict[str, Any]) -> list[Any]:
    return [tuple(key) if isinstance(key, list) else key for key in node.get("keys", ())]


def _as(like: Any, build: Builder, part: Outline) -> Any:
    leaves = [build(node) for node in nodes(part) if node["kind"] == "array"]
    return jax.tree.unflatten(jax.tree.structure(like), leaves) if part else None


@cache
def _release() -> str:
    """Any change to plbl's source or to JAX may change what the private state means."""
    digest = 0
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest = zlib.crc32(file.read_bytes(), digest)
    return f"{sys.modules['plbl'].__version__} {digest:08x}, jax {jax.__version__}"


def _private(record: type) -> str | None:
    name = f"{record.__module__}:{record.__name__}"
    return name if name.startswith("plbl._") else None


def _from_private(name: str) -> type:
    """It imports nothing, and no code of the class is run."""
    module, _, own = name.partition(":")
    record: type = getattr(sys.modules[module], own)
    if _private(record) != name:
        raise KeyError(name)
    return record
