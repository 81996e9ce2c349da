"""Random problems of high and uneven curvature, whose exact derivatives can be had without plbl.

An entropy on a simplex is least at a softmax. A log barrier is minimised by Newton's method along
its central path, and its optimality conditions are differentiated. Each has four parameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.problems.kinked import MARGIN, PARAMETERS

# Each barrier's objective has this much of a squared norm, and this much of an l1 norm.
BARRIERS = {"linear barrier": (0, 0), "quadratic barrier": (1, 0), "lasso barrier": (1, 0.5)}
FAMILIES = "entropy", *BARRIERS
DEVIATION = 3  # of the scores
WEIGHT_EXPONENTS = -6, -1  # a barrier's weight is ten to a power that is uniform between these
# The imaginary part of `f(t + ih) / h` is the derivative, with no digits lost to a difference.
COMPLEX_STEP = 1e-30


class Data(NamedTuple):
    scores: Any
    scores_change: Any
    rows: Any  # the barrier keeps `abs(rows @ x) < 1`
    rows_change: Any
    weight: Any
    norms: Any  # a value of `BARRIERS`


def draw(family: str, size: int, seed: int) -> Data:
    rng = np.random.default_rng([FAMILIES.index(family), size, seed])
    scores, change = rng.normal(size=(2, size))
    rows = rng.normal(size=(2, 2 * size, size)) / size**0.5
    weight = 1.0 if family == "entropy" else 10 ** rng.uniform(*WEIGHT_EXPONENTS)
    norms = np.array(BARRIERS.get(family, (0, 0)), float)
    return Data(DEVIATION * scores, change, *rows, weight, norms)


def _moved(data: Data, theta: Any) -> tuple[Any, Any, Any, Any]:
    scores = data.scores + theta[0] * data.scores_change
    return scores, data.rows + theta[1] * data.rows_change, data.weight + theta[2], 1 + theta[3]


def _entropy(x: Array, scores: Array, tilt: Array, weight: Array) -> Array:
    return weight * (x * jnp.log(x)).sum() - (scores + tilt) @ x


def _barrier(
    x: Array, scores: Array, rows: Array, weight: Array, bound: Array, norms: Any
) -> Array:
    logs = jnp.log(bound - rows @ x) + jnp.log(bound + rows @ x)
    return norms[0] * x @ x / 2 + norms[1] * jnp.abs(x).sum() - scores @ x - weight * logs.sum()


def solve(family: str, data: Data, theta: Array) -> plbl.Solution:
    scores, rows, weight, bound = _moved(data, theta)
    if family == "entropy":
        start, simplex = jnp.ones_like(scores) / scores.size, plbl.sets.Simplex(bound)
        return plbl.minimize(_entropy, start, (scores, rows[0], weight), constraint=simplex)
    args = scores, rows, weight, bound, data.norms
    return plbl.minimize(_barrier, jnp.zeros_like(scores), args)


def _softmax(data: Data, theta: np.ndarray) -> np.ndarray:
    """The entropy's minimiser, and last its minimum."""
    scores, rows, weight, total = _moved(data, theta)
    powers = np.exp((scores + rows[0]) / weight)
    return np.r_[total * powers / powers.sum(), weight * total * np.log(total / powers.sum())]


def _smooth_part(data: Data, theta: np.ndarray, x: np.ndarray) -> tuple[Any, Any, Any]:
    """The barrier's value, gradient and Hessian, without the l1 norm."""
    scores, rows, weight, bound = _moved(data, theta)
    rows, square = np.r_[rows, -rows], data.norms[0]
    slacks = bound - rows @ x
    value = square * x @ x / 2 - scores @ x - weight * np.log(slacks).sum()
    gradient = square * x - scores + weight * (1 / slacks) @ rows
    return value, gradient, square * np.eye(x.size) + weight * (rows.T / slacks**2) @ rows


def _central_path(data: Data) -> np.ndarray:
    """Damped Newton steps, as the weight falls and the l1 norm is rounded off less and less."""
    x, zero, price = np.zeros_like(data.scores), np.zeros(PARAMETERS), data.norms[1]
    for level in np.geomspace(1, 1e-11, 23):
        eased = data._replace(weight=max(level, data.weight))
        for _ in range(100):
            _, gradient, hessian = _smooth_part(eased, zero, x)
            # The least over `t` of `price * t - level * log(t**2 - x**2)` stands for `price * |x|`.
            root = np.hypot(level, price * x)
            gradient += price**2 * x / (level + root)
            hessian += np.diag(price**2 * level / (root * (level + root)))
            step = -np.linalg.solve(hessian, gradient)
            decrement = np.sqrt(abs(gradient @ step) / (level if price else eased.weight))
            x = x + step / (1 + decrement)
            if decrement < 1e-2:
                break
    return x


def reference(family: str, data: Data) -> tuple[np.ndarray, np.ndarray] | None:
    """The Jacobian of the minimiser and the gradient of the minimum; None if degenerate."""
    zero, steps = np.zeros(PARAMETERS), 1j * COMPLEX_STEP * np.eye(PARAMETERS)
    if family == "entropy":
        rates = np.transpose([_softmax(data, step).imag for step in steps]) / COMPLEX_STEP
        return rates[:-1], rates[-1]

    x, price = _central_path(data), data.norms[1]
    free = np.abs(x) > MARGIN * price
    x, signs = np.where(free, x, 0), np.sign(x[free])
    for _ in range(5):
        _, gradient, hessian = _smooth_part(data, zero, x)
        hessian, residual = hessian[np.ix_(free, free)], gradient[free] + price * signs
        x[free] -= np.linalg.solve(hessian, residual)
    strict = (x[free] * signs > MARGIN).all() and (np.abs(gradient[~free]) < price - MARGIN).all()
    if not (strict and np.abs(residual).max(initial=0) < 1e-6):
        return None
    values, gradients, _ = zip(*(_smooth_part(data, step, x) for step in steps), strict=True)
    jacobian = np.zeros((x.size, PARAMETERS))
    jacobian[free] = -np.linalg.solve(hessian, np.imag(gradients).T[free] / COMPLEX_STEP)
    return jacobian, np.imag(values) / COMPLEX_STEP
