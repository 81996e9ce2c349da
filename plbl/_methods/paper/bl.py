"""Algorithm 2.1, the bundle-level method with a known optimal value."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._core.feasible import Step
from plbl._core.status import Status
from plbl._jax.pytrees import pytree, select
from plbl._methods.base import Observation, Setting
from plbl._methods.paper import level
from plbl._methods.paper.audit import proved_gap
from plbl._methods.paper.level import AUDIT, MAIN, NOTHING, START, Aim, LevelMethod, LevelState

# An `f_star` may have been rounded down. Once its level set is empty, the level rises by this share
# of the tolerance, and only a second empty set disproves it.
RAISED_LEVEL = 0.9


@pytree
class BL(LevelMethod):
    """Project onto the set where the last `cuts` cuts are at most `f_star` (Algorithm 2.1).

        x⁺ = argmin |y - x|  over feasible y with  f(x_i) + g_i @ (y - x_i) <= f_star  for each i

    It converges linearly on a convex, piecewise smooth function with quadratic growth, once `cuts`
    is at least the number of pieces at the solution. With one cut it takes Polyak's steps. It stops
    within the tolerance of `f_star`, after at most `cuts` more calls that look for a lower value.

    >>> import jax.numpy as jnp, plbl
    >>> sol = plbl.minimize(lambda x: x @ x + abs(x[0]), jnp.ones(2), method=plbl.BL(0.0))
    >>> bool(sol.success)
    True

    Args:
        f_star: The optimal value. A run that disproves it ends `ASSUMPTION_VIOLATED`.
        cuts: The paper's m. The default follows the size of `x0`, as for every method.
    """

    f_star: Array

    _knows_optimum: ClassVar[bool] = True

    def _plan(self, setting: Setting, state: LevelState) -> LevelState:
        best, aim, window = state.best, state.aim, state.window
        tolerance = setting.tolerance(best.value)
        floor = self.f_star - tolerance - level.noise(best)
        audit = level.begin_audit(state, best, 2 * floor - self.f_star, floor)
        audited = level.end(state, Status.CONVERGED)

        fresh = Aim(best.point, self.f_star, best, jnp.int32(NOTHING))
        begun = replace(level.enter(state, MAIN), aim=fresh, resolution=tolerance)
        higher = self.f_star + RAISED_LEVEL * tolerance
        raised = replace(level.enter(state, MAIN), aim=replace(aim, level=higher))
        lowest = best.value - proved_gap(setting.domain, window, best, state.scales)
        disproved = lowest > self.f_star + level.noise(best)
        violated = level.end(state, Status.ASSUMPTION_VIOLATED)
        return level.first_of(
            (best.value < floor, violated),
            (state.phase == AUDIT, audited),
            (best.value - self.f_star <= tolerance, audit),
            (state.phase == START, begun),
            # What is left is an empty level set.
            ((aim.level == self.f_star) & (higher > self.f_star), raised),
            (disproved, violated),
            otherwise=level.end(state, Status.STALLED),
        )

    def _observe(self, setting: Setting, state: LevelState, observed: Observation) -> LevelState:
        best, aim = state.best, state.aim
        gap, tolerance = jnp.maximum(best.value - self.f_star, 0), setting.tolerance(best.value)
        # A relative tolerance shrinks with the value, and a raised level has to stay below it.
        aim = replace(
            aim,
            point=jnp.where(observed.fraction < 1, best.point, aim.point),
            level=jnp.minimum(aim.level, self.f_star + RAISED_LEVEL * tolerance),
        )
        stepped = replace(state, aim=aim, done=gap <= tolerance, resolution=tolerance)
        return replace(select(state.phase == MAIN, stepped, state), gap=gap)

    def _land(self, setting: Setting, state: LevelState, step: Step) -> LevelState:
        return replace(state, aim=replace(state.aim, point=state.trial), done=~step.feasible)
