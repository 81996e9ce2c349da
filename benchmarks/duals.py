"""Oracle calls on the Lagrangian duals and the eigenvalue bound: `python -m benchmarks.duals`."""

from functools import partial

import jax
import numpy as np

from benchmarks.calls import calls_to_accuracy
from benchmarks.problems import data
from benchmarks.problems.instances import INSTANCES
from benchmarks.timing import best_of


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("         variables  to 1e-6  to stop  first, s  again, s")
    for name, instance in data.available(INSTANCES):
        sol, first, again = best_of(partial(instance.solve, history=True, max_evals=500))
        reached = calls_to_accuracy(np.asarray(sol.history.fun), instance.f_star)
        counts = f"{instance.size:9} {reached:8} {sol.nfev:8}"
        print(f"{name:8} {counts} {first:9.1f} {again:9.2f}  {sol.message}")


if __name__ == "__main__":
    main()
