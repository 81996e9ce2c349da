"""The convex families under the paper's methods, which are given what they ask for.

`f_star` is the planted value. `rho` may be any positive number for a convex function, and is the
mean curvature between the start and the solution. `mu` is a hundredth of that, and so often too
large: such a run may end `ASSUMPTION_VIOLATED`, but not in a false success.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import plbl
from benchmarks.stress import regressions
from benchmarks.stress.case import Case, Region, Units, cast

METHODS = "BL", "ApxBL", "BLMu", "IPPM", "PfBLMu", "PfIPPM"
# Standardised columns, with targets of any size.
LIKE = "like"
# Those of the planted problems and of the regressions, each with its share.
LAYOUTS = (
    {(3, None, None): 2, (8, "ball", None): 1, (10, None, None): 1, (10, None, 5): 0.3},
    {(6, None, None): 4, (6, "polyhedron", None): 2, (6, "box", None): 2, (20, None, None): 0.3},
)


@dataclass(frozen=True)
class Paper:
    method: str
    source: Any

    @property
    def FAMILIES(self) -> tuple[str, ...]:
        like = [f"{loss}/{LIKE}" for loss in regressions.LOSSES if self.source is regressions]
        return tuple(f"{self.method} {family}" for family in (*self.source.FAMILIES, *like))

    @property
    def LAYOUTS(self) -> dict[Any, float]:
        """Each is a compilation, so the methods that are told a number get the first two only."""
        own = LAYOUTS[self.source is regressions]
        return dict(list(own.items())[: None if self.method.startswith("Pf") else 2])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def share(self, family: str, case: Case) -> float:
        return 4.0 if family.endswith(LIKE) else 1.0

    def draw(self, family: str, case: Case, seed: int, units: Units) -> Any:
        if not family.endswith(LIKE):
            return self.source.draw(_own(family), case, seed, units)
        p = regressions.draw(_own(family), case, seed, "plain" if units == "drawn" else units)
        by = 4.0 ** np.random.default_rng([seed, 3]).integers(-10, 7)  # which rounds nothing
        sized = {name: by * getattr(p, name) for name in ("targets", "width", "start", "solution")}
        region = Region(p.region.normals, by * p.region.offsets)
        return cast(p._replace(**sized, ridge=p.ridge / by**0.5, region=region), case.dtype)

    def judge(self, family: str, case: Case, p: Any, sol: Any) -> dict[str, np.ndarray]:
        return self.source.judge(_own(family), case, p, sol)

    def options(self, case: Case, p: Any) -> dict[str, Any]:
        least, way = self.source.objective(p.solution, p), p.start - p.solution
        curvature = _positive(jnp.abs(self.source.objective(p.start, p) - least) / (way @ way))
        given = {
            "BL": [least],
            "ApxBL": [least, jnp.linalg.norm(way) / 1000],
            "BLMu": [curvature / 100],
            "IPPM": [curvature],
        }
        return {"method": getattr(plbl, self.method)(*given.get(self.method, []), cuts=case.cuts)}


def _own(family: str) -> str:
    return family.split()[1].replace(LIKE, "units")


def _positive(number: Array) -> Array:
    return jnp.where((number > 0) & (number < jnp.inf), number, 1)
