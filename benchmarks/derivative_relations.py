"""Jacobians of `x` and `fun` through active constraints, against those of a planted KKT system.

Each problem is made of quadratic pieces. One is the objective, one lies under an absolute value in
it, one is an equality, and each inequality is the larger of two. The parameters move them all.
"""

import argparse
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.stress.case import stack

PIECES, PARAMETERS = 9, 3


class Planted(NamedTuple):
    solution: Any
    slopes: Any
    bowls: Any
    gaps: Any
    lifts: Any  # of each piece, by the parameters
    tilts: Any
    scales: Any
    prices: Any


def plant(seed: int, size: int) -> Planted:
    rng = np.random.default_rng([seed, size])
    active = np.r_[True, True, True, rng.permutation(6) < rng.integers(1, min(size - 2, 6) + 1)]
    prices = np.r_[1, rng.uniform(-0.9, 0.9), rng.normal(), rng.uniform(0.1, 2, 6)] * active
    slopes = rng.normal(size=(PIECES, size))
    slopes[0] = -prices[1:] @ slopes[1:]
    bowls = np.r_[1, 0, rng.uniform(-0.1, 0.1), rng.uniform(0, 1, 6) * rng.integers(2, size=6)]
    gaps, lifts = rng.uniform(0.1, 2, PIECES) * ~active, rng.normal(size=(PIECES, PARAMETERS))
    tilts, scales = rng.normal(size=(PIECES, size, PARAMETERS)), 10 ** rng.uniform(-4, 4, 4)
    return Planted(rng.normal(size=size), slopes, bowls, gaps, lifts, tilts, scales, prices)


def answer(theta: Array, p: Planted) -> Array:
    def pieces(x: Array) -> Array:
        z = x - p.solution
        return (p.slopes + p.tilts @ theta) @ z + p.bowls * (z @ z) / 2 - p.gaps + p.lifts @ theta

    sol = plbl.minimize(
        lambda x: pieces(x)[0] + jnp.abs(pieces(x)[1]),
        jnp.zeros_like(p.solution),
        inequalities=lambda x: p.scales[1:] * pieces(x)[3:].reshape(3, 2).max(axis=1),
        equalities=lambda x: p.scales[0] * pieces(x)[2],
    )
    return jnp.append(sol.x, sol.fun)


def exact(p: Planted) -> np.ndarray:
    size, active = p.solution.size, np.flatnonzero(p.prices)[1:]
    rows, zeros = p.slopes[active], np.zeros((active.size, active.size))
    system = np.block([[p.prices @ p.bowls * np.eye(size), rows.T], [rows, zeros]])
    drift = np.vstack([np.tensordot(p.prices, p.tilts, 1), p.lifts[active]])
    return np.vstack([-np.linalg.solve(system, drift)[:size], p.prices @ p.lifts])


def errors(size: int, count: int, jit: Any = jax.jit) -> np.ndarray:
    """Each Jacobian's, relative to its largest entry."""
    problems = [plant(seed, size) for seed in range(count)]
    found = jit(jax.vmap(partial(jax.jacfwd(answer), np.zeros(PARAMETERS))))(stack(problems))
    wanted = np.stack([exact(p) for p in problems])
    return np.abs(found - wanted).max(axis=(1, 2)) / np.abs(wanted).max(axis=(1, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="of problems of each size")
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    for size in 4, 12:
        found = errors(size, count)
        right, missing = (found <= 1e-4).sum(), np.isnan(found).sum()
        print(f"n = {size}: {right} within 1e-4, {missing} NaN, {count - right - missing} wrong")
        print("  seeds that are not:", np.flatnonzero(~(found <= 1e-4)).tolist(), flush=True)


if __name__ == "__main__":
    main()
