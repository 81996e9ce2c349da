"""A seeded search for false successes and certificates, on convex problems with planted optima.

Run `python -m benchmarks.stress`. Each problem is `constant + scale * h(M (x - x*))`, less a
normal of its set at `x*`, with `h` least at zero. `M` scales, mixes and drops variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl

FAMILIES = "minimax", "absolute sum", "norm", "dead zone", "smooth"
# The precision allows a tolerance that is this many times the rounding of f near its minimiser.
ROUNDING_MARGIN = 100


class Planted(NamedTuple):
    family: Any
    constant: Any
    scale: Any
    solution: Any
    start: Any
    mixing: Any
    rows: Any
    gaps: Any
    curvatures: Any
    normal: Any
    sides: Any  # two vectors that place the set


@dataclass(frozen=True)
class Case:
    size: int
    dtype: str
    region: str | None = None
    cuts: int | None = None


def objective(x: Array, p: Planted) -> Array:
    z = p.mixing @ (x - p.solution)
    heights, bowl = p.rows @ z, z @ z / 2
    shapes = [
        lambda: jnp.max(heights - p.gaps + p.curvatures * bowl),
        lambda: (
            (jnp.abs(heights - p.gaps) - p.gaps + jnp.sign(p.gaps) * heights).mean()
            + p.curvatures[0] * bowl
        ),
        lambda: jnp.linalg.norm(z[: (z.size + 1) // 2]) + p.curvatures[0] * bowl,
        lambda: jnp.maximum(jnp.abs(heights) - p.gaps, 0).mean(),
        lambda: bowl + p.curvatures[0] * jnp.mean(heights**4),
    ]
    return p.constant + p.scale * (jax.lax.switch(p.family, shapes) - p.normal @ (x - p.solution))


def plant(seed: int, case: Case) -> Planted:
    rng, n = np.random.default_rng([seed, case.size]), case.size

    def sometimes(value: Any, otherwise: Any) -> Any:
        return value if rng.random() < 0.4 else otherwise

    units = sometimes(10 ** rng.uniform(-3, 3), 1) * sometimes(
        10 ** rng.uniform(-2, 2, n), np.ones(n)
    )
    solution = units * rng.normal(size=n) * sometimes(10 ** rng.uniform(0, 4), 1)
    solution = solution.astype(case.dtype).astype(float)
    mixing = sometimes(np.linalg.qr(rng.normal(size=(n, n)))[0], np.eye(n)) / units
    mixing[sometimes(rng.integers(1, n + 1), n) :] = 0
    rows, active = rng.normal(size=(3 * n + 2, n)), rng.integers(2, n + 2)
    # Multiples of 1/1024 sum exactly, so the active rows cancel in float32 as well.
    rows = np.round(rows * 1024) / 1024
    rows[0] = -rows[1:active].sum(axis=0)
    normal, sides = np.zeros(n), np.zeros((2, n))
    tight = rng.random(n) < 0.4
    if case.region == "box":
        sides = solution + units * rng.uniform(0.1, 5, (2, n)) * [~tight * -1, np.ones(n)]
        normal = -rng.random(n) * tight / units
    elif case.region == "ball":
        sides[0] = solution - units * rng.normal(size=n)
        outward = solution - sides[0].astype(case.dtype)
        sides[1] = np.linalg.norm(outward) * (1 if tight[0] else 2)
        normal = outward * tight[0] / (outward @ outward)
    elif case.region == "half-space":
        sides[0] = rng.normal(size=n) / units
        normal = sides[0] * rng.choice([0, 1])
    problem = Planted(
        family=np.int32(rng.integers(len(FAMILIES))),
        constant=sometimes(rng.choice([-1, 1]) * 10 ** rng.uniform(0, 8), 0),
        scale=10 ** rng.uniform(-6, 6),
        solution=solution,
        start=sometimes(
            np.zeros(n), solution + units * rng.normal(size=n) * 10 ** rng.uniform(-1, 2)
        ),
        mixing=mixing,
        rows=rows,
        gaps=rng.uniform(0, 2, len(rows)) * (np.arange(len(rows)) >= active),
        curvatures=rng.uniform(0.1, 2, len(rows)) * rng.choice([0, 1]),
        normal=normal,
        sides=sides,
    )
    return Planted(problem.family, *(np.asarray(leaf, case.dtype) for leaf in problem[1:]))


def solve(case: Case, p: Planted) -> plbl.Solution:
    regions = {
        None: None,
        "box": plbl.sets.Box(p.sides[0], p.sides[1]),
        "ball": plbl.sets.Ball(p.sides[1, 0], p.sides[0]),
        "half-space": plbl.sets.Polyhedron(p.sides[:1], p.sides[:1] @ p.solution),
    }
    method = plbl.AdaptiveLevel(cuts=case.cuts)
    return plbl.minimize(
        objective, p.start, (p,), method=method, constraint=regions[case.region], max_evals=2000
    )


def run(case: Case, count: int, jit: Callable[..., Any] = jax.jit) -> dict[str, np.ndarray]:
    """Solve `count` problems, and judge the answers in float64."""
    problems = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(plant(i, case) for i in range(count))
    )
    sol = jax.device_get(jit(jax.vmap(partial(solve, case)))(problems))
    exact = Planted(problems.family, *(leaf.astype(float) for leaf in problems[1:]))
    x, eps = sol.x.astype(float), np.finfo(case.dtype).eps
    excess = np.asarray(
        jax.jit(jax.vmap(objective))(x, exact._replace(constant=0 * exact.constant))
    )
    rtol, atol = (1e-6, 1e-8) if case.dtype == "float64" else (1e-4, 1e-4)
    tolerance = atol + rtol * np.abs(exact.constant)
    steepness = np.abs(exact.mixing).sum(axis=1) + np.abs(exact.normal)
    reach = np.maximum(np.abs(x), np.abs(exact.solution))
    rounding = eps * (np.abs(exact.constant) + exact.scale * (1 + (steepness * reach).sum(axis=1)))
    proof, distance = sol.certificate, np.linalg.norm(x - exact.solution, axis=1)
    with np.errstate(invalid="ignore"):
        claimed = np.fmax(proof.gap, proof.slope * distance)
    return {
        "status": sol.status,
        "calls": sol.nfev,
        "error": np.where(sol.success, excess / tolerance, 0),
        "false certificate": proof.valid & (excess > claimed + 4 * rounding),
        "attainable": (tolerance > ROUNDING_MARGIN * rounding) & (case.cuts is None),
        "converged": sol.status == plbl.Status.CONVERGED,
    }


CASES = [
    Case(size, dtype, region, cuts)
    for dtype in ("float64", "float32")
    for size, region, cuts in [
        (1, None, None),
        (3, None, None),
        (10, None, None),
        (25, None, None),
        (10, None, 5),
        (8, "box", None),
        (8, "ball", None),
        (8, "half-space", None),
    ]
]


def main(count: int = 700) -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        f"{'dtype    n  set         cuts':28}  success  attainable  converged  worst error  false"
    )
    results = []
    for case in CASES:
        results.append(run(case, count))
        print(
            f"{case.dtype} {case.size:2}  {case.region or '':11} {case.cuts or '':4}",
            _row(results[-1]),
        )
    joined = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    print(f"{f'all {count * len(CASES)} problems':28}", _row(joined))


def _row(result: dict[str, np.ndarray]) -> str:
    attainable = result["attainable"].sum()
    share = f"{result['converged'][result['attainable']].mean():.2%}" if attainable else "-"
    worst, false = result["error"].max(), result["false certificate"].sum()
    return f"{result['converged'].sum():8} {attainable:11} {share:>10} {worst:8.2f} tol {false:6}"


if __name__ == "__main__":
    main()
