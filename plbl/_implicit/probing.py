"""Which pieces and faces meet at a point: Wolfe's search for the shortest subgradient.

The solve's own cuts will not do. They may be merged, too few, or taken so far away that they are
of other pieces, or of the right piece with the wrong derivatives. So `f` is probed afresh, at a
tiny radius, down the shortest mean of the gradients so far, until no probe finds a steeper piece.

A gradient `g` is stored as `(g, 1)` and a normal `n` as `(n, 0)`, both scaled. The point is
stationary where a non-negative sum of them is `(0, 1)`.

The search runs on `f` plus a small generic slope, which keeps a symmetric problem from balancing
on too few pieces, and then on `f` minus that slope. If both end on the same kink, then zero is
strictly inside the subdifferential, and the kink stays active as the parameters move. Last come
two probes in opposite generic directions. They, and the pieces dropped on the way, are witnesses:
whatever holds for the kink must hold for them.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._bundle import Cut
from plbl._feasible import Nudge, shapes
from plbl._feasible.nudge import SIZE_EXPONENT
from plbl._implicit.pieces import OBJECTIVE, SHAPE, Piece, Problem, across
from plbl._implicit.scales import Scales, generic, inward
from plbl._qp import factors as qr
from plbl._state import assign, first, only, pytree, select, take, when

# A piece enters a few times at most before the search settles; many more is a cycle.
PROBES_PER_SLOT = 12
# The buffer holds every piece of a vertex while that takes no more than this many numbers.
LARGEST_BUFFER = 2**22
FEWEST_SLOTS = 16
# A sum of values of `f`, in its own unit, is right to this many roundings.
ROUNDINGS = 8

_TILTED, _TILTED_BACK, _WITNESS, _OPPOSITE_WITNESS, _DONE = range(5)


@pytree
class Kink:
    """The active pieces, in a buffer whose other slots hold witnesses."""

    pieces: Piece
    factors: qr.Factors  # of the active pieces' stored gradients
    weights: Array  # they balance the gradients, and those of `f` sum to one
    residual: Array  # what is left of that balance
    errors: Array  # each piece at the centre, less `f` there if it is a piece of `f`
    relation: Array  # a generic sum of the witnesses, less its equal among the active pieces
    sharp: Array  # the kink is strictly active, the pieces span it, and no other is near


@pytree
class _Probe:
    piece: Piece
    vector: Array
    error: Array


@pytree
class _Search:
    probes: _Probe
    filled: Array
    factors: qr.Factors
    weights: Array
    target: Array
    remainder: Array  # of the target, after the best non-negative sum
    stage: Array
    first_rank: Array
    count: Array


def slots(dimension: int) -> int:
    """Room for a vertex, and for two witnesses."""
    return min(dimension + 1, max(LARGEST_BUFFER // dimension, FEWEST_SLOTS)) + 2


def find(
    problem: Problem,
    nudge: Nudge,
    scales: Scales,
    centre: Cut,
    radius: Array,
    tilt: Array,
    jump: Array,
) -> Kink:
    x, size = centre.point, slots(centre.point.size)
    balance = jnp.zeros(x.size + 1, x.dtype) + only(x.size, jnp.zeros(x.size + 1)).astype(x.dtype)
    slope = jnp.pad(generic(x, 11) * x.size**-0.5, (0, 1))
    aside = generic(x, 12) * x.size**-0.5

    def step(search: _Search) -> _Search:
        witnessing = search.stage >= _WITNESS
        length = jnp.linalg.norm(search.remainder)
        downhill = search.remainder * jnp.where(length > 0, 1 / length, 0)
        direction = jnp.where(search.stage == _WITNESS, aside, -aside)
        direction = jnp.where(witnessing, direction, downhill[:-1])
        probe = _probe(problem, nudge, scales, centre, radius * direction, radius * jump)
        finite = jnp.isfinite(probe.vector @ probe.vector + probe.error)
        room = ~search.factors.used.all() & (_rank(search) < size - 2)
        enters = finite & room & ~witnessing & (probe.vector @ downhill > jump)
        # An empty slot first: the longer a dropped piece stays, the more witnesses there are.
        vacancy = jnp.where(search.factors.member, 0, jnp.where(search.filled, 1, 2))[:-2]
        slot = jnp.where(witnessing, size - _DONE + search.stage, first(vacancy))

        def store(search: _Search) -> _Search:
            probes = jax.tree.map(lambda a, new: assign(a, slot, new), search.probes, probe)
            return replace(search, probes=probes, filled=assign(search.filled, slot, True))

        def add(search: _Search) -> _Search:
            parts = qr.split(search.factors, probe.vector)
            return replace(search, factors=qr.add(search.factors, slot, parts))

        search = when(enters, add, when(enters | (witnessing & finite), store, search))
        turning = ~enters & (search.stage == _TILTED)
        search = replace(
            search,
            target=jnp.where(turning, balance - tilt * slope, search.target),
            first_rank=jnp.where(turning, _rank(search), search.first_rank),
            stage=jnp.where(enters, search.stage, search.stage + 1),
            count=search.count + 1,
        )
        return when(enters | turning, _rebalance, search)

    vector = jnp.zeros_like(x) if problem.has_shape else None
    blank = Piece(jnp.int32(OBJECTIVE), x, vector, vector, jnp.zeros_like(centre.value))
    blanks = jax.tree.map(
        lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype),
        _Probe(blank, balance, centre.value),
    )
    target = balance + tilt * slope
    search = lax.while_loop(
        lambda search: (search.stage < _DONE) & (search.count < PROBES_PER_SLOT * size),
        step,
        _Search(
            probes=blanks,
            filled=jnp.zeros(size, bool),
            factors=qr.empty(size, x.size + 1, x.dtype),
            weights=jnp.zeros(size, x.dtype),
            target=target,
            remainder=target,
            stage=jnp.int32(_TILTED),
            first_rank=jnp.int32(-1),
            count=jnp.int32(0),
        ),
    )
    return _conclude(search, balance, radius, jump)


def _probe(
    problem: Problem, nudge: Nudge, scales: Scales, centre: Cut, move: Array, slight: Array
) -> _Probe:
    """The face that a move crosses by more than `slight`, or else the piece that it ends on."""
    domain, x, lengths = problem.domain, centre.point, scales.lengths
    trial = x + lengths * move
    source, crossing = jnp.int32(OBJECTIVE), slight
    normal, error, factor = jnp.zeros_like(x), jnp.zeros_like(slight), jnp.ones_like(slight)
    inside = domain.tidy(trial)
    if domain.rows:
        sizes = jnp.sqrt(jnp.square(domain.normals) @ jnp.square(lengths))
        uses = domain.normals @ (lengths * move)
        crossings = jnp.where((domain.slack(trial) < 0) & (sizes > 0), uses / sizes, 0)
        row = first(crossings)
        crosses = take(crossings, row) > crossing
        source = jnp.where(crosses, row, source)
        crossing = jnp.where(crosses, take(crossings, row), crossing)
        normal = take(domain.normals, row)
        error = normal @ x - take(domain.offsets, row)
        factor = 1 / take(sizes, row)
    face = None
    if problem.has_shape:
        face = _face(problem, trial, inside, lengths)
        across_face = across(domain, trial, face)
        crosses = (across_face * lengths) @ move > crossing
        face = jnp.where(crosses, face, 0)
        source = jnp.where(crosses, SHAPE, source)
        normal = jnp.where(crosses, across_face, normal)
        error = jnp.where(crosses, face @ (trial - inside) + across_face @ (x - trial), error)
        factor = jnp.where(crosses, 1, factor)

    def of_objective() -> tuple[Array, Array, Array, Array]:
        # Probes run along kinks. Off them, a point selects the same piece in every program.
        size = float(jnp.finfo(x.dtype).eps) ** SIZE_EXPONENT / 8
        point = domain.tidy(inside + inward(nudge, inside, size * lengths))
        value, gradient, _ = problem.objective(point)
        return point, gradient, (value - centre.value) + gradient @ (x - point), 1 / scales.height

    if domain.unconstrained:
        point, normal, error, factor = of_objective()
    else:
        point, normal, error, factor = lax.cond(
            source == OBJECTIVE, of_objective, lambda: (x, normal, error, factor)
        )
    vector = jnp.append(factor * normal * lengths, (source == OBJECTIVE).astype(x.dtype))
    piece = Piece(source, point, None if face is None else trial, face, factor)
    return _Probe(piece, vector, factor * error)


def _face(problem: Problem, trial: Array, inside: Array, lengths: Array) -> Array:
    """A normal of the shape where `trial` projects to `inside`, of scaled length one; or zero."""
    noise = ROUNDINGS * jnp.finfo(trial.dtype).eps * jnp.abs(trial)
    normal = trial - inside
    outside = (jnp.abs(normal) > noise).any()
    if isinstance(problem.domain.shape, shapes.Box):
        # Taken one at a time, no bound has to be dropped again.
        normal = jnp.where(only(first(jnp.abs(normal) / lengths), normal), normal, 0)
    normal = normal / jnp.abs(normal).max()
    return jnp.where(outside, normal / jnp.linalg.norm(normal * lengths), 0)


def _rebalance(search: _Search) -> _Search:
    """Find the best non-negative weights among the active pieces, dropping those that get none."""

    def settle(carry: tuple[qr.Factors, Array, Array, Array]) -> tuple[qr.Factors, Array, ...]:
        factors, weights, _, _ = carry
        parts = qr.split(factors, search.target)
        goal = parts.coefficients
        blocks = factors.member & (goal < 0)
        shares = jnp.where(blocks, weights / (weights - goal), 1)
        leaving, blocked = first(-shares), blocks.any()
        weights = jnp.maximum(weights + take(shares, leaving) * (goal - weights), 0)
        leaving = jnp.where(take(blocks, leaving), leaving, first(blocks))
        factors = when(blocked, lambda factors: qr.drop(factors, leaving), factors)
        return factors, jnp.where(factors.member, weights, 0), parts.remainder, blocked

    start = search.factors, search.weights, search.remainder, jnp.array(True)
    factors, weights, remainder, _ = lax.while_loop(lambda carry: carry[3], settle, start)
    return replace(search, factors=factors, weights=weights, remainder=remainder)


def _conclude(search: _Search, balance: Array, radius: Array, jump: Array) -> Kink:
    factors, probes, pieces = search.factors, search.probes, search.probes.piece
    parts = qr.split(factors, balance)
    of_objective = factors.member & (pieces.source == OBJECTIVE)
    weights = parts.coefficients / jnp.where(of_objective, parts.coefficients, 0).sum()

    shares = jnp.where(search.filled & ~factors.member, generic(weights, 13), 0)
    mixture = qr.split(factors, shares @ probes.vector)
    relation = shares - mixture.coefficients
    noise = ROUNDINGS * jnp.finfo(balance.dtype).eps + radius * jump / 100
    sharp = (
        (search.stage == _DONE)
        & (search.first_rank == _rank(search))
        & search.filled[-2:].all()
        & (jnp.linalg.norm(mixture.remainder) <= jump * jnp.linalg.norm(relation))
        & (jnp.abs(relation @ probes.error) <= noise * jnp.linalg.norm(relation))
    )

    # A slot with no point of its own borrows one at which `f` and its derivatives are known to work.
    heaviest = pieces.at(first(jnp.where(of_objective, weights, -1)))
    own = search.filled & (pieces.source == OBJECTIVE)
    pieces = replace(
        pieces,
        source=jnp.where(search.filled, pieces.source, OBJECTIVE),
        point=jnp.where(own[:, None], pieces.point, heaviest.point[None, :]),
    )
    if pieces.outside is not None:
        shaped = (pieces.source == SHAPE)[:, None]
        pieces = replace(pieces, outside=select(shaped, pieces.outside, pieces.point))
    residual = jnp.where(of_objective.any(), parts.remainder, jnp.inf)
    return Kink(pieces, factors, weights, residual, probes.error, relation, sharp)


def _rank(search: _Search) -> Array:
    return search.factors.member.sum(dtype=jnp.int32)
