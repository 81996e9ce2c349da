"""Matching pairs: two nearby iterates between which the function is smooth.

The paper measures a run by the sum of `1 / (length * smoothness)` over pairs that do not overlap,
and finds the best such pairs by a dynamic program. Gap reduction runs it step by step, and
`matching_pairs` over a finished run.
"""

import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from plbl._core.bundle import Bundle, Cut
from plbl._jax.pytrees import assign, pytree


def flatness(bundle: Bundle, cut: Cut, slack: Array) -> Array:
    """One over the empirical smoothness constant L̃ between each cut of `bundle` and `cut`.

    It is zero for an empty slot or a repeated point. Where L̃ is zero, rounding stands in for it.
    """
    view = bundle.seen_from(cut.point, cut.value)
    excess = jnp.maximum(view.errors - slack, view.rounding)
    return jnp.where(excess > 0, view.squared_distances / (2 * excess), 0)


def candidates(earlier: Array, lengths: Array, flatness: Array) -> Array:
    """The progress with a last pair from each slot; S_r is the largest. Length zero bars a slot."""
    return jnp.where(lengths > 0, earlier + flatness / lengths.astype(flatness.dtype), 0)


@pytree
class MatchingPairs:
    """The best sequence of matching pairs in a run. The averages are NaN if there is no pair.

    Attributes:
        pairs: Rows `(left, right)` of indices into the history, in order. Spare rows hold -1.
        count: The number of pairs.
        spacing: Steps per pair, the paper's κ̄.
        length: The harmonic mean of `right - left`, the paper's σ̄.
        smoothness: The weighted harmonic mean of the pairs' empirical smoothness, the paper's L̄.
        progress: What the pairs maximise, the paper's S. It equals
            `steps / (spacing * length * smoothness)`.
    """

    pairs: Array
    count: Array
    spacing: Array
    length: Array
    smoothness: Array
    progress: Array


def matching_pairs(history: Any, *, cuts: int, slack: ArrayLike = 0.0) -> MatchingPairs:
    """Why a run was fast or slow: the paper's statistics of its matching pairs.

    The pairs `(l, r)` do not overlap, are at most `cuts` long, and maximise

        sum of 1 / ((r - l) * L),  where
        L = 2 (f(x_r) - f(x_l) - g_l @ (x_r - x_l) - slack) / |x_r - x_l|^2.

    The theory needs about `spacing * length * smoothness / mu` steps per digit. Too few cuts show
    as a huge smoothness, because every pair within reach then straddles a kink.

    >>> import jax.numpy as jnp, plbl
    >>> f = lambda x: x @ x + abs(x[0])
    >>> sol = plbl.minimize(f, jnp.array([0.01, 1.0]), method=plbl.BL(0.0, cuts=2), history=True)
    >>> bool(plbl.matching_pairs(sol.history, cuts=2).smoothness < 3)
    True

    Args:
        history: `sol.history` of a solve by any method. For a batch, use `vmap`.
        cuts: The longest pair, the paper's m.
        slack: An error that is not counted as curvature, the paper's δ̄.
    """
    if getattr(history, "x", None) is None or not hasattr(history, "gradient"):
        raise ValueError(
            "matching_pairs needs sol.history with its points: solve with history=True, and with "
            "max_evals * x0.size at most 2**24."
        )
    if history.fun.ndim != 1:
        raise ValueError("matching_pairs takes the history of one solve. For a batch, use vmap.")
    if not (isinstance(cuts, numbers.Integral) and cuts >= 1):
        raise ValueError(f"cuts must be an integer of at least 1, but got {cuts!r}.")
    values = history.fun

    def flat(tree: Any) -> Array:
        leaves = [leaf.reshape(values.size, -1) for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate([leaf.astype(values.dtype) for leaf in leaves], axis=1)

    path = Cut(flat(history.x), values, flat(history.gradient), None)
    return _best_pairs(path, jnp.asarray(slack).astype(values.dtype), int(cuts))


@partial(jax.jit, static_argnums=2)
def _best_pairs(path: Cut, slack: Array, cuts: int) -> MatchingPairs:
    dtype, times = path.value.dtype, jnp.arange(path.value.size, dtype=jnp.int32)

    def forward(carry: tuple[Bundle, Array, Array], entry: tuple[Array, Cut]) -> tuple[Any, Any]:
        (bundle, earlier, progress), (time, cut) = carry, entry
        finite = jnp.isfinite(cut.value) & jnp.isfinite(cut.gradient).all()
        flat = flatness(bundle, cut, slack)
        lengths = jnp.where(finite & bundle.filled & (flat > 0), time - bundle.stamps, 0)
        totals = candidates(earlier, lengths, flat)
        chosen = jnp.argmax(totals)
        left = jnp.where(totals[chosen] > progress, bundle.stamps[chosen], -1)
        progress, slot = jnp.maximum(progress, totals[chosen]), time % cuts
        bundle = bundle.put(slot, cut, jnp.where(finite, time, -1))
        return (bundle, assign(earlier, slot, progress), progress), left

    def backward(limit: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        time, left = entry
        taken = (left >= 0) & (time <= limit)
        return jnp.where(taken, left, limit), taken

    blank = Bundle.empty(cuts, jax.tree.map(lambda leaf: leaf[0], path))
    start = blank, jnp.zeros(cuts, dtype), jnp.zeros((), dtype)
    (_, _, progress), lefts = lax.scan(forward, start, (times, path))
    _, taken = lax.scan(backward, times[-1], (times, lefts), reverse=True)

    (rights,) = jnp.nonzero(taken, size=times.size, fill_value=-1)
    pairs = jnp.stack([jnp.where(rights >= 0, lefts[rights], -1), rights.astype(jnp.int32)], axis=1)
    count = taken.sum(dtype=dtype)
    closeness = jnp.where(taken, 1 / (times - lefts).astype(dtype), 0).sum()
    steps = jnp.where(jnp.isfinite(path.point[:, 0]), times, 0).max().astype(dtype)
    return MatchingPairs(
        pairs=pairs,
        count=taken.sum(dtype=jnp.int32),
        spacing=jnp.where(count > 0, steps / count, jnp.nan),
        length=count / closeness,
        smoothness=closeness / progress,
        progress=progress,
    )
