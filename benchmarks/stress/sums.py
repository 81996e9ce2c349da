"""Sums with planted optima, and the worst oracles that a stated error allows.

Each term is a slope, a kink and a bowl in `z = M (x - x*)`, and the slopes cancel at zero. In a
nonconvex sum, pairs of terms also hold a kink and a bowl with opposite signs, which leaves the sum
as it was, and lets the separate models prove points optimal that are not.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.stress import planted
from benchmarks.stress.case import Case, Units, cast

TERMS = 12
# Values are too low at random; far from the minimiser only; near it only; or of the wrong pieces.
LIES = "random", "far", "near", "pieces"


class Sum(NamedTuple):
    base: planted.Planted  # the minimiser, the units and the set
    slopes: Any
    rows: Any
    gaps: Any
    bowls: Any
    constants: Any
    traps: Any  # the size of the concave kinks
    lie: Any
    error: Any

    @property
    def start(self) -> Any:
        return self.base.start


def terms(x: Array, p: Sum, concave: bool = True) -> Array:
    """They sum to zero at the minimiser, but for their constants."""
    z = p.base.mixing @ (x - p.base.solution)
    heights = p.rows @ z
    values = p.slopes @ z + jnp.abs(heights - p.gaps) - p.gaps + jnp.sign(p.gaps) * heights
    values += p.bowls * (z @ z) / 2 - p.base.normal @ (x - p.base.solution) / TERMS
    if concave:
        traps = p.traps * (jnp.abs(heights[::2] - 1) + heights[1::2] ** 2 / 10)
        values += jnp.stack([traps, -traps], axis=1).ravel()
    return p.constants + p.base.scale * values


def shortfalls(x: Array, p: Sum) -> Array:
    """By how much each term is too low. Only that of a wrong piece has a slope."""
    z, each = p.base.mixing @ (x - p.base.solution), p.error / TERMS
    fixed, ones = jax.lax.stop_gradient(z), jnp.ones_like(p.gaps)
    far = p.base.scale * jnp.linalg.norm(fixed) > p.error
    other = 2 * p.base.scale * jnp.abs(p.rows @ z - p.gaps)
    lies = [
        lambda: jnp.where(jnp.sin(1e6 * fixed.sum()) > 0, each, 0) * ones,
        lambda: jnp.where(far, each, 0) * ones,
        lambda: jnp.where(far, 0, each) * ones,
        lambda: jnp.where(other <= each, other, 0),
    ]
    return jax.lax.switch(p.lie, lies)


@dataclass(frozen=True)
class Sums:
    """A source of problems, as the other modules are."""

    kind: str  # convex, nonconvex, inexact, or whole: inexact and given as one term

    LAYOUTS: ClassVar = dict.fromkeys([(3, None, None), (10, None, None), (8, "box", None)], 1.0)

    @property
    def FAMILIES(self) -> tuple[str, ...]:
        return (
            tuple(f"{self.kind} sum/{lie}" for lie in LIES) if self.lies else (f"{self.kind} sum",)
        )

    @property
    def lies(self) -> bool:
        return self.kind in ("inexact", "whole")

    def share(self, family: str, case: Case) -> float:
        return 1.0

    def objective(self, x: Array, p: Sum) -> Array:
        values = terms(x, p, self.kind == "nonconvex")
        values = values - shortfalls(x, p) if self.lies else values
        return values.sum() if self.kind == "whole" else values

    def options(self, case: Case, p: Sum) -> dict[str, Any]:
        return {"terms": self.kind != "whole", "oracle_error": p.error if self.lies else 0.0}

    def constraint(self, case: Case, p: Sum) -> Any:
        return planted.constraint(case, p.base)

    def draw(self, family: str, case: Case, seed: int, units: Units) -> Sum:
        base, n = planted.draw("planted", case, seed, units), case.size
        rng = np.random.default_rng([seed, n, TERMS])
        slopes = np.round(rng.normal(size=(TERMS, n)) * 1024) / 1024
        slopes[0] -= slopes.sum(axis=0)
        drawn = Sum(
            base=base,
            slopes=slopes,
            rows=rng.normal(size=(TERMS, n)),
            gaps=rng.uniform(0, 2, TERMS) * (np.arange(TERMS) >= rng.integers(1, n + 2)),
            bowls=rng.uniform(0, 1, TERMS) * (rng.random(TERMS) < rng.choice([0, 0.2, 1])),
            constants=base.constant * rng.dirichlet(np.ones(TERMS)),
            traps=10 ** rng.uniform(-1, 1.5, TERMS // 2),
            lie=np.int32(self.FAMILIES.index(family)),
            error=base.scale * 10 ** rng.uniform(-5, 1) * self.lies,
        )
        return cast(drawn, case.dtype)

    def judge(self, family: str, case: Case, p: Sum, sol: Any) -> dict[str, np.ndarray]:
        exact = cast(p, float)
        base = exact.base._replace(constant=exact.constants.sum(axis=1))
        bare = exact._replace(constants=0 * exact.constants)
        weight = TERMS * (1 + exact.traps.max(axis=1) * (self.kind == "nonconvex"))
        return planted.verdict(case, base, lambda x: _values(x, bare), sol, weight, exact.error)


_values = jax.jit(jax.vmap(lambda x, p: terms(x, p, concave=False).sum()))
