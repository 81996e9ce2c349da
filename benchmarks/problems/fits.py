"""Nonlinear fits, to be made in the 1-norm or the max-norm.

The curves, with their rough parameters and starts, are those of NIST's reference data for nonlinear
regression, and the observations are generated. The other residuals are from Moré, Garbow and
Hillstrom (1981).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import arctan, cos, exp, log, sin


class Fit(NamedTuple):
    residuals: Callable[[Array], Array]
    start: np.ndarray


def _peaks(b: Any, t: Any) -> Any:
    peaks = (b[i] * exp(-(((t - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * t) + sum(peaks)


def _ratio(b: Any, t: Any) -> Any:
    above, below = b[: len(b) // 2 + 1], b[len(b) // 2 + 1 :]
    return jnp.polyval(above[::-1], t) / (1 + t * jnp.polyval(below[::-1], t))


# A formula, its range, the share of noise, the true parameters, and a start.
CURVES: dict[str, tuple[Any, ...]] = {
    "Misra1a": (
        lambda b, t: b[0] * (1 - exp(-b[1] * t)),
        70,
        760,
        2e-3,
        [239, 5.5e-4],
        [500, 1e-4],
    ),
    "Misra1b": (
        lambda b, t: b[0] * (1 - (1 + b[1] * t / 2) ** -2),
        *(70, 760, 2e-3, [338, 3.9e-4], [500, 1e-4]),
    ),
    "DanWood": (lambda b, t: b[0] * t ** b[1], 1.3, 1.7, 1e-2, [0.77, 3.86], [1, 5]),
    "BoxBOD": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), 1, 10, 0.1, [214, 0.55], [100, 0.75]),
    "Chwirut": (
        lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t),
        *(0.5, 6, 0.1, [0.17, 5e-3, 1.2e-2], [0.1, 0.01, 0.02]),
    ),
    "Rat42": (
        lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)),
        *(9, 79, 0.03, [72, 2.6, 0.067], [100, 1, 0.1]),
    ),
    "Meyer": (
        lambda b, t: b[0] * exp(b[1] / (t + b[2])),
        *(50, 125, 2e-4, [5.6e-3, 6181, 345], [0.02, 4000, 250]),
    ),
    "Eckerle": (
        lambda b, t: b[0] / b[1] * exp(-(((t - b[2]) / b[1]) ** 2) / 2),
        *(435, 465, 0.05, [1.55, 4.1, 451.5], [1.5, 5, 450]),
    ),
    "Bennett": (
        lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
        *(7.4, 12.3, 1e-4, [-2523, 46.7, 0.93], [-2000, 50, 0.8]),
    ),
    "Kowalik": (
        lambda b, t: b[0] * t * (t + b[1]) / (t * t + t * b[2] + b[3]),
        *(0.06, 4, 0.04, [0.19, 0.19, 0.12, 0.14], [0.25, 0.39, 0.415, 0.39]),
    ),
    "Rat43": (
        lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]),
        *(1, 15, 0.05, [700, 5.3, 0.76, 1.28], [100, 10, 1, 1]),
    ),
    "Roszman": (
        lambda b, t: b[0] - b[1] * t - arctan(b[2] / (t - b[3])) / np.pi,
        *(-4870, -460, 0.01, [0.2, -6.2e-6, 1204, -181], [0.1, -1e-5, 1000, -100]),
    ),
    "Osborne": (
        lambda b, t: b[0] + b[1] * exp(-t * b[3]) + b[2] * exp(-t * b[4]),
        *(0, 320, 2e-3, [0.375, 1.94, -1.46, 0.0129, 0.0221], [0.5, 1.5, -1, 0.01, 0.02]),
    ),
    "Kirby": (
        _ratio,
        *(10, 370, 3e-3, [1.67, -0.139, 2.6e-3, -1.7e-3, 2.2e-5], [2, -0.1, 3e-3, -1e-3, 1e-5]),
    ),
    "Lanczos": (
        lambda b, t: sum(b[i] * exp(-b[i + 1] * t) for i in (0, 2, 4)),
        *(0, 1.15, 5e-5, [0.095, 1, 0.86, 3, 1.56, 5], [1.2, 0.3, 5.6, 5.5, 6.5, 7.6]),
    ),
    "Thurber": (
        _ratio,
        *(-3, 2.2, 0.015, [1288, 1491, 583, 75, 0.966, 0.398, 0.05]),
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
    ),
    "Gauss": (
        _peaks,
        *(1, 250, 0.04, [99, 0.0105, 100, 67, 23, 72, 179, 18]),
        [97, 0.009, 100, 65, 20, 70, 178, 16.5],
    ),
}


def _curve(name: str, seed: int) -> Fit:
    formula, first, last, share, truth, start = CURVES[name]
    times = np.linspace(first, last, 8 * len(truth))
    clean = np.asarray(formula(jnp.array(truth), times))
    noise = share * np.abs(clean).mean() * np.random.default_rng(seed).normal(size=times.size)
    return Fit(lambda b: formula(b, times) - (clean + noise), np.array(start, float))


def _biggs(x: Any) -> Any:
    t = np.arange(1, 14) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - data


def _box(x: Any) -> Any:
    t = np.arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _brown_dennis(x: Any) -> Any:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _chebyquad(x: Any) -> Any:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(x.size - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, x.size + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def _gulf(x: Any) -> Any:
    t = np.arange(1, 21) / 100
    return exp(-exp(x[2] * log(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]))) / x[0]) - t


def _helix(x: Any) -> list[Any]:
    turn = arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def _powell(x: Any) -> list[Any]:
    squares = [(x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), *squares]


def _watson(x: Any) -> Any:
    t = np.arange(1, 30) / 29
    slopes = jnp.polyval((np.arange(1.0, x.size) * x[1:])[::-1], t)
    ends = jnp.array([x[0], x[1] - x[0] ** 2 - 1])
    return jnp.append(slopes - jnp.polyval(x[::-1], t) ** 2 - 1, ends)


def _wood(x: Any) -> list[Any]:
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]]
    return [*valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5]


_TEN = np.arange(1.0, 11)
EQUATIONS: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "Rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "Freudenstein": (
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
    ),
    "Powell, badly scaled": (lambda x: [1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001], [0, 1]),
    "Brown, badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
    "Beale": (
        lambda x: [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)],
        [1, 1],
    ),
    "Jennrich": (lambda x: 2 + 2 * _TEN - exp(_TEN * x[0]) - exp(_TEN * x[1]), [0.3, 0.4]),
    "Helix": (_helix, [-1, 0, 0]),
    "Gulf": (_gulf, [5, 2.5, 0.15]),
    "Box": (_box, [0, 10, 20]),
    "Powell, singular": (_powell, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1]),
    "Biggs": (_biggs, [1, 2, 1, 1, 1, 1]),
    "Watson": (_watson, np.zeros(6)),
    "Chebyquad": (_chebyquad, np.arange(1, 9) / 9),
    "Penalty": (lambda x: jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25), _TEN[:4]),
    "Varied": (
        lambda x: jnp.append(x - 1, jnp.array([_TEN @ (x - 1), (_TEN @ (x - 1)) ** 2])),
        1 - _TEN / 10,
    ),
    "Trigonometric": (lambda x: 10 - cos(x).sum() + _TEN * (1 - cos(x)) - sin(x), np.full(10, 0.1)),
    "Brown, almost linear": (
        lambda x: jnp.append(x[:-1] + x.sum() - 11, x.prod() - 1),
        np.full(10, 0.5),
    ),
    "Broyden": (
        lambda x: (3 - 2 * x) * x - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1)) + 1,
        -np.ones(10),
    ),
}


def fits() -> dict[str, Fit]:
    """Call this with float64 turned on."""
    curves = {name: _curve(name, seed) for seed, name in enumerate(CURVES)}
    return curves | {
        name: Fit(lambda x, formula=formula: jnp.asarray(formula(x)), np.array(start, float))  # type: ignore[misc]
        for name, (formula, start) in EQUATIONS.items()
    }
