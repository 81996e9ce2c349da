"""A batch in lockstep, the path of an accelerator, against the same batch in turn on the CPU.

Run `python -m benchmarks.lockstep`, with `--platform gpu` if there is one.
"""

import argparse
import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

from benchmarks.problems.families import FAMILIES
from benchmarks.throughput import BUNDLE, batched
from benchmarks.timing import best_of
from plbl._api import task
from plbl._jax import jaxprs, lanes
from plbl._jax.compiling import compiler_options
from plbl._loop import driver


@contextlib.contextmanager
def in_lockstep() -> Iterator[None]:
    """Have `vmap` batch a solve's own operations, on any platform."""
    traced = False

    def run(function: Callable[..., Any], *operands: Any, counted: bool = False) -> Any:
        nonlocal traced
        traced = True
        with jax.default_matmul_precision("highest"):
            return function(lanes.Schedule(False, None), *lax.stop_gradient(operands))

    # JAX keeps the usual traces of the last two, so they are replaced by functions it has not seen.
    with (
        mock.patch.object(lanes, "run", run),
        mock.patch.object(task, "_as_one_program", task._as_one_program.__wrapped__),
        mock.patch.object(driver, "solve", partial(driver.solve)),
    ):
        yield
    if not traced:
        raise RuntimeError("No solve was traced in lockstep: a cache has served the usual one.")


def with_loop_tests(function: Callable[..., Any], *data: Any) -> tuple[Any, int]:
    """The result, and how often a loop's condition was tested. On a GPU each waits for the host."""
    tests: list[None] = []

    def counted(part: Any, *, trips: bool = False) -> Any:
        if isinstance(part, tuple):
            return tuple(map(counted, part))
        if not isinstance(part, jaxprs.ClosedJaxpr):
            return part

        def evaluate(inputs: Sequence[Any]) -> list[Any]:
            if trips:
                jax.debug.callback(lambda: tests.append(None))
            return jaxprs.evaluate(part, inputs, step)

        return jaxprs.retrace(part, evaluate)

    def step(eqn: jaxprs.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name == "while":
            jax.debug.callback(lambda: tests.append(None))
            return jaxprs.bind(
                eqn, inputs, body_jaxpr=counted(eqn.params["body_jaxpr"], trips=True)
            )
        if eqn.primitive.name == "custom_jvp_call":
            return jaxprs.evaluate(eqn.params["call_jaxpr"], inputs, step)
        if "while" not in jaxprs.primitive_names(tuple(eqn.params.values())):
            return jaxprs.bind(eqn, inputs)
        return jaxprs.bind(
            eqn,
            inputs,
            **{
                name: counted(eqn.params[name])
                for name in eqn.params.keys() & {"jaxpr", "branches"}
            },
        )

    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*data)
    quick = compiler_options(quick=True)
    run = jax.jit(lambda *data: jaxprs.evaluate(closed, data, step), compiler_options=quick)
    leaves = jax.block_until_ready(run(*data))
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), len(tests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", default="cpu", help="of the batch in lockstep")
    parser.add_argument("--batch", type=int, default=1024)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cpu, device = jax.devices("cpu")[0], jax.devices(options.platform)[0]
    print("| Family | In turn, µs | In lockstep, µs | Ratio | Most calls | Loop tests |")
    print("|---|---|---|---|---|---|")
    rows: dict[str, Any] = {name: (family, BUNDLE) for name, family in FAMILIES.items()}
    rows |= {f"{name}, read": (FAMILIES[name], None) for name in ("median regression", "SVM")}
    for name, (family, method) in rows.items():
        data = family.draw(np.random.default_rng(0), options.batch)
        reference, _, turn = best_of(batched(family, method), *jax.device_put(data, cpu))
        with in_lockstep():
            sol, _, step = best_of(
                batched(family, method), *jax.device_put(data, device), repeats=2
            )
            tests = with_loop_tests(batched(family, method), *jax.device_put(data, device))[1]
        if not (sol.success.all() and np.allclose(sol.fun, reference.fun, rtol=1e-5, atol=1e-7)):
            raise SystemExit(f"{name}: the two paths disagree. {sol.message}")
        times = (f"{1e6 * seconds / options.batch:,.0f}" for seconds in (turn, step))
        cells = name, *times, f"{step / turn:.1f}", sol.nfev.max(), tests
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
