"""PyGRANSO as a server, since it needs an environment of its own: NumPy below 2, and no JAX.

It reads a start as a line of JSON, asks for each point with a line, and ends a solve with `null`.
"""

import json
import sys

import torch
from pygranso.pygranso import pygranso
from pygranso.pygransoStruct import pygransoStruct


def solve(start: list[float], budget: int) -> None:
    def oracle(variables: pygransoStruct) -> list:
        print(json.dumps(variables.x.ravel().tolist()), file=channel, flush=True)
        if (answer := json.loads(input())) is None:
            raise StopIteration
        value, gradient, *rest = answer
        rest = [None if part is None else column(part) for part in rest]
        return [value, column(gradient), *rest]

    options = pygransoStruct()
    options.torch_device, options.globalAD, options.x0 = torch.device("cpu"), False, column(start)
    options.opt_tol, options.viol_ineq_tol, options.viol_eq_tol = 1e-12, 1e-6, 1e-6
    options.maxit, options.print_level, options.quadprog_info_msg = budget, 0, False
    pygranso(var_spec={"x": [len(start), 1]}, combined_fn=oracle, user_opts=options)


def column(numbers: list) -> torch.Tensor:
    """A vector as a column, and a Jacobian with a column for each row."""
    array = torch.tensor(numbers, dtype=torch.double)
    return array[:, None] if array.ndim == 1 else array.T


if __name__ == "__main__":
    channel, sys.stdout = sys.stdout, sys.stderr
    torch.set_num_threads(1)
    for line in sys.stdin:
        try:
            solve(*json.loads(line))
        except (Exception, SystemExit) as error:  # it exits when an oracle raises
            print(f"PyGRANSO ended with {error!r}")
        print("null", file=channel, flush=True)
