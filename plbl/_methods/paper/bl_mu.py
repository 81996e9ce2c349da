"""Algorithm 4.2, the bundle-level method with a known growth modulus."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, static
from plbl._methods.base import Setting
from plbl._methods.paper import gap_reduction, level
from plbl._methods.paper.gap_reduction import ReducingMethod
from plbl._methods.paper.level import AUDIT, START, LevelState

# A value this share of the tolerance below the lower bound disproves it; less may be noise.
DISPROOF = 0.25


@pytree
class BLMuInfo:
    """`lower_bound` is at most the optimal value. It is `-inf` if the run disproved `mu`."""

    lower_bound: Array


@pytree
class BLMu(ReducingMethod):
    """Reduce the gap between bounds on the optimum to the tolerance (Algorithms 4.1 and 4.2).

    For a convex `f` with `f(x) - f* >= mu / 2 * dist(x, minimisers)**2`. It takes the steps of `BL`
    with, in place of `f_star`,

        level = lower + (upper - lower) / 3,

    and a level that proves to be below the optimum becomes the lower bound. Before it reports
    success, a certificate search looks for a value below `sol.info.lower_bound`.

    >>> import jax.numpy as jnp, plbl
    >>> sol = plbl.minimize(lambda x: x @ x + abs(x[0]), jnp.ones(2), method=plbl.BLMu(2.0))
    >>> bool(sol.info.lower_bound <= 0 <= sol.fun)
    True

    Args:
        mu: The growth modulus, or any positive number below it.
        trigger: What shows a level to be below the optimum: the length of the `"path"`, or the
            matching `"pairs"` as in the paper, which never fires sooner.
        cuts: The paper's m. The default follows the size of `x0`, as for every method.
    """

    mu: Array
    trigger: str = static(default="path")

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        best, reduction = state.best, state.reduction
        # After a warm start, the old bound stands unless it rested on a larger modulus.
        held = jnp.where(reduction.modulus <= self.mu, reduction.lower, -jnp.inf)
        lower = jnp.maximum(held, best.value - 2 * (best.gradient @ best.gradient) / self.mu)
        tolerance = setting.tolerance(best.value)
        margin = DISPROOF * tolerance + level.noise(best)
        floor, blind = reduction.lower - margin, state.scales.unlike & ~level.audit_proved(state)
        return level.first_of(
            (state.phase == START, gap_reduction.reset(state, best, lower, self.mu)),
            (best.value < floor, level.end(state, Status.ASSUMPTION_VIOLATED)),
            # In unlike units, an audit that found nothing is no check of `mu` unless it closed.
            ((state.phase == AUDIT) & blind, level.end(state, Status.STALLED)),
            (state.phase == AUDIT, level.end(state, Status.CONVERGED)),
            (reduction.gap <= tolerance, level.begin_audit(state, best, floor - 3 * margin, floor)),
            otherwise=gap_reduction.go_on(state),
        )

    def _review(self, setting: Setting, state: LevelState) -> LevelState:
        return replace(state, gap=jnp.maximum(state.best.value - state.reduction.lower, 0))

    def _info(self, setting: Setting, state: LevelState, returned: Cut) -> BLMuInfo:
        void = (state.status == Status.ASSUMPTION_VIOLATED.value) | (state.phase == START)
        return BLMuInfo(
            jnp.where(void, -jnp.inf, jnp.minimum(state.reduction.lower, returned.value))
        )
