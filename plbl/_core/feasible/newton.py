"""The bundle QP within a shape that is known only by its projection `P`.

For multipliers `m`, the Lagrangian is least at `x(m) = P(centre - m @ gradients)`. The dual is
concave and its generalised Hessian is `-G J G.T`, with `J` the Jacobian of `P`. So a Newton step
is the plain QP with its normals multiplied by the root of `J`, and the shape adds no rows to it.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._core import qp
from plbl._core.feasible.shapes import Shape
from plbl._jax.pytrees import pytree

# A polyhedral shape needs one step per change of face, and a warm start leaves few of those.
MAX_STEPS = 60
# Enough halvings to resolve a kink to the last bit, after growing a bracket along a ray.
MAX_SEARCHES = 120
# The line search ends once the dual's slope has fallen to this share of its first value.
FLAT_ENOUGH = 0.05


@pytree
class _Iterate:
    multipliers: Array
    source: Array  # centre - multipliers @ gradients, with less rounding
    warm: qp.Warm
    steps: Array
    converged: Array
    empty: Array


@pytree
class _Bracket:
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    length: Array
    tries: Array
    found: Array


def far_factor(shape: Shape, like: Array) -> float:
    """How many times its own size away a point may lie and still be projected accurately."""
    eps = float(jnp.finfo(like.dtype).eps)
    return 1 / eps if shape.built_in else eps**-0.5


def solve(
    shape: Shape,
    centre: Array,
    gradients: Array,
    offsets: Array,
    warm: qp.Warm,
    entering: Array | int,
) -> qp.Result:
    """The shortest move from `centre` into `shape` with `gradients @ move <= offsets`."""
    eps = jnp.finfo(centre.dtype).eps
    finite_offsets = jnp.where(offsets < jnp.inf, offsets, 0)
    start = jnp.where(offsets < jnp.inf, warm.multipliers, 0)

    def step(state: _Iterate) -> _Iterate:
        point, root, shrinkage = _linearise(shape, state.source)
        base = point - centre - root(root(state.source - centre))
        warm = replace(state.warm, stale=jnp.array(True))
        model = qp.Problem.projection(jax.vmap(root)(gradients), offsets - gradients @ base)
        result = qp.solve(model, warm, entering)
        inner = result.point
        source = centre - result.multipliers @ gradients
        source += (inner - root(source - centre)) / jnp.sqrt(shrinkage)
        move = base + root(inner)
        noise = 8 * eps * (jnp.linalg.norm(centre) + shrinkage * jnp.linalg.norm(source))
        mismatch = jnp.linalg.norm(shape.project(source) - centre - move)
        converged = result.solved & result.feasible
        converged &= mismatch <= eps**0.6 * jnp.linalg.norm(move) + noise

        direction = jnp.where(
            result.feasible, result.multipliers - state.multipliers, result.multipliers
        )
        drift = jnp.where(result.feasible, source - state.source, -(direction @ gradients))
        cost = direction @ finite_offsets

        def slope(length: Array) -> Array:
            return -drift @ (shape.project(state.source + length * drift) - centre) - cost

        scale = 1 + jnp.linalg.norm(centre) + jnp.linalg.norm(point - centre)
        pull = jnp.abs(direction) @ jnp.linalg.norm(gradients, axis=1)
        unit = jnp.where(result.feasible | (pull == 0), 1, scale / pull)
        longest = jnp.where(result.feasible, 1, unit * far_factor(shape, centre))
        length = _search(slope, unit, longest, skip=converged)
        multipliers = jnp.maximum(state.multipliers + length * direction, 0)
        empty = ~converged & _separates(
            shape, centre, scale, gradients, finite_offsets, multipliers
        )
        return _Iterate(
            multipliers=jnp.where(converged, result.multipliers, multipliers),
            source=jnp.where(converged, source, state.source + length * drift),
            warm=result.warm,
            steps=jnp.where(length > 0, state.steps + 1, MAX_STEPS),
            converged=converged,
            empty=empty,
        )

    no = jnp.array(False)
    state = lax.while_loop(
        lambda state: ~state.converged & ~state.empty & (state.steps < MAX_STEPS),
        step,
        _Iterate(start, centre - start @ gradients, warm, jnp.int32(0), no, no),
    )
    # The multipliers of an empty set are huge, and a poor start for the next solve.
    kept = jnp.where(state.empty, 0, state.warm.multipliers)
    return qp.Result(
        point=shape.project(state.source) - centre,
        level=jnp.zeros_like(eps),
        multipliers=state.multipliers,
        feasible=~state.empty,
        solved=state.converged | state.empty,
        pivots=state.steps,
        warm=replace(state.warm, multipliers=kept),
    )


def _linearise(shape: Shape, source: Array) -> tuple[Array, Callable[[Array], Array], Array]:
    """The projection of `source`, the root of its Jacobian, and that Jacobian's scale.

    The root is exact for polyhedra and balls, whose Jacobian is a multiple of a projector.
    Elsewhere it is approximate, and the line search makes up for that.
    """
    point, jacobian = jax.linearize(shape.project, source)
    probe = jacobian(jnp.sin(jnp.arange(1, source.size + 1, dtype=source.dtype) ** 2))
    usable = jnp.isfinite(probe).all()
    size = jnp.abs(probe).max()
    probe = probe / size
    shrinkage = probe @ jacobian(probe) / (probe @ probe)
    shrinkage = jnp.where(usable & (shrinkage > 0), shrinkage, 1)

    def root(vector: Array) -> Array:
        return jnp.where(usable, jacobian(vector) / jnp.sqrt(shrinkage), vector)

    return point, root, shrinkage


def _search(slope: Callable[[Array], Array], first: Array, longest: Array, skip: Array) -> Array:
    """Where the falling function `slope` is about zero, within `[0, longest]`."""
    initial = slope(jnp.zeros_like(first))

    def narrow(bracket: _Bracket) -> _Bracket:
        length, value = bracket.length, slope(bracket.length)
        rising = value > 0
        low, low_slope = (
            jnp.where(rising, length, bracket.low),
            jnp.where(rising, value, bracket.low_slope),
        )
        high, high_slope = (
            jnp.where(rising, bracket.high, length),
            jnp.where(rising, bracket.high_slope, value),
        )
        found = (value <= FLAT_ENOUGH * initial) & (value >= -(FLAT_ENOUGH**2) * initial)
        found |= rising & (length >= longest)
        found |= high - low <= 4 * jnp.finfo(low.dtype).eps * low
        # The secant is exact between kinks; halving in turn with it bounds the worst case.
        share = jnp.where(bracket.tries % 2 == 0, low_slope / (low_slope - high_slope), 0.5)
        inside = low + share * (high - low)
        following = jnp.where(high == jnp.inf, jnp.minimum(16 * length, longest), inside)
        length = jnp.where(found, length, following)
        return _Bracket(low, low_slope, high, high_slope, length, bracket.tries + 1, found)

    zero = jnp.zeros_like(first)
    # A slope that is not positive is rounding: the dual is flat, and the full step is as good.
    start = _Bracket(
        zero, initial, zero + jnp.inf, zero, first, jnp.int32(0), skip | ~(initial > 0)
    )
    return lax.while_loop(lambda b: ~b.found & (b.tries < MAX_SEARCHES), narrow, start).length


def _separates(
    shape: Shape, centre: Array, scale: Array, gradients: Array, offsets: Array, multipliers: Array
) -> Array:
    """Whether the weighted sum of the constraints fails all over the shape."""
    far = far_factor(shape, centre)
    weights = multipliers / multipliers.max()
    mass = weights @ jnp.linalg.norm(gradients, axis=1)
    gradient = weights @ gradients
    lowest = shape.project(centre - gradient * jnp.where(mass > 0, scale * far / mass, 0)) - centre
    reach = jnp.linalg.norm(lowest)
    noise = 8 * jnp.finfo(centre.dtype).eps * (mass * (reach + jnp.linalg.norm(centre)))
    # A projection that has run far off has found no lowest point: the shape is unbounded there.
    return (gradient @ lowest - weights @ offsets > noise) & (reach < scale * far**0.25)
