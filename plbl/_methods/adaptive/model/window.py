"""The step on a sum of models, whose cuts are far too many for the QP to hold.

Most terms are settled: one cut has all their weight, and together they only pull on the step. The
QP holds a window on the rest, which are at most as many as the variables, and on some candidates.
A round solves it, prices every cut at that step, and lets the most violated ones in.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from plbl._core import qp
from plbl._core.pool import Pool
from plbl._jax.pytrees import loop, pytree
from plbl._methods.adaptive.common.messages import Iterate
from plbl._methods.adaptive.model.master import Master, Window

# A round of pricing lets in at least this many cuts, and one for so many terms.
CANDIDATES, TERMS_PER_CANDIDATE = 32, 32
# The rounds end once the cuts left out cost the step no more than this share of its promise.
UNSOLVED = 0.02


@pytree
class Round:
    master: Master
    point: Array
    feasible: Array
    multipliers: Array  # of all the cuts, and then of the QP's other constraints
    violations: Array  # how far each cut is above those of its term that have a weight
    level: Array  # of the model at the point
    steepness: Array
    left: Array  # how many more rounds are allowed


def candidates(terms: int, dimension: int, cuts: int) -> int:
    """So many enter in a round that pricing costs less than their pivots."""
    return min(max(CANDIDATES, dimension // 4, terms // TERMS_PER_CANDIDATE), cuts)


def size(terms: int, dimension: int, cuts: int) -> int:
    """A difference of cuts, and a candidate, may each need a second slot for its term's leader."""
    return min(2 * (dimension + candidates(terms, dimension, cuts)), cuts)


def solve(
    pool: Pool,
    master: Master,
    at: Iterate,
    free: Array | float,
    errors: Array,
    slacks: Array,
    pull: Array | None,
    refresh: Callable[[Master], Master],
) -> Round:
    """`slacks` are the offsets of the constraints that are no cuts. `pull` is a further slope."""
    usable, metric, step_size = errors < jnp.inf, at.metric, at.step_size
    entering = candidates(pool.terms, metric.units.size, pool.size)

    def violations(excess: Array, members: Array) -> tuple[Array, Array]:
        levels = pool.most(jnp.where(members & usable, excess, -jnp.inf))
        return jnp.where(usable, excess - pool.spread(levels), -jnp.inf), levels

    def advance(last: Round) -> Round:
        master = _load(pool, last.master, errors, last.violations, entering, refresh)
        window = master.window
        assert window is not None
        settled = window.settled.astype(errors.dtype)
        rest = metric.slopes(pool.gradients.combine(settled), free)
        rest = rest if pull is None else rest + pull
        offsets = jnp.concatenate([window.gather(errors, jnp.inf), slacks])
        problem = master.problem(offsets, window.size, step_size)
        master, result = master.solve(replace(problem, groups=_groups(pool, window), rest=rest))
        multipliers = window.expand(result.multipliers)
        multipliers = multipliers.at[: pool.size].add(step_size * settled)

        rises = pool.gradients.dot(metric.move(result.point, free), usable)
        above, levels = violations(rises - errors, multipliers[: pool.size] > 0)
        level = jnp.where(pool.alive, levels, 0).sum()
        # The QP has seen to the cuts in the window, as far as rounding allows.
        noise = problem.eps * (jnp.abs(rises) + jnp.abs(errors))
        outside = ~pool.mask(window.index) & (above > noise)
        gap = pool.most(jnp.where(outside, above, 0), 0).sum()
        done = ~(gap > UNSOLVED * jnp.abs(level)) | ~result.feasible
        lengths = result.multipliers[: window.size] @ master.lengths[: window.size]
        return Round(
            master=master,
            point=result.point,
            feasible=result.feasible,
            multipliers=multipliers,
            violations=above,
            level=level + gap,
            steepness=lengths / step_size + jnp.linalg.norm(rest),
            left=jnp.where(done, 0, last.left - 1),
        )

    assert master.window is not None
    zero, rounds = jnp.zeros_like(step_size), qp.PIVOTS_PER_CONSTRAINT * (pool.size // entering + 1)
    start = Round(
        master=master,
        point=jnp.zeros_like(metric.units),
        feasible=jnp.array(True),
        multipliers=master.window.expand(master.warm.multipliers),
        violations=violations(-errors, master.members)[0],
        level=zero,
        steepness=zero,
        left=jnp.int32(rounds),
    )
    return loop(lambda last: last.left > 0, advance, start, trips=1)


def _load(
    pool: Pool,
    master: Master,
    errors: Array,
    violations: Array,
    entering: int,
    refresh: Callable[[Master], Master],
) -> Master:
    """Fill the window with the contested terms' members, and the candidates with their leaders."""
    old, warm, usable = master.window, master.warm, errors < jnp.inf
    assert old is not None
    members = master.members & usable
    lost = (warm.factors.member[: old.size] & ~old.gather(members, False)).any()
    # A term that has lost its members starts again from its highest cut.
    highest = usable & (-errors == pool.spread(pool.most(-errors)))
    members |= pool.mask(jnp.where(pool.has(members), -1, pool.one_of(highest)))
    held = members & (pool.spread(pool.sums(members.astype(jnp.int32))) > 1)

    scores, slots = lax.top_k(jnp.where(usable & ~members, violations, -jnp.inf), entering)
    chosen = pool.mask(jnp.where(scores > -jnp.inf, slots, -1))
    wanted = held | chosen | (members & pool.spread(pool.has(chosen)))
    stays = old.gather(wanted, False)
    arriving = wanted & ~pool.mask(old.index)
    arrivals = jnp.nonzero(arriving, size=old.size, fill_value=-1)[0].astype(jnp.int32)
    index = jnp.where(stays, old.index, arrivals[jnp.cumsum(~stays, dtype=jnp.int32) - 1])
    window = Window(index, members & ~wanted)

    def padded(per_slot: Array, rest: Array | bool) -> Array:
        return jnp.concatenate([per_slot, jnp.broadcast_to(rest, master.lengths.shape)[old.size :]])

    # A member that is alone in its term has no part in the factors, so it comes and goes freely.
    factored, alone = (
        padded(window.gather(held, False), True),
        window.gather(members & ~held, False),
    )
    factors = replace(
        warm.factors,
        mixtures=warm.factors.mixtures.keeping(factored),
        member=warm.factors.member & factored,
    )
    multipliers = jnp.where(padded(alone, False), 1, jnp.where(factored, warm.multipliers, 0))
    master = replace(master, window=window, warm=qp.Warm(factors, multipliers, warm.stale | lost))
    master = refresh(master.outdate(padded(~stays, False)))
    factors = replace(factors, member=factors.member | padded(alone, False))
    return replace(master, warm=replace(master.warm, factors=factors))


def _groups(pool: Pool, window: Window) -> Array:
    """A number for the term of each slot, which is one of that term's slots."""
    own = jnp.arange(window.size, dtype=jnp.int32)
    owners = window.gather(pool.owners, pool.terms)
    numbers = jnp.zeros(pool.terms + 1, jnp.int32).at[owners].max(own)
    return jnp.where(window.index >= 0, numbers[owners], own)
