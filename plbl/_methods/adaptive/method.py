"""`AdaptiveLevel`, the bundle method."""

from dataclasses import field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.status import RUNNING, Stall, Status
from plbl._core.stored import StoredCuts
from plbl._jax.kernel import VECTOR_WIDTH
from plbl._jax.pytrees import pytree, static
from plbl._methods.adaptive import constrained, trial
from plbl._methods.adaptive.constrained import ConstrainedState
from plbl._methods.adaptive.penalty import PenalisedModel
from plbl._methods.adaptive.report import final_certificate
from plbl._methods.adaptive.state import AdaptiveState, known_convex
from plbl._methods.adaptive.stopping import ConvexRule, LocalRule
from plbl._methods.adaptive.turn import learn
from plbl._methods.base import VERTEX_DIMENSION, Method, Observation, Report, Setting

# The buffer holds every cut that can meet at a vertex while that takes no more numbers than this,
# which is up to 2,048 variables. Beyond that it shrinks, so that no size is a cliff.
VERTEX_NUMBERS = 2048 * (2048 + 6)
# It shrinks too where the cuts' `aux` would take more than this many.
AUX_NUMBERS = 2**26


@pytree
class AdaptiveInfo:
    """What `AdaptiveLevel` found out."""

    nonconvex: Array
    _proved_convex: Array = field(repr=False)
    _unexplained: Array = field(repr=False)  # a given cut passed above a value, as noise makes it


@pytree
class AdaptiveLevel(Method):
    """A variable-metric proximal bundle method that stops on the paper's certificate.

    It is the default wherever `ActiveSet` is not.

    From the best point `c`, with cuts `l_i` and a metric `M` learned by BFGS, it steps to

        argmin  max_i l_i(x) + (x - c) @ M @ (x - c) / 2t    over the set,

    and adapts the proximal parameter `t` as it goes. It is not one of Zhang and Sra's methods, and
    their rates do not cover it.

    It stops when cuts within the tolerance have gradients that cancel to rounding, entry by entry.
    Unless the objective is known to be convex, it first tests that proof with further calls.
    `sol.info.nonconvex` says whether the objective was treated as nonconvex, in which case the
    certificate is local.

    >>> import jax.numpy as jnp, plbl
    >>> circle = lambda x: jnp.abs(x @ x - 1) + x[0]
    >>> sol = plbl.minimize(circle, jnp.array([0.5, 2.0]), method=plbl.AdaptiveLevel(convex=False))
    >>> bool(sol.success), round(float(sol.fun), 2)
    (True, -1.0)

    Args:
        convex: True assumes a convex objective, and a run that disproves it ends
            `ASSUMPTION_VIOLATED`. False asks for a local certificate. None finds out.
        cuts: The size of the buffer. The default follows the number of variables.

    References:
        Bonnans, Gilbert, Lemaréchal and Sagastizábal, A family of variable metric proximal
        methods, 1995. Lewis and Overton, Nonsmooth optimization via quasi-Newton methods, 2013.
        Zhang and Sra, Linearly convergent algorithms for nonsmooth problems with unknown smooth
        pieces, 2025. The manual's page on methods has the rest.
    """

    convex: bool | None = static(default=None)

    _fewest_cuts: ClassVar[int] = 2

    def _check(self) -> None:
        super()._check()
        if self.convex not in (True, False, None):
            raise ValueError(f"convex must be True, False or None, not {self.convex!r}.")

    def _buffer_size(self, dimension: int, aux: Any = None) -> int:
        least = super()._buffer_size(dimension)
        if self.cuts is not None or dimension <= VERTEX_DIMENSION:
            return least
        numbers = sum(leaf.size for leaf in jax.tree.leaves(aux))
        cuts = min(dimension + 6, VERTEX_NUMBERS // dimension, AUX_NUMBERS // max(numbers, 1))
        return max(least, -(-cuts // VECTOR_WIDTH) * VECTOR_WIDTH)

    def _rule(self, setting: Setting) -> ConvexRule:
        """This is where the stop's variant is chosen."""
        convex = setting.always_convex if self.convex is None else self.convex
        return ConvexRule() if convex else LocalRule()

    def _init(self, setting: Setting, blank: Cut) -> Any:
        cuts = self._buffer_size(blank.point.size, blank.aux)
        if setting.relations is None:
            return AdaptiveState.blank(setting, blank, cuts, self.convex)
        more = {"reopening": jnp.array(False), "start_value": jnp.zeros_like(blank.value)}
        return ConstrainedState.blank(setting, blank, cuts, self.convex, **more)

    def _tell(self, setting: Setting, state: AdaptiveState, observed: Observation) -> AdaptiveState:
        rule, domain = self._rule(setting), setting.domain
        if isinstance(state, ConstrainedState):
            state, violated = constrained.turn(rule, setting, state, observed, self._init)
        else:
            state, limits, violated = learn(rule, setting, state, observed)
            state, errors, _ = trial.search(rule, domain, state, limits)
            state = trial.choose(rule, domain, state, errors, observed.best.point, limits)
        status = jnp.where(
            violated & bool(self.convex), Status.ASSUMPTION_VIOLATED.value, state.status
        )
        return replace(state, status=status)

    def _primed(self, state: AdaptiveState, cuts: StoredCuts, height: Array) -> AdaptiveState:
        return replace(state, model=state.model.primed(cuts, height))

    def _resume(self, setting: Setting, state: AdaptiveState) -> AdaptiveState:
        model, descent = state.model, state.descent
        nonconvex = model.curvature.nonconvex & ~setting.convex
        status = jnp.where(nonconvex & bool(self.convex), Status.ASSUMPTION_VIOLATED.value, RUNNING)
        curvature = replace(model.curvature, nonconvex=nonconvex | (self.convex in (False,)))
        if isinstance(model, PenalisedModel) and setting.ctol is not None:
            model = replace(model, ctol=setting.ctol)
        stop, anew = state.stop.reopened(known_convex(setting, self.convex), state.trial)
        return replace(
            state,
            status=status.astype(jnp.int32),
            model=replace(model, curvature=curvature),
            descent=replace(descent, step_size=descent.step_size.resumed(anew)),
            stop=stop,
        )

    def _report(self, setting: Setting, state: AdaptiveState, best: Cut) -> Report:
        now, model = state.situation, state.model
        unexplained = now.nonconvex & setting.given & (self.convex not in (False,))
        report = Report(
            answer=replace(now.centre, value=now.value),
            certificate=final_certificate(setting, state, best),
            bundle=model.bundle,
            multipliers=jnp.where(model.hearsay, 0, model.multipliers),  # such cuts have no `aux`
            info=AdaptiveInfo(now.nonconvex, jnp.asarray(setting.convex), unexplained),
            cause=self._rule(setting).cause(setting, state.stop, now),
        )
        if not isinstance(state, ConstrainedState):
            return report
        valid = report.certificate.valid & ~state.model.restoring
        violated = now.centre.violation > state.model.ctol
        return replace(
            report,
            certificate=replace(report.certificate, valid=valid),
            prices=state.model.prices(now.centre),
            cause=jnp.where(violated, Stall.VIOLATION.value, report.cause),
        )
