"""Each method takes the steps of a separate transcription, and the theorems hold along them."""

import jax
import numpy as np
import pytest

import plbl
from plbl._methods.paper.apx_bl import _in_unit_ball
from tests.methods.paper import transcription as paper
from tests.methods.paper.problems import (
    CUTS,
    F_STAR,
    METHODS,
    MU,
    SIZE,
    L,
    minimize,
    path,
    planted,
    solve,
    start,
    tolerance,
    unoptimised,
)

SEEDS = range(4)


def steps_to_convergence(sol):
    return int(np.argmax(np.asarray(sol.history.fun) - F_STAR <= tolerance(F_STAR)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("method", "algorithm", "parameters", "calls"),
    [
        (METHODS["BL"](), paper.bl, (F_STAR,), 12),
        (METHODS["BLMu"](), paper.bl_mu, (MU, "path"), 30),
        (plbl.BLMu(MU, "pairs", cuts=CUTS), paper.bl_mu, (MU, "pairs"), 30),
        (METHODS["IPPM"](), paper.ippm, (1.0,), 30),
        (plbl.PfBLMu(1e3, cuts=CUTS), paper.pf_bl_mu, (1e3,), 50),
        (plbl.PfIPPM(1.0, cuts=CUTS), paper.pf_ippm, (1.0,), 50),
    ],
    ids=["BL", "BLMu", "BLMu-pairs", "IPPM", "PfBLMu", "PfIPPM"],
)
def test_follows_the_transcription(method, algorithm, parameters, calls, seed):
    pieces = planted(seed)
    points = path(solve(method, pieces, start(seed)))
    expected = paper.run(algorithm, pieces.oracle, CUTS, calls, start(seed), *parameters)
    np.testing.assert_allclose(points[:calls], expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("build", "algorithm", "modulus"),
    [
        (plbl.IPPM, paper.ippm, 1.0),
        (plbl.PfBLMu, paper.pf_bl_mu, 1e3),
        (plbl.PfIPPM, paper.pf_ippm, 1.0),
    ],
    ids=["IPPM", "PfBLMu", "PfIPPM"],
)
def test_follows_the_transcription_with_the_pairs_trigger(build, algorithm, modulus, seed):
    pieces, calls = planted(seed), 50
    sol = solve(build(modulus, trigger="pairs", cuts=CUTS), pieces, start(seed))
    by_pairs, by_path = (
        paper.run(algorithm, pieces.oracle, CUTS, calls, start(seed), modulus, trigger)
        for trigger in ("pairs", "path")
    )
    assert not np.allclose(by_pairs, by_path, atol=1e-3)
    np.testing.assert_allclose(path(sol)[:calls], by_pairs, rtol=1e-6, atol=1e-6)
    assert sol.success
    assert sol.fun - F_STAR <= tolerance(F_STAR)


@pytest.mark.parametrize(
    ("seed", "causes"),
    [(0, ["W-gap"]), (25, ["W-gap"]), (43, ["False", "W-gap"]), (94, ["False", "W-gap"])],
)
def test_pf_ippm_restarts_where_the_transcription_does(seed, causes):
    # One piece is a steep cap, whose cuts pass above the centre. The others bound it below.
    pieces, calls, restarts = planted(seed), 80, []
    pieces.hessians[0], pieces.slopes[0] = -60 * np.eye(SIZE), 4 * pieces.slopes[0]
    expected = paper.run(
        paper.pf_ippm, pieces.oracle, CUTS, calls, start(seed), 1.0, "path", restarts
    )
    sol = solve(plbl.PfIPPM(1.0, cuts=CUTS), pieces, start(seed))
    assert restarts == causes
    np.testing.assert_allclose(path(sol)[:calls], expected, rtol=1e-6, atol=1e-6)
    assert sol.info.restarts >= len(causes)


@pytest.mark.parametrize("seed", SEEDS)
def test_apx_bl_projects_its_iterate_and_takes_cuts_beside_it(seed):
    pieces, radius = planted(seed), 0.05
    sol = solve(plbl.ApxBL(F_STAR, radius, cuts=CUTS), pieces, start(seed))
    cuts = [paper.Cut(x, *pieces.oracle(x)) for x in path(sol)[:9]]
    iterate, offsets = start(seed), []
    for t in range(1, len(cuts)):
        iterate = paper.project(iterate, cuts[:t][-CUTS:], F_STAR)
        offsets.append(np.linalg.norm(cuts[t].x - iterate))
    assert radius / 4 < max(offsets) <= radius
    # The radius alone would allow no better than about 0.1.
    assert sol.success
    assert sol.fun - F_STAR <= tolerance(F_STAR)


def test_apx_bl_repeats_with_its_key_and_varies_with_another():
    @unoptimised
    def points(key):
        options = {"key": key, "history": True, "max_evals": 5}
        return minimize(METHODS["ApxBL"](), planted(0), start(0), **options).history.x

    first, again, other = (points(jax.random.key(seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-5


def test_perturbations_fill_the_ball_evenly():
    draw = jax.vmap(lambda step: _in_unit_ball(np.uint32([0, 0]), step, np.zeros(3)))
    points = np.asarray(unoptimised(draw)(np.arange(20_000)))
    np.testing.assert_allclose(points.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(np.cov(points.T), np.eye(3) / 5, atol=0.01)
    assert np.linalg.norm(points, axis=1).max() <= 1


@pytest.mark.parametrize("seed", SEEDS)
def test_bl_never_moves_away_from_the_solution(seed):
    pieces = planted(seed)
    sol = solve(METHODS["BL"](), pieces, start(seed))
    distances = np.linalg.norm(path(sol)[: steps_to_convergence(sol) + 1] - pieces.centre, axis=1)
    assert len(distances) > 10
    assert (np.diff(distances) <= 1e-10).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_bl_meets_the_rate_bounds(seed):
    pieces = planted(seed)
    sol = solve(METHODS["BL"](), pieces, start(seed))
    points = path(sol)[: steps_to_convergence(sol) + 1]
    squares = ((points - pieces.centre) ** 2).sum(axis=1)
    # The sum of 1 / length over matching pairs, which is steps / (spacing * length).
    last_seen, closeness = {}, 0.0
    for t, x in enumerate(points):
        piece = pieces.values(x).argmax()
        if piece in last_seen:
            closeness += 1 / (t - last_seen[piece])
            last_seen = {}
            assert min(map(pieces, points[1 : t + 1])) - F_STAR <= L * squares[0] / (2 * closeness)
            assert squares[t] <= np.exp(1 - closeness / (np.e * L / MU + 1)) * squares[0]
        last_seen[piece] = t
    assert closeness > 1


@pytest.fixture(scope="module")
def reductions():
    """The state of gap reduction after each call, by seed, with the pairs trigger."""

    def after(calls, pieces, x0):
        method = plbl.BLMu(MU, "pairs", cuts=CUTS)
        sol = minimize(method, pieces, x0, max_evals=calls)
        return sol.state._run.method_state.reduction

    states = unoptimised(jax.vmap(after, (0, None, None)))
    return [
        jax.tree.map(np.asarray, states(np.arange(1, 200, dtype=np.int32), planted(s), start(s)))
        for s in SEEDS
    ]


def test_each_gap_reduction_closes_a_third_and_keeps_a_true_lower_bound(reductions):
    for states in reductions:
        ratios = states.first_gap[1:] / states.first_gap[:-1]
        assert (ratios != 1).sum() > 5
        assert (ratios[ratios != 1] <= 2 / 3 + 1e-9).all()
        assert (np.diff(states.lower) >= 0).all()
        assert states.lower[0] < states.lower[-1] <= F_STAR


def test_the_path_trigger_is_always_ahead_of_the_pairs_trigger(reductions):
    for states in reductions:
        pairs, by_path = states.progress / (6 / MU), states.path / (2 * states.first_gap / MU)
        # A step that has closed the gap ends the call before either trigger is tested.
        tested = states.gap > 2 / 3 * states.first_gap * (1 + 1e-9)
        assert pairs[tested].max() > 0.1
        assert (pairs <= by_path)[tested].all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("trigger", ["path", "pairs"])
def test_bl_mu_reports_true_bounds_throughout(trigger, seed):
    sol = solve(plbl.BLMu(MU, trigger, cuts=CUTS), planted(seed), start(seed))
    values, gaps = (np.asarray(log)[: int(sol.nfev)] for log in (sol.history.fun, sol.history.gap))
    assert sol.success
    assert (np.minimum.accumulate(values) - gaps <= F_STAR + 1e-12).all()
    assert sol.fun - tolerance(F_STAR) <= sol.info.lower_bound <= F_STAR
