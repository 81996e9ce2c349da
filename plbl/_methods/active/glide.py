"""Far from the answer a sum of many light kinks is nearly smooth, and BFGS steps cross it best.

Each step is a pivot with its exact line search, but only a heavy kink or a wall is held at its end.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from plbl._core.qp import factors as qr
from plbl._jax.pytrees import fold, loop, take, when
from plbl._methods.active import pivots
from plbl._methods.active.pivots import End, Pivoting, Problem

# It ends after so many short steps in a row.
SHORT_STEPS = 2
# Its first metric is from at least so many times the rows of a window.
SAMPLED_WINDOWS = 4


def run(problem: Problem, state: Pivoting, until: Array, rows: int, many: int) -> Pivoting:
    """Go on while steps cross `many` kinks. A light one has less than a share in `rows` of all."""
    strengths = (problem.hi - problem.lo) * problem.lengths
    total = jnp.where(strengths < jnp.inf, strengths, 0).sum()
    light = strengths * rows < total
    shares = jnp.where(light, strengths / total, 0)

    def is_smooth(state: Pivoting) -> Array:
        """Light kinks that are tied make a heavy one, and only pivots sort those out."""
        distances = jnp.where(shares > 0, state.gaps / problem.lengths, 0)
        tied = distances <= problem.eps**pivots.CLEAR_EXPONENT * (shares @ distances)
        return jnp.where(tied & (state.sides != 0), shares, 0).sum() < many / shares.size

    working, smooth = state.working.balanced(state.force, problem.units), is_smooth(state)
    slopes, sides = pivots.scores(problem, working, state.whole_mass)
    state = fold(
        working.held & (light[working.rows] | (slopes > 0)) & smooth,
        lambda slot, state: pivots.release(problem, state, slot, take(sides, slot)),
        state,
    )

    def step(carry: tuple[Pivoting, Array, Array]) -> tuple[Pivoting, Array, Array]:
        (old, inverse, short), factors = carry, carry[0].working.factors
        slopes = qr.outside(factors, problem.units * old.force)
        way = qr.outside(factors, inverse @ slopes)
        direction = -problem.units * way / jnp.linalg.norm(way)
        need, doubt = -old.force @ direction, old.mass @ jnp.abs(direction)
        curvature, moves = jnp.zeros_like(need), need > problem.eps**0.5 * doubt
        if (hessian := problem.hessian) is not None:
            image = hessian.root.at(direction)
            curvature = jnp.maximum(image @ hessian.bent(image), 0)

        def move(carry: tuple[Pivoting, Array]) -> tuple[Pivoting, Array]:
            aimed = replace(carry[0], direction=direction)
            return pivots.move(problem, aimed, need, doubt, curvature, jnp.array(False))

        new, row = when(moves, move, (old, jnp.int32(-1)))
        change = qr.outside(factors, problem.units * (new.force - old.force))
        step = pivots.scaled(new.move - old.move, problem.units)
        inverse = _updated(inverse, step, change, old.pivots == state.pivots)
        heavy = (row >= 0) & ~take(light, row)
        long = (old.sides != new.sides).sum(dtype=jnp.int32) > many
        new = when(heavy, lambda new: pivots.hold(problem, new, row, jnp.array(False)), new)
        short = jnp.where(long, 0, short + (~heavy).astype(jnp.int32))
        return (
            new,
            inverse,
            jnp.where((new.pivots > old.pivots) & is_smooth(new), short, SHORT_STEPS),
        )

    def goes_on(carry: tuple[Pivoting, Array, Array]) -> Array:
        state, _, short = carry
        return (short < SHORT_STEPS) & (state.end == End.NOT_YET.value) & (state.pivots < until)

    inverse = jnp.zeros((state.move.size,) * 2, state.move.dtype)
    inverse = when(smooth, lambda _: _whitening(problem, rows), inverse)
    start = state, inverse, jnp.where(smooth, 0, jnp.int32(SHORT_STEPS))
    return replace(loop(goes_on, step, start, trips=1)[0], settled=state.settled & ~smooth)


def _whitening(problem: Problem, rows: int) -> Array:
    """The inverse of the scaled rows' Gram matrix, from a few windows' worth of them."""
    joint = problem.normals.joint
    stride = max(joint.shape[1] // (SAMPLED_WINDOWS * rows), 1)
    lengths = problem.lengths[: joint.shape[1] : stride]
    sample = (
        joint[:, ::stride] * problem.units[:, None] * jnp.where(lengths > 0, 1 / lengths, 0)[None]
    )
    gram = sample @ sample.T
    # The units make the columns alike, so a short one is just rare in the sample.
    usual = jnp.trace(gram) / len(gram)
    lift = jnp.maximum(usual / 2 - jnp.diagonal(gram), problem.eps**0.5 * usual)
    return jnp.linalg.inv(gram + jnp.diag(lift))


def _updated(inverse: Array, step: Array, change: Array, rescaled: Array) -> Array:
    """The BFGS update of an inverse Hessian."""
    product = step @ change
    old = inverse * jnp.where(rescaled, product / (change @ inverse @ change), 1)
    image = old @ change
    half = ((1 + change @ image / product) / 2 * step - image) / product
    new = old + jnp.outer(half, step) + jnp.outer(step, half)
    return jnp.where((product > 0) & jnp.isfinite(new).all(), new, inverse)
