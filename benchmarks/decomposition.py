"""A model for each term against one for the sum, and an inexact oracle against the exact one."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import plbl
from benchmarks.problems import data, instances, many, markets, sums
from benchmarks.timing import best_of


def ending(sol: plbl.Solution, f_star: float) -> str:
    error = (float(sol.fun) - f_star) / (1 + abs(f_star))
    return f"{sol.nfev} calls, {plbl.Status(int(sol.status)).name}, error {error:.0e}"


def timing(solve: Callable[[], plbl.Solution], f_star: float) -> str:
    sol, _, seconds = best_of(solve, repeats=1)
    return f"{ending(sol, f_star)}, {seconds:.2f} s once compiled"


def power() -> None:
    """The larger market comes first, so that its time holds all of the compilation."""
    makers = {name: partial(markets.Market, name) for name in reversed(markets.MARKETS)}
    for name, market in data.available(makers):
        began = time.perf_counter()
        sol = jax.block_until_ready(market.solve())
        between = time.perf_counter()
        least = market.by_highs()
        ours, theirs = between - began, time.perf_counter() - between
        imbalance = market.imbalance(np.array(sol.aux_average))
        print(f"{name}: {ending(sol, least)}; imbalance {imbalance:.0e}")
        print(f"  {ours:.1f} s, {ours / theirs:.2f} times HiGHS's")
        print(f"  again: {timing(market.solve, least)}")
        print(f"  as one term: {timing(market.solve_whole, least)}", flush=True)


def calls() -> None:
    problems = {
        "1,000 scenarios": lambda: sums.two_stage(1000),
        "covering, 500 rows": lambda: sums.by_column(many.covering_dual(500)),
        "total variation, 500 points": lambda: sums.total_variation(500),
        "scp41": lambda: sums.by_column(instances.INSTANCES["scp41"]()),
    }
    for name, instance in data.available(problems):
        print(f"{name}: {timing(instance.solve, instance.f_star)}")
        print(f"  as one term: {timing(sums.whole(instance).solve, instance.f_star)}", flush=True)


def gap() -> None:
    shops = sums.Workshops()
    exact, (rough, error) = shops.solve(0)[0], shops.solve(0.01)
    excess = shops.terms(np.array(rough.x), 0)[0].sum() - exact.fun
    print(f"exact: {ending(exact, exact.fun)}\nto a gap of 1%: {ending(rough, exact.fun)}")
    print(
        f"  stated error {error:.3g}, certified gap {rough.certificate.gap:.3g}, true {excess:.3g}"
    )


def cost() -> None:
    for scenarios in 250, 1000, 4000, 16000:
        instance = sums.two_stage(scenarios, solved=False)
        instance.solve()
        began = time.perf_counter()
        sol = jax.block_until_ready(instance.solve())
        each = (time.perf_counter() - began) / int(sol.nfev) / scenarios
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(sol.state)) / scenarios
        print(f"{scenarios} terms, {sol.nfev} calls: {1e6 * each:.0f} µs a call and term", end=", ")
        print(f"{size:.0f} bytes a term", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (power, calls, gap, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
