"""`multistart`: the best of several local solves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from plbl._api.batch import minimize_batch
from plbl._api.solution import Solution
from plbl._jax.pinning import pinned
from plbl._loop.driver import DEFAULT_CTOL


def multistart(fun: Callable[..., Any], x0s: Any, args: Any = (), **options: Any) -> Solution:
    """Solve from each row of `x0s` at once, and return the solution with the lowest value.

    Feasible points come first, and then the least violating. A success is preferred to a failure
    that is lower by less than the success's certified gap.
    `nfev` counts the calls of all the solves; every other field is that of the best one.

    >>> import jax.numpy as jnp, plbl
    >>> wells = lambda x: jnp.minimum(jnp.abs(x + 2) + 1, jnp.abs(x - 3))
    >>> round(float(plbl.multistart(wells, jnp.array([-3.0, 4.0])).x), 2)
    3.0

    Args:
        fun: As in `minimize`.
        x0s: The starts: like `x0`, with a leading axis on every leaf.
        args: Further arguments of `fun`, shared by the solves.
        **options: Those of `minimize_batch`.
    """
    options = {"keep_state": True, **options}
    solutions = minimize_batch(fun, x0s, args, in_axes=(0, None), **options)
    if not solutions.status.size:
        raise ValueError("x0s has no rows. Give multistart at least one start.")
    ctol = options.get("ctol")
    return _best(solutions, DEFAULT_CTOL[solutions.fun.dtype.itemsize] if ctol is None else ctol)


@jax.jit
@pinned
def _best(solutions: Solution, ctol: Any) -> Solution:
    proof = solutions.certificate
    credit = jnp.where(solutions.success & proof.valid, proof.gap, 0)
    scores = jnp.where(jnp.isnan(solutions.fun), jnp.inf, solutions.fun - credit)
    excess = jnp.fmin(jnp.maximum(solutions.violation, jnp.asarray(ctol, scores.dtype)), jnp.inf)
    scores = jnp.where(excess == excess.min(), scores, jnp.inf)
    tied = solutions.success & (scores == scores.min())
    lowest = jnp.argmin(jnp.where(solutions.success, solutions.fun, jnp.inf))
    lane = jnp.where(tied.any(), lowest, jnp.argmin(scores))
    best = jax.tree.map(lambda leaf: leaf[lane], solutions)
    return replace(best, nfev=solutions.nfev.sum(dtype=best.nfev.dtype))
