"""The optimality conditions at a kink, with their root and its value as differentiable functions.

With pieces `f_i`, faces `c_j` and weights `λ`, the root `(x, level, λ)` satisfies

    f_i(x) = level,    c_j(x) = 0,    Σ λ_i ∇f_i(x) + Σ λ_j ∇c_j(x) = 0,    Σ λ_i = 1.

Each function here returns a number that is already known, and only supplies its derivative. The
rules call the functions again, so that derivatives of derivatives are right as well.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from plbl._implicit import hessian, masking, pieces
from plbl._implicit.hessian import ReducedHessian
from plbl._implicit.pieces import Problem
from plbl._implicit.probing import Finding
from plbl._jax.settings import full_precision


def root(problem: Problem, found: Finding, shape: ReducedHessian | None) -> tuple[Array, Array]:
    """The move of the minimiser from where it is, and the weights."""
    if shape is None:
        still = jnp.zeros_like(found.centre), found.kink.weights
        return masking.spoil(True, masking.source(problem), still)
    trusted = shape.regular
    move, weights = _parts(
        found, masking.gate(trusted, _root(masking.gate(trusted, problem), found, shape))
    )
    shift = found.scales.lengths * move[:-1]
    return masking.spoil(~trusted, masking.source(problem), (shift, weights))


def least_value(problem: Problem, found: Finding, at: tuple[Array, Array], value: Array) -> Array:
    """`value`, with the derivative of the minimum. Only the second one needs that of `at`."""
    trusted = found.stationary
    value = masking.gate(trusted, _least_value(masking.gate(trusted, problem), found, at, value))
    return masking.spoil(~trusted, masking.source(problem), value)


def push_forward(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` that leaves symbolic zeros out, so that data held fixed cost nothing."""
    leaves, structure = jax.tree.flatten(primal)
    dots = {i: dot for i, dot in enumerate(jax.tree.leaves(tangent)) if masking.moves(dot)}

    def partly(changed: dict[int, Array]) -> Any:
        merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    result: tuple[Any, Any] = jax.jvp(partly, ({i: leaves[i] for i in dots},), (dots,))
    return result


def _parts(found: Finding, unknowns: Array) -> tuple[Array, Array]:
    """The scaled move of `x` and the level, and the weights."""
    size = found.centre.size + 1
    return unknowns[:size], unknowns[size:]


def _residual(problem: Problem, found: Finding, shape: ReducedHessian, at: Array) -> Array:
    """The conditions, up to constants. The slots of witnesses just keep their weights at zero.

    A piece can be evaluated only beside the minimiser. Its value is carried there along its tangent
    plane, and its gradient along the line through a point twice as far away.
    """
    (move, weights), kink, lengths = _parts(found, at), found.kink, found.scales.lengths
    shift, active = lengths * move[:-1], kink.factors.member
    lifted = (kink.pieces.source == pieces.OBJECTIVE).astype(move.dtype)
    # Two batches of the shape that `confirm` checked: one of another shape may round differently.
    near = pieces.gradients(problem, kink.pieces, shift)
    far = pieces.gradients(problem, kink.pieces.moved(shape.mirrors), shift)
    shares = jnp.where(active, weights + shape.reweighting, 0)
    levels = pieces.values(problem, kink.pieces, shift) + lifted * move[-1]
    levels -= (near * shape.offsets).sum(axis=1)
    force = lengths * (shares @ (2 * near - far))
    return jnp.concatenate([force, (shares @ lifted)[None], jnp.where(active, levels, weights)])


@jax.custom_jvp
def _root(problem: Problem, found: Finding, shape: ReducedHessian) -> Array:
    return jnp.concatenate([jnp.zeros_like(found.kink.residual), found.kink.weights])


def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, found, shape = primals
    here, fixed = _root(*primals), lax.stop_gradient(problem)
    # This NaN shows only once the rule is itself differentiated.
    at = masking.spoil(shape.conic, masking.source(problem), here)

    def product(direction: Array) -> Array:
        result: Array = jax.jvp(partial(_residual, problem, found, shape), (at,), (direction,))[1]
        return result

    def approximate(sides: Array) -> Array:
        return jnp.concatenate(hessian.solve(fixed, found, shape.root, *_parts(found, sides)))

    def solve(apply: Callable[[Array], Array], sides: Array) -> Array:
        """The factors are of the probes' gradients, so refine once against the minimiser's."""
        first = approximate(sides)
        if shape.root is None:
            return first
        return first + jnp.where(shape.conic, 0, approximate(sides - apply(first)))

    with full_precision():
        _, drift = push_forward(
            lambda moved: _residual(moved, found, shape, at), problem, tangents[0]
        )
        change = lax.custom_linear_solve(product, -drift, solve, symmetric=True)
    return here, change


_root.defjvp(_root_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _least_value(problem: Problem, found: Finding, at: tuple[Array, Array], value: Array) -> Array:
    return value


def _least_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: the root's own motion does not change the value to first order."""
    problem, found, (shift, weights), _ = primals
    with full_precision():
        _, rates = push_forward(
            lambda moved: pieces.values(moved, found.kink.pieces, shift), problem, tangents[0]
        )
        rate = jnp.where(found.kink.factors.member, rates, 0) @ weights
    return _least_value(*primals), found.scales.height * rate


_least_value.defjvp(_least_value_jvp, symbolic_zeros=True)
