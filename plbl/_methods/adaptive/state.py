"""What the bundle method carries from one oracle call to the next: the state of each part."""

from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array

from plbl._core.bundle import Cut
from plbl._core.pool import Pool
from plbl._core.status import RUNNING
from plbl._jax.pytrees import pytree
from plbl._methods.adaptive.common.messages import Situation, Step
from plbl._methods.adaptive.descent import Descent
from plbl._methods.adaptive.model import Model, SingleModel, SumModel
from plbl._methods.adaptive.penalty import PenalisedModel
from plbl._methods.adaptive.stopping import Stop
from plbl._methods.base import Setting

# Nudges stay below this many times the decrease that a probe of a nonconvex function predicts.
PROBE_RESOLUTION = 10.0


@pytree
class AdaptiveState:
    trial: Array
    status: Array
    step: Step  # the one that led to the trial
    model: Model
    descent: Descent
    stop: Stop

    @classmethod
    def blank(
        cls, setting: Setting, start: Cut, cuts: int, convex: bool | None, **more: Array
    ) -> Self:
        """This is where the model's variant is chosen."""
        inequalities, equalities = setting.relations or (0, 0)
        sides, nonconvex = inequalities + 2 * equalities, convex in (False,)
        model: Model
        if sides:
            pool = Pool.blank(cuts, setting.terms, sides, start)
            model = PenalisedModel.of(setting, start, pool, nonconvex)
        elif setting.terms:
            pool = Pool.blank(cuts, setting.terms, 0, start)
            model = SumModel.blank(setting.domain, start, pool, nonconvex)
        else:
            model = SingleModel.blank(setting.domain, start, cuts, nonconvex)
        zeros, one = jnp.zeros_like(start.point), jnp.ones_like(start.value)
        dear = jnp.asarray(setting.given) | (setting.oracle_error is not None)
        step = Step(
            move=zeros,
            scaled=zeros,
            predicted=one,
            step_size=one,
            steepness=one,
            magnitudes=zeros,
            reactions=zeros,
        )
        return cls(
            trial=start.point,
            status=jnp.int32(RUNNING),
            step=step,
            model=model,
            descent=Descent.blank(start, cuts),
            stop=Stop.blank(start.point, model.bundle.size, known_convex(setting, convex), dear),
            **more,
        )

    @property
    def situation(self) -> Situation:
        """What the stop is told of the descent and the model."""
        at, sizes, model = self.descent.iterate, self.descent.sizes, self.model
        height = sizes.height(at.centre)
        return Situation(
            **vars(at),
            step=self.step,
            height=height,
            own_height=height,
            length=sizes.length(at.centre, at.units),
            unmoved=sizes.unmoved(at.centre, at.units),
            noise=sizes.noise,
            value=model.value(at.centre),
            rounding=model.rounding(at.centre, self.step),
            own_rounding=model.own_rounding(at.centre),
            nonconvex=model.curvature.nonconvex,
            concavity=model.curvature.concavity.sum(),
            polyhedral=model.curvature.linear.any(),
            slots=model.bundle.shared,
            short=model.short,
        )

    @property
    def reference(self) -> Cut:
        return self.descent.centre

    @property
    def gap(self) -> Array:
        return jnp.where(self.model.hearsay, jnp.inf, self.stop.verdict.gap)

    @property
    def resolution(self) -> Array:
        """A nudge that outweighs a probe's decrease would keep it on one side of a curved kink."""
        stop = self.stop
        probe = jnp.fmin(stop.tolerance, PROBE_RESOLUTION * jnp.abs(self.step.predicted))
        return jnp.where(
            self.model.curvature.nonconvex & ~stop.verdict.proof, probe, stop.tolerance
        )


S = TypeVar("S", bound=AdaptiveState)


def known_convex(setting: Setting, assumed: bool | None) -> Array:
    return jnp.asarray(setting.convex if assumed is None else bool(assumed))
