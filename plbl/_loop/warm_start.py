"""The state that a solve leaves for a warm start, and the checks that it suits the next one."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Bundle, Cut
from plbl._core.status import Status
from plbl._core.stored import StoredCuts
from plbl._jax.checksum import checksum_of
from plbl._jax.pytrees import pytree, select
from plbl._loop.turn import Run, next_point, reaches
from plbl._methods.active import ActiveSet, Recall
from plbl._methods.base import Method, Setting


@pytree
class State:
    """What `warm_start` needs. Its contents are private: `plbl.save` stores it."""

    _run: Run
    _checksum: Array

    @property
    def _is_bare(self) -> bool:
        """Whether it is no more than its `Remains`, which are safe with any problem."""
        return isinstance(self._run.method_state, StoredCuts)


@pytree
class Remains:
    """What any release can go on from: the best cut, and others. The names are a format."""

    point: Array
    value: Array  # infinite if no call had a finite answer
    gradient: Array
    cuts: StoredCuts

    @classmethod
    def of(cls, state: State) -> "Remains":
        run, own = state._run, state._run.method_state
        parts = jax.tree.leaves(own, is_leaf=lambda part: isinstance(part, Bundle))
        cuts = own if state._is_bare else StoredCuts.none(run.start)
        if bundles := [part for part in parts if isinstance(part, Bundle)]:
            cuts = StoredCuts.of(bundles[0], jnp.logical_not(getattr(own, "restoring", False)))
        value = jnp.where(run.started, run.best.value, jnp.inf)
        return cls(run.best.point, value, run.best.gradient, cuts)

    @property
    def state(self) -> State:
        """It may be a batch, and of NumPy arrays."""
        best, zero = Cut(self.point, self.value, self.gradient, None), self.cuts.parts * 0
        run = Run(self.cuts, self.point, self.point, best, self.value < jnp.inf, zero, zero, zero)
        return State(run, zero.astype("uint32"))


def kept(method: Method, run: Run) -> Run:
    return replace(run, method_state=method._kept(run.method_state))


def checksum_for(method: Method, problem: Any, xp: Any = jnp) -> Any:
    """It guards cuts, so a method that keeps none is spared the pass over the data."""
    return xp.uint32(0) if isinstance(method, ActiveSet) else checksum_of(problem, xp)


def handed_over(method: Method, start: Array, state: State | None) -> tuple[Array, Any]:
    """The start and the state to solve with.

    `ActiveSet` takes the best point, and a `Recall` of its own. It leaves others that point alone.
    """
    if state is None:
        return start, None
    own = state._run.method_state
    if not (isinstance(method, ActiveSet) or isinstance(own, Recall)):
        return start, state
    recall = own if isinstance(method, ActiveSet) and isinstance(own, Recall) else None
    return jnp.where(state._run.started, state._run.best.point, start), recall


def fitted(state: State, run: Run) -> Run:
    """The old run, in the containers of the new one: a file cannot hold all those of `aux`."""

    def describe(run: Run) -> str:
        largest = max(jax.tree.leaves(run.method_state), key=lambda leaf: leaf.size)
        return f"{type(run.method_state).__name__} with buffers of shape {largest.shape}"

    def types(run: Run) -> Any:
        return type(run.method_state), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(run)]

    old = state._run
    if state._is_bare:
        return old
    if types(old) != types(run):
        raise ValueError(
            f"warm_start has the wrong shape: it is for {describe(old)}, but this solve"
            f" has {describe(run)}. Use the method, cuts, constraints and aux of the solve that "
            "made it, or drop warm_start and start from x0=sol.x."
        )
    same: Run = jax.tree.unflatten(jax.tree.structure(run), jax.tree.leaves(old))
    return same


def resumed(method: Method, setting: Setting, fresh: Run, old: Run, cut: Cut, target: Array) -> Run:
    """Go on with the old cuts if the problem is the same, and else from the old best point.

    Cuts of another function would certify a wrong answer. The checksum notices other data and
    other code. It cannot see into a host oracle, so the `cut` at the best point is compared too.
    """
    noise, cut = 64 * jnp.finfo(cut.value.dtype).eps, replace(cut, terms=None)
    size = jnp.abs(cut.value) + jnp.abs(cut.gradient) @ jnp.abs(cut.point)
    same = jnp.abs(cut.value - old.best.value) <= noise * size + setting.tolerance(cut.value) / 100
    change = jnp.linalg.norm(cut.gradient - old.best.gradient)
    same &= change <= jnp.sqrt(noise) * jnp.linalg.norm(cut.gradient)
    if (now := cut.relations) is not None and (then := old.best.relations) is not None:
        sizes = noise * jnp.abs(now.values) + 64 * now.rounding(cut.point)
        same &= (jnp.abs(now.values - then.values) <= sizes).all()
        same &= jnp.allclose(now.gradients, then.gradients, jnp.sqrt(noise), 0)
    if isinstance(old.method_state, StoredCuts):
        state = method._primed(fresh.method_state, old.method_state, cut.value)
        return replace(fresh, best=cut, method_state=select(same, state, fresh.method_state))
    reached = reaches(setting, old.best, target)
    run = replace(
        old,
        method_state=method._resume(setting, old.method_state),
        failures=fresh.failures,
        fraction=fresh.fraction,
        status=jnp.where(reached, Status.TARGET_REACHED.value, fresh.status),
    )
    return select(same, replace(run, point=next_point(setting, run)), replace(fresh, best=cut))
