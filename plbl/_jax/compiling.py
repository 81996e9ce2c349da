"""Compiling for a plain call: in the background, and without optimising what is too small to pay.

Only a program that is run on concrete arrays may be given options, so none of this reaches a
program of the user's.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax

from plbl._jax.kernel import is_checked_release
from plbl._jax.lanes import as_lane
from plbl._jax.packing import Packing

# These passes only improve a program, and on a solver's nested loops they take a third of the time.
_OPTIONAL_PASSES = (
    "cpu-parallel-task-assigner",
    "simplify-while-loops",
    "small-while-loop-hoisting",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
    "while-loop-trip-count-annotator",
)
_OPTIMISER_HINTS = "xla_llvm_enable_alias_scope_metadata", "xla_llvm_enable_noalias_metadata"


def compiler_options(*, quick: bool) -> dict[str, Any]:
    """XLA's older code generator compiles faster, and so does a sum that is left in one piece."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if quick else {}
    if is_checked_release():
        skipped = "tree_reduction_rewriter", *(_OPTIONAL_PASSES if quick else ())
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_disable_hlo_passes"] = ",".join(skipped)
        options |= dict.fromkeys(_OPTIMISER_HINTS if quick else (), False)
    return dict(_known(*options.items()))


@cache
def _known(*options: tuple[str, Any]) -> tuple[tuple[str, Any], ...]:
    """XLA drops options from release to release, and refuses a program that is given one."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return tuple(filter(_known, options)) if len(options) > 1 else ()
    return options


class QuickJit:
    """`jax.jit` without optimising. It waits for a call, as an import must not start a backend."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._jit = partial(jax.jit, function, **options)

    @cached_property
    def jitted(self) -> Any:
        return self._jit(compiler_options=compiler_options(quick=True))

    def __call__(self, *operands: Any) -> Any:
        return self.jitted(*operands)


@dataclass(frozen=True)
class Compiled:
    """A program that may still be compiling. A call waits for it."""

    shapes: Any  # of its results
    _future: Future[Callable[..., Any]]

    def __call__(self, *operands: Any) -> Any:
        return self._future.result()(*operands)

    def wait(self) -> None:
        self._future.result()


def in_background(
    function: Callable[..., Any],
    *shapes: Any,
    quick: bool,
    lanes: bool = True,
    donated: Sequence[int] = (),
) -> Compiled:
    """XLA compiles on one core and ignores Ctrl-C, so each program gets a thread."""
    function = as_lane(function) if lanes else function
    lowered = jax.jit(function, donate_argnums=donated).lower(*shapes)
    future: Future[Callable[..., Any]] = Future()

    def work() -> None:
        try:
            future.set_result(lowered.compile(compiler_options(quick=quick)))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="plbl-compile").start()
    return Compiled(Packing.of(lowered.out_info).shapes, future)
