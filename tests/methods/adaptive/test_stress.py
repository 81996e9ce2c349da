"""A slice of the stress run. The families of one source and `Case` share a compilation."""

import pytest

from benchmarks import stress
from benchmarks.stress import catalogue, changed, nonconvex, plateaus, regressions, solving
from benchmarks.stress.case import stack
from benchmarks.stress.promise import ALLOWED_TOLERANCES
from benchmarks.stress.relations import Relations
from benchmarks.stress.sums import Sums
from tests.support import quick_jit


def examine(families, case, seeds):
    batches = [stress.Batch(family, case, seeds) for family in families]
    result = stress.join([stress.examine(batch, quick_jit) for batch in batches])
    assert not result["false certificate"].any()
    assert result["error"].max() <= ALLOWED_TOLERANCES
    return result


@pytest.mark.parametrize(
    "case",
    [
        stress.Case(10, "float64"),
        stress.Case(10, "float64", cuts=5),
        stress.Case(3, "float32"),
        stress.Case(8, "float32", "box"),
        stress.Case(8, "float64", "ball"),
    ],
    ids=str,
)
def test_planted_problems(case):
    result = examine(["planted"], case, [*range(150), 303])
    assert result["converged"].any()
    assert result["converged"][result["attainable"]].sum() >= 0.98 * result["attainable"].sum()


def test_regressions_in_raw_units():
    result = examine(regressions.FAMILIES, stress.Case(6, "float64"), range(8))
    assert result["converged"][result["attainable"]].mean() >= 0.98


def test_planted_solutions_are_feasible():
    """Seed 91 has an equality whose multiplier is exactly zero."""
    case = stress.Case(6, "float32", "polyhedron")
    p = stack([catalogue.problem("minimax/units", case, seed).args[0] for seed in range(85, 95)])
    assert not p.region.excludes(case, p.solution, p.solution).any()


def test_warm_starts_after_changed_data():
    assert examine(changed.FAMILIES, stress.Case(1, "float64"), range(40))["converged"].all()


@pytest.mark.parametrize(("dtype", "share"), [("float64", 0.95), ("float32", 0.6)])
def test_censored_fits_leave_their_plateaus(dtype, share):
    assert examine(plateaus.FAMILIES, stress.Case(2, dtype), range(48))["converged"].mean() >= share


def test_sums_with_inexact_oracles():
    result = examine(Sums("inexact").FAMILIES, stress.Case(3, "float64"), range(16))
    assert result["converged"][result["attainable"]].mean() >= 0.95


def test_constrained_problems():
    """The last two seeds have tiny objectives, which the rounding of heavy weights can dwarf."""
    families, seeds = Relations(warped=False).FAMILIES, [*range(30), 118, 129]
    result = examine(families, stress.Case(3, "float32"), seeds)
    assert result["converged"][result["attainable"]].mean() >= 0.9


def test_the_penalty_at_an_infeasible_start_does_not_loosen_a_small_objectives_tolerance():
    """The last seed's objective starts at 6e-5, and its penalty at 5."""
    batch = stress.Batch("warped/plain", stress.Case(3, "float32"), [*range(31), 251])
    problems, sol = solving.solve(batch, quick_jit)
    verdict = Relations(warped=True).judge(batch.family, batch.case, problems, sol)
    assert sol.success[verdict["attainable"]].mean() >= 0.9
    assert (sol.certificate.gap <= verdict["tolerance"])[sol.success].all()
    assert (verdict["error"][sol.success] <= 1).all()


@pytest.mark.parametrize(("dtype", "share"), [("float64", 0.9), ("float32", 0.5)])
def test_nonconvex_problems(dtype, share):
    case = stress.Case(2, dtype)
    result = examine(
        [name for name in nonconvex.FAMILIES if nonconvex.share(name, case)], case, range(4)
    )
    assert result["converged"][result["weight"] <= 100].mean() >= share


def assert_no_false_success_among_true_ones(family, case, seeds):
    """The hard `seeds` may stall, as half of all penalties do in float32. The rest may not."""
    examine([family], case, seeds)
    siblings = [name for name in nonconvex.FAMILIES if name.startswith("penalty/")]
    result = examine([name for name in siblings if nonconvex.share(name, case)], case, range(8))
    share = 0.9 if case.dtype == "float64" else 1 / 3
    assert result["converged"][result["weight"] <= 100].mean() >= share


def test_a_start_on_a_stiff_kink_in_raw_units_is_not_taken_for_convex():
    """Its steps are so short that a ray needs several tries to show any concavity."""
    result = examine(["penalty/product"], stress.Case(2, "float64"), [767])
    assert result["value"] < 3.642


@pytest.mark.parametrize(
    ("family", "case", "seeds"),
    [
        pytest.param(
            "product",
            stress.Case(2, "float32"),
            [255, 912, 2046, 2477, 3164],
            id="rays along the kink",
        ),
        pytest.param("saddle", stress.Case(2, "float32"), [48, 67, 88, 182], id="too long a unit"),
        pytest.param("sphere", stress.Case(4, "float64", "box"), [807, 1927, 2668], id="bent rays"),
    ],
)
def test_a_penalty_whose_concave_side_hides_from_the_rays_is_no_false_success(family, case, seeds):
    assert_no_false_success_among_true_ones(f"penalty/{family}", case, seeds)


@pytest.mark.parametrize(
    ("case", "seeds"),
    [
        (stress.Case(2, "float64"), [173, 222, 295, 427, 433, 469, 589, 688]),
        (stress.Case(4, "float64", "box"), [69, 144, 184, 236, 269, 344, 476, 514]),
    ],
    ids=["free", "on a bound"],
)
def test_the_saddle_that_a_symmetric_start_leads_to_is_no_success(case, seeds):
    assert_no_false_success_among_true_ones("penalty/saddle", case, seeds)
