"""A solve whose loop belongs to the caller: what the optax and jaxopt adapters share."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.feasible import Domain, Nudge
from plbl._core.status import RUNNING, Status
from plbl._jax.lanes import as_lane
from plbl._jax.pytrees import when
from plbl._loop.driver import Options
from plbl._loop.turn import Run, advance, open_run
from plbl._methods.base import Method


def start(
    domain: Domain, method: Method, options: Options, point: Array, aux_shape: Any = None
) -> tuple[Run, Array]:
    """A run from the projection of `point`, and the anchor of its nudges."""
    result: tuple[Run, Array] = as_lane(partial(_start, aux_shape))(domain, method, options, point)
    return result


def tell(nudge: Nudge, method: Method, options: Options, run: Run, cut: Cut, usable: Array) -> Run:
    """Take in `cut` if it is `usable` and the run has not ended."""
    result: Run = as_lane(_tell)(nudge, method, options, run, cut, usable)
    return result


def status(run: Run) -> Array:
    """What `Solution.status` would be if the caller's loop ended here."""
    return jnp.where(run.status == RUNNING, Status.MAX_EVALS.value, run.status)


def _start(
    aux_shape: Any, domain: Domain, method: Method, options: Options, point: Array
) -> tuple[Run, Array]:
    setting, run = open_run(method, domain, point, aux_shape, options.within)
    return run, setting.nudge.anchor


def _tell(nudge: Nudge, method: Method, options: Options, run: Run, cut: Cut, usable: Array) -> Run:
    setting = options.within(nudge)
    step = partial(advance, method, setting, cut=cut, target=options.target)
    return when(usable & (run.status == RUNNING), step, run)
