"""`AdaptiveLevel`, the default method."""

from dataclasses import field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.status import RUNNING, Status
from plbl._jax.kernel import VECTOR_WIDTH
from plbl._jax.pytrees import pytree, select, static
from plbl._methods.adaptive import penalty, restoration, stall, verdict
from plbl._methods.adaptive.phase import Phase
from plbl._methods.adaptive.state import (
    AdaptiveState,
    Kicks,
    Progress,
    Search,
    blank_state,
    known_convex,
)
from plbl._methods.adaptive.turn import turn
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
    """The default: a variable-metric proximal bundle method that stops on the paper's certificate.

    From the best point `c`, with cuts `l_i` and a metric `M` learned by BFGS, it steps to

        argmin  max_i l_i(x) + (x - c) @ M @ (x - c) / 2t    over the set,

    and adapts the proximal parameter `t` as it goes. It is not one of Zhang and Sra's methods, and
    their rates do not cover it. plbl's headline figures are its own.

    It stops when cuts within the tolerance have gradients that cancel to rounding, entry by entry.
    Unless the objective is known to be convex, it first attacks that proof with further calls.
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

    def _init(self, setting: Setting, blank: Cut) -> AdaptiveState:
        cuts = self._buffer_size(blank.point.size, blank.aux)
        return blank_state(setting, blank, cuts, self.convex)

    def _tell(self, setting: Setting, state: AdaptiveState, observed: Observation) -> AdaptiveState:
        convex = setting.always_convex if self.convex is None else bool(self.convex)
        setting = replace(setting, always_convex=convex)
        if state.penalty is None:
            state, violated = turn(setting, state, observed)
        else:
            state, violated = restoration.turn(setting, state, observed, self._init)
        if self.convex:
            status = jnp.where(violated, Status.ASSUMPTION_VIOLATED.value, state.status)
            state = replace(state, status=status)
        return state

    def _resume(self, setting: Setting, state: AdaptiveState) -> AdaptiveState:
        nonconvex, old = state.curvature.nonconvex & ~setting.convex, state.search
        status = jnp.where(nonconvex & bool(self.convex), Status.ASSUMPTION_VIOLATED.value, RUNNING)
        convex = known_convex(setting, self.convex)
        if state.penalty is not None and setting.ctol is not None:
            state = replace(state, penalty=replace(state.penalty, ctol=setting.ctol))
        reopened = replace(  # the tolerance may be new
            state,
            phase=jnp.int32(Phase.PROVE.value),
            step_size=old.step_size,
            verdict=replace(state.verdict, proof=jnp.array(False)),
            search=Search.begin(state.bundle, old.reach, old.value, old.step_size),
            kicks=Kicks.none(state.kicks.sharpness, state.trial),
            progress=Progress.none(state.centre.value),
        )
        return replace(
            select(state.within(Phase.DONE) | (convex & ~state.convex), reopened, state),
            status=status.astype(jnp.int32),
            convex=convex,
            curvature=replace(state.curvature, nonconvex=nonconvex | (self.convex in (False,))),
        )

    def _report(self, setting: Setting, state: AdaptiveState, best: Cut) -> Report:
        proved, cause = jnp.asarray(setting.convex), stall.cause(setting, state)
        unexplained = state.curvature.nonconvex & setting.given & (self.convex not in (False,))
        info = AdaptiveInfo(state.curvature.nonconvex, proved, unexplained)
        certificate = verdict.final_certificate(setting, state, best)
        multipliers = state.proposal.multipliers
        report = Report(state.centre, certificate, state.bundle, multipliers, info, cause=cause)
        if state.penalty is None:
            return report
        return replace(
            report,
            answer=replace(state.centre, value=state.value),
            certificate=replace(certificate, valid=certificate.valid & ~state.penalty.restoring),
            prices=penalty.prices(state),
        )
