"""The standard nonsmooth test problems, written as a user would, with plain `jnp.max`.

The formulas, starts and optimal values are those of Lukšan and Vlček (2000), and of Haarala,
Miettinen and Mäkelä (2004) for the scalable ones. Five problems need tables from `data`, and each
is left out where its own is absent. The published optima have about eight digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import hilbert

from benchmarks.problems import data

Table = dict[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    fun: Callable[[Array], Array]
    x0: np.ndarray
    f_star: float
    convex: bool = True  # as the literature lists it


def largest(*pieces: Array | float) -> Array:
    return jnp.asarray(reduce(jnp.maximum, pieces))


def cb2(x: Array) -> Array:
    a, b = x
    return largest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a))


def cb3_pieces(x: Array) -> tuple[Array, ...]:
    a, b = x[:-1], x[1:]
    return a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)


def crescent_pieces(x: Array) -> tuple[Array, ...]:
    a, b = x[:-1], x[1:]
    return a**2 + (b - 1) ** 2 + b - 1, -(a**2) - (b - 1) ** 2 + b + 1


def sum_of_maxima(pieces: Callable[[Array], tuple[Array, ...]], x: Array) -> Array:
    return largest(*pieces(x)).sum()


def maximum_of_sums(pieces: Callable[[Array], tuple[Array, ...]], x: Array) -> Array:
    return jnp.max(jnp.array([piece.sum() for piece in pieces(x)]))


def dem(x: Array) -> Array:
    a, b = x
    return jnp.max(jnp.array([5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b]))


def ql(x: Array) -> Array:
    a, b = x
    return x @ x + 10 * largest(0.0, 4 - 4 * a - b, 6 - a - 2 * b)


def lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.maximum(-a - b, a**2 + b**2 - 1 - a - b).sum()


def mifflin1(x: Array) -> Array:
    return 20 * jnp.maximum(x @ x - 1, 0) - x[0]


def mifflin2(x: Array) -> Array:
    excess = x[:-1] ** 2 + x[1:] ** 2 - 1
    return (2 * excess + 1.75 * jnp.abs(excess) - x[:-1]).sum()


def wolfe(x: Array) -> Array:
    a, b = x
    outside = 9 * a + 16 * jnp.abs(b) - jnp.minimum(a, 0) ** 9
    return jnp.where(a > jnp.abs(b), 5 * jnp.linalg.norm(jnp.array([3 * a, 4 * b])), outside)


def rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x
    cost = x @ x + c**2 - 5 * a - 5 * b - 21 * c + 7 * d
    first = x @ x + a - b + c - d - 8
    second = x @ x + b**2 + d**2 - a - d - 10
    third = x @ x - d**2 + 2 * a - b - d - 5
    return cost + 10 * largest(0.0, first, second, third)


def shor(table: Table, x: Array) -> Array:
    return jnp.max(table["b"] * ((x[None] - table["a"]) ** 2).sum(axis=1))


def tr48(table: Table, x: Array) -> Array:
    return jnp.max(x[:, None] - table["a"], axis=0) @ table["d"] - x @ table["s"]


def maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    forms = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    forms += (i == j) * (i / 10 * np.abs(np.sin(k)) + np.abs(forms).sum(axis=2, keepdims=True))
    slopes = (np.exp(i / k) * np.sin(i * k))[:, :, 0]
    return jnp.max(jnp.dot(forms, x) @ x - jnp.dot(slopes, x))


def maxq(x: Array) -> Array:
    return jnp.max(x**2)


def mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(x @ hilbert(x.size)))


def colville1(table: Table, x: Array) -> Array:
    cost = x**3 @ table["d"] + x @ table["c"] @ x + x @ table["e"]
    return cost + 50 * jnp.maximum(jnp.max(table["b"] - x @ table["a"].T), 0)


def shell_dual(table: Table, x: Array) -> Array:
    y, z = x[:5], x[5:]
    cost = 2 * jnp.abs(y**3 @ table["d"]) + y @ table["c"] @ y - z @ table["b"]
    excess = z @ table["a"] - 2 * y @ table["c"].T - 3 * y**2 * table["d"] - table["e"]
    return cost + 100 * (jnp.maximum(excess, 0).sum() - jnp.minimum(x, 0).sum())


def hs78(x: Array) -> Array:
    a, b, c, d, e = x
    misses = abs(x @ x - 10) + abs(b * c - 5 * d * e) + abs(a**3 + b**3 + 1)
    return a * b * c * d * e + 10 * misses


def el_attar(x: Array) -> Array:
    t = np.linspace(0, 5, 51)
    decay = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    ringing = 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    a, b, c, d, e, f = x
    fit = a * jnp.exp(-b * t) * jnp.cos(c * t + d) + e * jnp.exp(-f * t)
    return jnp.linalg.norm(fit - decay - ringing, 1)


def gill(x: Array) -> Array:
    degree, t = np.arange(10.0)[:, None], np.arange(1, 30) / 29
    misfit = x @ (degree * t ** (degree - 1)) - (x @ t**degree) ** 2 - 1
    penalty = ((x - 1) ** 2).sum() + (x @ x - 0.25) ** 2 / 1000
    watson = misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2
    valley = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum()
    return largest(penalty, watson, valley)


STEINER_END = np.array([[5.5, -1.0]])


def steiner2(table: Table, x: Array) -> Array:
    nodes = x.reshape(2, 6).T
    path = jnp.diff(jnp.concatenate([np.zeros((1, 2)), nodes, STEINER_END]), axis=0)
    spokes = jnp.linalg.norm(nodes - table["points"], axis=1) @ table["p"]
    return spokes + jnp.linalg.norm(path, axis=1) @ np.r_[1, table["q"], 1]


def steiner2_start(table: Table) -> np.ndarray:
    sites, nodes = np.r_[table["points"], STEINER_END], np.zeros((7, 2))
    for i in range(6):
        nodes[i + 1] = (nodes[i] + sites[i] + sites[i + 1]) / 3
    return nodes[1:].ravel(order="F")


def active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(jnp.max(jnp.abs(x)), jnp.abs(x.sum())))


def brown2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return (jnp.abs(a) ** (b**2 + 1) + jnp.abs(b) ** (a**2 + 1)).sum()


def signed_count(n: int) -> np.ndarray:
    return np.r_[1.0 : n // 2 + 1, -np.r_[n // 2 + 1 : n + 1]]


def scalable(n: int) -> dict[str, Problem]:
    """The ten problems of any size. ChainedMifflin2's optimum is known at three sizes only."""
    ones, zigzag = np.ones(n), np.resize([-1.5, 2.0], n)
    mifflin_optimum = {50: -34.7951813913, 200: -140.86, 1000: -706.55}.get(n, np.nan)
    return {
        "GenMaxq": Problem(maxq, signed_count(n), 0),
        "GenMXHILB": Problem(mxhilb, ones, 0),
        "ChainedLQ": Problem(lq, -ones / 2, (1 - n) * 2**0.5),
        "ChainedCB3I": Problem(partial(sum_of_maxima, cb3_pieces), 2 * ones, 2 * n - 2),
        "ChainedCB3II": Problem(partial(maximum_of_sums, cb3_pieces), 2 * ones, 2 * n - 2),
        "ActiveFaces": Problem(active_faces, ones, 0, False),
        "Brown2": Problem(brown2, np.sign(zigzag), 0, False),
        "ChainedMifflin2": Problem(mifflin2, -ones, mifflin_optimum, False),
        "ChainedCrescentI": Problem(partial(maximum_of_sums, crescent_pieces), zigzag, 0, False),
        "ChainedCrescentII": Problem(partial(sum_of_maxima, crescent_pieces), zigzag, 0, False),
    }


def _start(*entries: float) -> np.ndarray:
    return np.array(entries, float)


def _from_formulas() -> dict[str, Problem]:
    pair, fifty = scalable(2), scalable(50)
    return {
        "CB2": Problem(cb2, _start(1, -0.1), 1.9522245),
        "CB3": pair["ChainedCB3I"],
        "DEM": Problem(dem, _start(1, 1), -3),
        "QL": Problem(ql, _start(-1, 5), 7.2),
        "LQ": pair["ChainedLQ"],
        "Mifflin1": Problem(mifflin1, _start(0.8, 0.6), -1),
        "Wolfe": Problem(wolfe, _start(3, 2), -8),
        "Rosen-Suzuki": Problem(rosen_suzuki, np.zeros(4), -44),
        "Maxquad": Problem(maxquad, np.ones(10), -0.8414083),
        "Maxq": scalable(20)["GenMaxq"],
        "Maxl": Problem(lambda x: jnp.max(jnp.abs(x)), signed_count(20), 0),
        "Goffin": Problem(lambda x: 50 * jnp.max(x) - x.sum(), np.arange(50) - 24.5, 0),
        "MXHILB": fifty.pop("GenMXHILB"),
        "L1HILB": Problem(lambda x: jnp.linalg.norm(x @ hilbert(50), 1), np.ones(50), 0),
        "Rosenbrock": Problem(
            lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, _start(-1.2, 1), 0, False
        ),
        "Crescent": pair["ChainedCrescentI"],
        "Mifflin2": Problem(mifflin2, _start(-1, -1), -1, False),
        # HS78 and Colville1 are unbounded below; the optimum is the local one near the start.
        "HS78": Problem(hs78, _start(-2, 1.5, 2, -1, -1), -2.9197004, False),
        "El-Attar": Problem(el_attar, _start(2, 2, 7, 0, -2, 1), 0.5598131, False),
        "Gill": Problem(gill, np.full(10, -0.1), 9.7857721, False),
    } | {f"{name}_50": problem for name, problem in fifty.items()}


def _with_table(
    name: str, fun: Callable[..., Array], start: Any, f_star: float, convex: bool = True
) -> Problem:
    table = data.table(name)
    return Problem(partial(fun, table), start(table) if callable(start) else start, f_star, convex)


_LAST, _SHELL = _start(0, 0, 0, 0, 1), np.r_[[1e-4] * 11, 60, [1e-4] * 3]
_FROM_TABLES: dict[str, Callable[[], Problem]] = {
    "Shor": partial(_with_table, "shor", shor, _LAST, 22.600162),
    "TR48": partial(_with_table, "tr48", tr48, np.zeros(48), -638565),
    "Colville1": partial(_with_table, "colville", colville1, _LAST, -32.348679, False),
    "ShellDual": partial(_with_table, "colville", shell_dual, _SHELL, 32.348679, False),
    "Steiner2": partial(_with_table, "steiner2", steiner2, steiner2_start, 16.703838, False),
}
PROBLEMS = _from_formulas() | dict(data.available(_FROM_TABLES))
LEFT_OUT = [name for name in _FROM_TABLES if name not in PROBLEMS]
