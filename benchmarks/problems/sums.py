"""Generated sums, each with an optimum from another solver. Their `fun` returns the terms."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import plbl
from benchmarks.problems import many
from benchmarks.problems.instances import Instance

BY_TERM = {"terms": True}


def whole(instance: Instance) -> Instance:
    """The same function as one term."""
    options = instance.options | {"terms": False}
    return replace(instance, fun=lambda x: instance.fun(x).sum(), options=options)


def two_stage(scenarios: int, kinds: int = 20, solved: bool = True) -> Instance:
    """How much of each kind of power plant to build, before load and availability are known.

    The second stage serves three blocks of load at least cost, with shedding as the last resort.
    Here that is the merit order, and HiGHS is given it as a linear program.
    """
    rng, durations = np.random.default_rng(0), np.array([0.6, 0.3, 0.1]) / scenarios
    running = np.append(np.sort(rng.uniform(5, 100, kinds)), 500)
    building = 400 / (running[:-1] + 10) * rng.uniform(0.9, 1.1, kinds)
    available = rng.uniform(0.2, 1, (scenarios, kinds))
    loads = rng.lognormal(0, 0.2, (scenarios, 3)) * [50, 80, 120]

    def fun(capacity: Array) -> Array:
        cheaper = jnp.pad(jnp.cumsum(available * capacity[None], axis=1), [(0, 0), (1, 0)])
        unserved = jnp.maximum(loads[..., None] - cheaper[:, None], 0)
        return jnp.append(unserved @ np.diff(running, prepend=0) @ durations, building @ capacity)

    def by_highs() -> float:
        blocks = sp.eye(loads.size)
        usable = sp.vstack([sp.diags(row) for row in np.repeat(available, 3, axis=0)])
        return linprog(
            np.r_[building, np.kron(np.tile(durations, scenarios), running)],
            A_ub=sp.hstack([-usable, sp.kron(blocks, sp.eye(kinds, kinds + 1))]),
            b_ub=np.zeros(usable.shape[0]),
            A_eq=sp.hstack([sp.csr_array((loads.size, kinds)), sp.kron(blocks, [running > 0])]),
            b_eq=loads.ravel(),
            method="highs-ipm",
        ).fun

    options = BY_TERM | {"constraint": plbl.sets.NonNegative()}
    return Instance(fun, kinds, by_highs() if solved else np.nan, options)


def by_column(dual: Instance) -> Instance:
    """A set covering dual with a term for each column, and one for the rows."""
    costs, covers = dual.arrays["costs"], dual.arrays["covers"]

    def fun(prices: Array) -> Array:
        return jnp.append(jnp.maximum(prices @ covers - costs, 0), -prices.sum())

    return Instance(fun, dual.size, dual.f_star, BY_TERM | {"constraint": plbl.sets.NonNegative()})


def total_variation(size: int) -> Instance:
    """With a term for each square and each jump."""
    denoising = many.total_variation(size)

    def fun(x: Array) -> Array:
        return jnp.append((x - denoising.arrays["signal"]) ** 2 / 2, abs(jnp.diff(x)))

    return replace(denoising, fun=fun, options=BY_TERM)


class Workshops:
    """Workshops choose jobs within their own limits, and share some resources, which are priced."""

    def __init__(self, shops: int = 8, jobs: int = 25, resources: int = 6) -> None:
        rng = np.random.default_rng(0)
        self.own = rng.integers(1, 100, (shops, 3, jobs))
        self.shared = rng.integers(1, 100, (shops, resources, jobs))
        self.profits = self.own.mean(axis=1) + self.shared.mean(axis=1)
        self.profits += rng.uniform(0, 20, (shops, jobs))
        self.stock = 0.35 * self.shared.sum(axis=(0, 2))

    def terms(self, prices: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = [self.stock @ prices], [self.stock]
        for own, shared, profits in zip(self.own, self.shared, self.profits, strict=True):
            net, limits = profits - prices @ shared, LinearConstraint(own, ub=own.sum(axis=1) / 2)
            given = {"integrality": 1, "bounds": Bounds(0, 1), "constraints": limits}
            chosen = milp(-net, **given, options={"mip_rel_gap": gap}).x.round()
            values.append(net @ chosen)
            gradients.append(-shared @ chosen)
        return np.array(values), np.array(gradients)

    def solve(self, gap: float) -> tuple[plbl.Solution, float]:
        """The solution, and the error stated: no prices leave more profit than zero ones do."""
        start = np.zeros_like(self.stock)
        error = gap * self.terms(start, 0)[0].sum()
        fun, prices = plbl.from_numpy(self.terms), plbl.sets.NonNegative()
        options = {"constraint": prices, "terms": True, "oracle_error": error}
        return plbl.minimize(fun, start, gap, **options), error
