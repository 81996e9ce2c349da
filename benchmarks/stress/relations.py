"""Problems with inequalities and equalities, whose optimum or least violation is planted.

Each is convex in `z = M (x - x*)`, with its multipliers planted at zero. A warped one is the same
in a smooth, invertible function of `z`, which makes all of it nonconvex, and adds no minimiser.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.stress import planted
from benchmarks.stress.case import Case, Units, cast

INEQUALITIES, EQUALITIES = 6, 3
KINDS = "plain", "redundant", "scaled", "infeasible"
CTOL = {"float64": 1e-6, "float32": 1e-4}


class Constrained(NamedTuple):
    base: planted.Planted  # the objective's convex part, the units and the set
    pull: Any  # the objective's slope, which the multipliers balance
    normals: Any  # of the inequalities, and then of the equalities
    rows: Any  # of the inequalities' kinks
    bowls: Any
    levels: Any  # the inequalities' values at zero
    scales: Any
    warp: Any

    @property
    def start(self) -> Any:
        return self.base.start


@dataclass(frozen=True)
class Relations:
    """A source of problems, as the other modules are."""

    warped: bool

    @property
    def LAYOUTS(self) -> dict[tuple[int, str | None, None], float]:
        """A warped box would add minimisers."""
        return {(3, None, None): 1, (10, None, None): 1, (8, "box", None): 1 - self.warped}

    @property
    def FAMILIES(self) -> tuple[str, ...]:
        return tuple(f"{'warped' if self.warped else 'relations'}/{kind}" for kind in KINDS)

    def share(self, family: str, case: Case) -> float:
        return 1.0

    def _coordinates(self, x: Array, p: Constrained) -> Array:
        z = p.base.mixing @ (x - p.base.solution)
        return z + p.warp * jnp.pad(jnp.sin(z[:-1]), (1, 0)) if self.warped else z

    def objective(self, x: Array, p: Constrained) -> Array:
        base, z = p.base, self._coordinates(x, p)
        kinks = jnp.abs(base.rows[:2] @ z).sum() * base.gaps[-1] + base.curvatures[0] * (z @ z) / 2
        return base.constant + base.scale * (kinks + p.pull @ z)

    def inequalities(self, x: Array, p: Constrained) -> Array:
        z = self._coordinates(x, p)
        values = p.normals[:INEQUALITIES] @ z + jnp.abs(p.rows @ z) + p.bowls * (z @ z) / 2
        return p.scales[:INEQUALITIES] * values + p.levels

    def equalities(self, x: Array, p: Constrained) -> Array:
        return p.scales[INEQUALITIES:] * (p.normals[INEQUALITIES:] @ self._coordinates(x, p))

    def options(self, case: Case, p: Constrained) -> dict[str, Any]:
        return {"inequalities": self.inequalities, "equalities": self.equalities}

    def constraint(self, case: Case, p: Constrained) -> Any:
        return planted.constraint(case, p.base)

    def draw(self, family: str, case: Case, seed: int, units: Units) -> Constrained:
        base, kind, n = planted.draw("planted", case, seed, units), family.split("/")[1], case.size
        rng, count = np.random.default_rng([seed, n, KINDS.index(kind)]), INEQUALITIES + EQUALITIES
        normals = np.round(rng.normal(size=(count, n)) * 64) / 64
        equal = rng.integers(min(EQUALITIES, n - 1))
        active = rng.integers(1, min(n - equal, INEQUALITIES - 2) + 1)
        normals[INEQUALITIES + equal :] = 0
        rows = rng.normal(size=(INEQUALITIES, n)) / 4 * (rng.random((INEQUALITIES, 1)) < 0.3)
        bowls = rng.uniform(0.1, 1, INEQUALITIES) * (rng.random(INEQUALITIES) < 0.5)
        levels = -rng.uniform(0.1, 3, INEQUALITIES) * (np.arange(INEQUALITIES) >= active)
        prices = (
            rng.integers(1, 128, count) / 64 * np.r_[levels == 0, rng.choice([-1, 1], EQUALITIES)]
        )
        pull, scales = -prices @ normals, np.ones(count)
        if kind == "redundant":
            for part in normals, rows, bowls, levels:
                part[active] = part[0]
            normals[-1] = normals[-3] - 2 * normals[-2]
            normals[active + 1], levels[active + 1] = -normals[-3], 0
            rows[active + 1], bowls[active + 1] = 0, 0
        if kind == "scaled":
            scales = 10 ** (rng.uniform(-1, 1, count) * (8 if case.dtype == "float64" else 3))
        levels = levels * scales[:INEQUALITIES]
        if kind == "infeasible":
            normals[active] = -normals[:active].sum(axis=0)
            levels[: active + 1] = 10 ** rng.uniform(-2.5, 1)
        drawn = Constrained(
            base._replace(gaps=base.gaps * rng.choice([0, 1])),
            pull,
            normals,
            rows,
            bowls,
            levels,
            scales,
            rng.uniform(-0.8, 0.8, n) * base.mixing.any(axis=1),
        )
        return cast(drawn, case.dtype)

    def judge(self, family: str, case: Case, p: Constrained, sol: Any) -> dict[str, np.ndarray]:
        exact, x, eps = cast(p, float), sol.x.astype(float), np.finfo(case.dtype).eps
        base = exact.base._replace(normal=0 * exact.base.normal)
        bare = exact._replace(base=base._replace(constant=0 * base.constant))
        found = planted.verdict(case, base, lambda x: jax.vmap(self.objective)(x, bare), sol, 8)

        values = jax.vmap(self.inequalities)(x, exact), np.abs(jax.vmap(self.equalities)(x, exact))
        sizes = 1 + np.einsum("bzn,bn->b", np.abs(base.mixing), np.abs(base.solution))
        roundings = 8 * eps * sizes[:, None] * exact.scales
        violation, ctol = (np.hstack(values) - roundings).max(axis=1), CTOL[case.dtype]
        called_infeasible = sol.status == plbl.Status.INFEASIBLE
        found["attainable"] &= roundings.max(axis=1) < ctol
        found["false certificate"] &= not self.warped  # a local one is not refuted from afar
        found["wrong"] = (sol.success & (violation > ctol)) | called_infeasible
        if family.endswith("infeasible"):
            least = exact.levels.max(axis=1)
            excess = violation - least > 10 * (eps**0.4 * least + ctol)
            found["wrong"] = sol.success | (called_infeasible & excess)
            found["converged"], found["attainable"] = (
                called_infeasible,
                roundings.max(axis=1) < ctol,
            )
        return found
