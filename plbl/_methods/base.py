"""What a method is: an ask-and-tell state machine over flat vectors.

The driver evaluates the oracle at `state.trial`, nudged, and tells the method the cut. A method's
nested loops are phases of its state, so the objective has one call site, and the lanes of a batch
never wait on each other's inner loops.
"""

import numbers
from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from plbl._certificate import Certificate
from plbl._core.bundle import Bundle, Cut
from plbl._core.feasible import Domain, Nudge, enter
from plbl._core.status import RUNNING
from plbl._core.stored import StoredCuts
from plbl._jax.kernel import VECTOR_WIDTH
from plbl._jax.pytrees import pytree, static
from plbl._oracle.terms import Terms

# By default the buffer holds every cut that can meet at a vertex, and up to `MANY_CUTS` about twice
# that, as a cube's faces need. Above `VERTEX_DIMENSION` variables it keeps to `BUFFER_NUMBERS`.
FEW_CUTS, MANY_CUTS, VERTEX_DIMENSION, BUFFER_NUMBERS = 16, 96, 256, 2_000_000
# The default `atol` shrinks with a small objective, but a success need not be finer than this.
LEAST_ATOL = 1e-8
# Up to this many variables, a plain call compiles its programs without optimising them.
QUICK_DIMENSION = 64


@pytree
class Setting:
    """What stays fixed during a solve."""

    nudge: Nudge
    rtol: Array
    atol: Array
    key: Array  # raw key data, for `jax.random.wrap_key_data`
    default_atol: Array  # nobody chose `atol`, so it knows nothing of the objective
    convex: Array  # the objective's program proves it so, for its data
    always_convex: bool = static(
        default=False
    )  # and for any, so that no other case need be compiled
    oracle_error: Array | None = None  # the most by which a value may be too low
    terms: int = static(default=0)  # of a sum
    relations: tuple[int, int] | None = static(default=None)  # how many inequalities and equalities
    ctol: Array | None = None  # the violation that is allowed of each
    given: Array | bool = False  # the caller computes the cuts, and has stated no error

    @property
    def domain(self) -> Domain:
        return self.nudge.domain

    @property
    def known_error(self) -> Array | float:
        return 0.0 if self.oracle_error is None else self.oracle_error

    def tolerance(self, value: Array) -> Array:
        return self.atol + self.rtol * jnp.abs(value)

    def accepted(self, value: Array, height: Array, blur: Array) -> Array:
        """The gap that a success may have, for an objective that varies by about `height`.

        A default `atol` shrinks with a small one, unless the value is all rounding, within `blur`.
        """
        size = jnp.where(self.default_atol, jnp.minimum(height, 1), 1)
        shrunk = jnp.clip(size * self.atol, LEAST_ATOL, self.atol)
        return self.rtol * jnp.abs(value) + jnp.where(jnp.abs(value) > blur, shrunk, self.atol)


@pytree
class Observation:
    """What a method is told. The cut is always finite."""

    cut: Cut
    best: Cut  # the best cut so far, this one included
    first: Array  # this is the cut at the start
    # One, unless the objective was not finite at the trial. Then the cut was taken this share of
    # the way from the best point, or the state's `reference`, to the trial.
    fraction: Array
    terms: Terms | None = None
    local: Any = None
    allowance: Any = 1  # the passes over the problem that this turn may make, its trial's included


@pytree
class Report:
    """A method's account of a finished run."""

    answer: Cut  # what is returned on convergence; on any other ending the best cut is
    certificate: Certificate  # over flat vectors, about the point that is returned
    bundle: Bundle  # the final cuts of the objective itself
    multipliers: Array  # theirs, then those of the domain's rows; to any scale
    info: Any  # `Solution.info`
    prices: Array | None = None  # the multipliers of the relations
    basis: Any = None  # the piece that the answer is on, if the method knows it
    cause: Any = -1  # the `Stall` that would best explain a failure, or -1


@pytree
class Method:
    """The base of the methods. A state is a pytree with these scalar or flat fields at least:

    `trial`: the next point, in the domain. A finished state keeps one too, for a warm start.
    `status`: an int32, `RUNNING` or a `Status`.
    `gap`: the current bound on the gap, or infinity, for the history and the progress bar.

    It may have a `resolution`: the difference in values that it is trying to tell apart, which
    nudges must stay well below, or None for no nudge. It may have a `reference`: a
    cut that stands in for the best one, where nudges are sized and steps are shortened. It may
    be `restoring` feasibility, and then its cuts are not the objective's.

    A method that has read the problem also has the `passes` that it made over it in its last turn,
    the `local` part of the oracle's answer, and perhaps a `tilt`, which the oracle is given.
    """

    cuts: int | None = static(default=None, kw_only=True)

    _fewest_cuts: ClassVar[int] = 1

    def _check(self) -> None:
        """Raise if a field is wrong in a way that shows at trace time."""
        cuts = self.cuts
        if cuts is not None and not (
            isinstance(cuts, numbers.Integral) and cuts >= self._fewest_cuts
        ):
            raise ValueError(
                f"{type(self).__name__} needs cuts to be an integer of at least "
                f"{self._fewest_cuts}, but got {cuts!r}. Leave it out for the default."
            )

    def _buffer_size(self, dimension: int, aux: Any = None) -> int:
        """How many cuts to keep, each with an `aux` of these shapes."""
        if self.cuts is not None:
            return int(self.cuts)
        if dimension <= VERTEX_DIMENSION:
            cuts = max(dimension + 6, min(MANY_CUTS, 2 * dimension - VECTOR_WIDTH // 2))
        else:
            cuts = max(FEW_CUTS, min(MANY_CUTS, BUFFER_NUMBERS // dimension))
        return -(-cuts // VECTOR_WIDTH) * VECTOR_WIDTH

    def _is_small(self, dimension: int) -> bool:
        """Whether no plain call would win back the seconds that it takes to optimise a turn."""
        return dimension <= QUICK_DIMENSION

    def _passes_per_launch(self) -> int | None:
        """How many may go by before a plain call hears Ctrl-C. None if a turn makes only one."""
        return None

    def _enter(self, domain: Domain, start: Array) -> tuple[Array, Nudge, Array]:
        """The first point, the nudge, and whether the domain has any point."""
        return enter(domain, start)

    def _kept(self, state: Any) -> Any:
        """What a warm start needs of a finished state."""
        return state

    def _init(self, setting: Setting, blank: Cut) -> Any:
        """The state before any cut. Only the point of `blank`, the start, means anything."""
        raise NotImplementedError

    def _tell(self, setting: Setting, state: Any, observed: Observation) -> Any:
        """Take in a cut, and choose the next trial or an ending."""
        raise NotImplementedError

    def _primed(self, state: Any, cuts: StoredCuts, height: Array) -> Any:
        """The state before any call, with the `cuts` of a solve that had got down to `height`."""
        return state

    def _resume(self, setting: Setting, state: Any) -> Any:
        """Make a finished state ready to go on, perhaps to another tolerance."""
        return replace(state, status=jnp.int32(RUNNING))

    def _report(self, setting: Setting, state: Any, best: Cut) -> Report:
        """Sum up. `state.status` is still `RUNNING` where the driver ended the run."""
        raise NotImplementedError
