"""The thresholds that depend on the precision, in units where the problem has size one."""

from dataclasses import dataclass
from math import inf

from jax import Array


@dataclass(frozen=True)
class Attempt:
    """One try at finding the kink.

    Attributes:
        gap: What the solve is polished to first. It leaves `x` about this far from the kink, and
            about its root away from the minimiser along the kink.
        radius: How far from `x` the probes are: beyond the kink, but short of any other. High
            curvature shrinks it.
        tilt: A slope added to `f`, to break ties. It exceeds what curvature adds over `radius`.
        jump: The least change of gradient that is taken for a kink, and not for curvature.
    """

    gap: float
    radius: float
    tilt: float
    jump: float


@dataclass(frozen=True)
class Tolerances:
    """The thresholds of one precision.

    Attributes:
        attempts: In order. A smaller radius avoids a nearby kink, and a larger one reaches a point
            that could not be polished, as on an eigenvalue objective.
        scout: A rough look from afar, from which a Newton step lands on the kink at a fraction of
            the cost of a polish. It opens an attempt of infinite gap, unless the solve has reached
            the scout's own gap. None where the precision leaves no room between the two radii.
        sharp_attempts: How many attempts have a radius small enough for the derivative of `x`.
        settled: A weighted gradient and a Newton step this short end the search.
        stationary: One longer than this leaves even the value without a derivative.
        distance: How long a Newton step to the minimiser may be, for the derivative of `x`.
        flat: Below this curvature, rounding in the gradient moves the minimiser about `distance`.
        unsteady: The relative error that the Hessian's own change near `x` may cause.
        disagreement: The witnesses' rates may be off by this many radii, as their points are.
    """

    attempts: tuple[Attempt, ...]
    scout: Attempt | None
    sharp_attempts: int
    settled: float
    stationary: float
    distance: float
    flat: float
    unsteady: float
    disagreement: float


_DOUBLE = Tolerances(
    attempts=(
        Attempt(gap=inf, radius=1e-8, tilt=2e-6, jump=1e-5),
        Attempt(gap=1e-12, radius=1e-8, tilt=2e-6, jump=1e-5),
        Attempt(gap=1e-14, radius=2e-10, tilt=1e-7, jump=1e-6),
        Attempt(gap=1e-14, radius=3e-7, tilt=1e-6, jump=1e-4),
        Attempt(gap=1e-14, radius=1e-5, tilt=1e-6, jump=1e-4),
        Attempt(gap=1e-14, radius=3e-4, tilt=1e-6, jump=1e-4),
    ),
    scout=Attempt(gap=1e-10, radius=3e-5, tilt=2e-6, jump=2e-4),
    sharp_attempts=4,
    settled=3e-6,
    stationary=1e-3,
    distance=1e-4,
    flat=1e-11,
    unsteady=5e-5,
    disagreement=100,
)
_SINGLE = Tolerances(
    attempts=(
        Attempt(gap=2e-7, radius=2e-5, tilt=5e-4, jump=2e-3),
        Attempt(gap=2e-7, radius=4e-6, tilt=3e-4, jump=1e-3),
        Attempt(gap=2e-7, radius=1e-4, tilt=1e-3, jump=1e-2),
        Attempt(gap=2e-7, radius=2e-3, tilt=1e-3, jump=1e-2),
    ),
    scout=None,
    sharp_attempts=3,
    settled=1e-4,
    stationary=1e-2,
    distance=1e-3,
    flat=1e-4,
    unsteady=5e-3,
    disagreement=10,
)


def tolerances(like: Array) -> Tolerances:
    return _DOUBLE if like.dtype.itemsize == 8 else _SINGLE
