"""The proofs and calls of nonlinear fits: `python -m benchmarks.fits`."""

from collections import defaultdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.problems.fits import Fit, fits

NORMS = {"1-norm": jnp.sum, "max-norm": jnp.max}
# The usual start, and so many less one that are moved by a twentieth.
STARTS = 4


def starts(usual: np.ndarray) -> np.ndarray:
    moves = np.random.default_rng(0).normal(size=(STARTS, usual.size))
    moves[0] = 0
    return usual * (1 + 0.05 * moves) + 0.01 * moves * (usual == 0)


def solver(group: list[Fit]) -> Any:
    """One compiled solve for fits of one size. Its first argument picks the fit and the norm."""

    def loss(fit: Fit, norm: Any, x: Array) -> Array:
        return norm(jnp.abs(fit.residuals(x)))

    losses = [partial(loss, fit, norm) for fit in group for norm in NORMS.values()]

    def solve(which: Array, start: Array) -> tuple[Array, Array]:
        sol = plbl.minimize(partial(jax.lax.switch, which, losses), start)
        return sol.success, sol.nfev

    return jax.jit(jax.vmap(solve, (None, 0)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    groups, results = defaultdict(dict), {}
    for name, fit in fits().items():
        groups[fit.start.size][name] = fit
    for group in groups.values():
        solve = solver(list(group.values()))
        for which, (name, norm) in enumerate((name, norm) for name in group for norm in NORMS):
            results[name, norm] = np.array(solve(which, starts(group[name].start)))
    for (name, norm), (success, _) in results.items():
        if not success.all():
            print(f"{name}, {norm}: {success.sum()} of {STARTS} converge")
    success, calls = np.hstack(list(results.values()))
    mean = np.exp(np.log(calls).mean())
    print(f"{success.sum()} of {success.size} converge, in {mean:.0f} calls (geometric mean)")


if __name__ == "__main__":
    main()
