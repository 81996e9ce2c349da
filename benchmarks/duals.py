"""Oracle calls on the Lagrangian duals and the eigenvalue bound: `python -m benchmarks.duals`."""

import jax
import numpy as np

from benchmarks.calls import calls_to_accuracy
from benchmarks.problems import data
from benchmarks.problems.instances import INSTANCES


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("         variables  to 1e-6  to stop")
    for name, instance in data.available(INSTANCES):
        sol = instance.solve(history=True, max_evals=500)
        reached = calls_to_accuracy(np.asarray(sol.history.fun), instance.f_star)
        print(f"{name:8} {instance.size:9} {reached:8} {sol.nfev:8}  {sol.message}")


if __name__ == "__main__":
    main()
