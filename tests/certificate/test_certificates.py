"""`certify`, `verify`, `w_gap` and the bounds that follow from a certificate."""

from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plbl
from plbl._certificate.aggregate import aggregate
from plbl._core.feasible import Domain
from tests.methods.paper import transcription as paper
from tests.methods.paper.problems import (
    CUTS,
    F_STAR,
    MU,
    SIZE,
    L,
    assert_true,
    objective,
    planted,
    simple,
    start,
    unoptimised,
    verify,
)


@unoptimised
def _certify(pieces, x, **options):
    return plbl.certify(objective, x, (pieces,), cuts=CUTS, has_aux=True, **options)


def certify(pieces, x, gap, max_radius=np.inf):
    return _certify(pieces, x, gap=float(gap), max_radius=float(max_radius))


@unoptimised
def w_gap(pieces, x, points, radius):
    return plbl.w_gap(objective, x, points, (pieces,), radius=radius, has_aux=True)


def near(seed, distance):
    return planted(seed).centre + distance * start(seed)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("distance", [1e-8, 1e-3, 1.0])
def test_a_true_gap_is_never_refused_and_no_certificate_is_false(seed, distance):
    pieces, x = planted(seed), near(seed, distance)
    true_gap = pieces(x) - F_STAR
    for share in (1e-3, 0.3, 0.6, 1.0, 1e3):
        proof = certify(pieces, x, share * true_gap)
        assert proof.valid or share < 1
        assert not proof.valid or share > 1e-3
        assert verify(proof, pieces) == proof.valid
        if proof.valid:
            assert_true(proof, pieces)
            assert proof.gap == 2 * share * true_gap
            assert proof.slope <= 4 * np.sqrt(share * true_gap * L)
            assert true_gap <= proof.gap_bound(mu=MU) <= 32 * L / MU * share * true_gap
            assert true_gap <= proof.gap_bound(distance=np.linalg.norm(x - pieces.centre))
            assert np.linalg.norm(x - pieces.centre) <= proof.distance_bound(MU)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_radius", [0.1, np.inf])
def test_the_search_follows_the_transcription(seed, max_radius):
    pieces, x = planted(seed), near(seed, 0.05)
    for gap in (pieces(x) - F_STAR) * np.array([0.01, 0.2, 0.45, 0.55, 0.7, 2.0]):
        oracle = paper.Oracle(pieces.oracle, CUTS + 1, 100)
        radius = paper.search(oracle, oracle(x), gap, max_radius, as_printed=True)
        proof = certify(pieces, x, gap, max_radius=max_radius)
        assert bool(proof.valid) == (radius is not None)
        if radius is not None:
            np.testing.assert_allclose(proof.radius, radius, rtol=1e-6)


def test_a_certificate_does_not_prove_its_estimate():
    pieces = simple(slopes=(1, -1, 0, 0))
    proof = certify(pieces, 1.5 * np.eye(SIZE)[0], 1.0)
    assert (proof.valid, proof.radius, proof.slope, proof.gap) == (True, np.inf, 0, 2)
    assert proof.gap_bound() == 2


def test_the_distance_bound_needs_twice_the_slope_over_mu():
    # For f = |x|, the growth at x = 1 is mu = 2, and a slope of 1 holds over any radius.
    one = jnp.array(1.0)
    proof = plbl.Certificate(one / 100, one, one / 100, jnp.array(True), one, one[None])
    assert proof.distance_bound(2.0) == 1 > proof.slope / 2.0


def test_the_moreau_bound_counts_the_distance_to_far_points():
    one = jnp.array(1.0)
    proof = plbl.Certificate(one / 2, one, one / 2, jnp.array(True), one, one[None])
    assert proof.moreau_bound(1.0) == 4 * proof.slope + 8 * proof.radius
    assert replace(proof, points=one[None] + 3).moreau_bound(1.0) == 4 * proof.slope + 8 * 3


@pytest.mark.parametrize("gap", [1e-300, 1e-12, 1.0])
def test_a_solution_on_a_kink_is_certified_for_any_gap(gap):
    pieces = planted(0)
    proof = certify(pieces, pieces.centre, gap)
    assert proof.valid
    assert proof.gap <= max(2 * gap, 1e-13)
    assert verify(proof, pieces)


def test_a_gradient_that_is_no_subgradient_fools_nothing():
    fun = lambda x: jax.nn.relu(x - 1) - jax.nn.relu(1 - x)
    one = jnp.array(1.0)
    assert jax.grad(fun)(one) == 0
    forged = plbl.Certificate(one * np.inf, 0 * one, 0 * one, jnp.array(True), one, jnp.ones(4))
    assert not unoptimised(lambda: plbl.certify(fun, one, gap=0.1).valid)()
    assert plbl.verify(fun, forged) is False
    assert plbl.verify(fun, replace(forged, radius=one, slope=one, gap=one)) is True


def test_verify_rejects_each_tampering():
    pieces, x = planted(0), near(0, 1e-3)
    # The first cut all but reaches the level within the radius, so the claims are tight.
    gap = 0.2 * (pieces(x) - F_STAR)
    proof = certify(pieces, x, gap, max_radius=1.99 * gap / np.linalg.norm(pieces.oracle(x)[1]))
    assert verify(proof, pieces)
    forgeries = [
        replace(proof, gap=proof.gap * 0.99),
        replace(proof, slope=proof.slope * 0.99),
        replace(proof, radius=proof.radius * 1.01),
        replace(proof, radius=proof.radius * np.inf),
        replace(proof, radius=-proof.radius),
        replace(proof, gap=proof.gap * np.nan),
        replace(proof, valid=~proof.valid),
        replace(proof, x=proof.x + 1),
        replace(proof, x=proof.x * np.nan),
    ]
    assert [bool(verify(forged, pieces)) for forged in forgeries] == [False] * len(forgeries)

    proof = certify(pieces, x, pieces(x) - F_STAR)
    assert verify(proof, pieces)
    assert not verify(replace(proof, points=proof.points + 1), pieces)
    assert not verify(proof, planted(1))


def test_cuts_of_a_nonconvex_function_count_only_within_the_radius():
    # |x[0]| - |x|^2 has a local minimum along the first axis.
    pieces, axis = simple(-2.0, slopes=(1, -1, 0, 0)), np.eye(SIZE)[0]
    proof = certify(pieces, 1e-3 * axis, 1e-2, max_radius=0.1)
    assert proof.radius == 0.1
    assert proof.goldstein_bound() == proof.slope <= 0.2
    assert verify(proof, pieces)
    # Far cuts on either side of the summit cancel, although the function falls at x.
    points = jnp.asarray(np.resize([0.4, 0.6], CUTS + 1)[:, None] * axis)
    assert not verify(replace(proof, x=jnp.asarray(0.2 * axis), points=points), pieces)


def test_verify_finds_a_lower_value_that_the_cuts_hide():
    """The tangents of `-sin` at 0 and where `tan y = y` meet at the origin, as if it were `|x|`."""
    fun, points = lambda x: -jnp.sin(x), jnp.array([0.0, 4.493409457909064] * 2)
    claim = plbl.Certificate(*map(jnp.asarray, (5.0, 2e-7, 1e-6, True, 0.0)), points)
    assert unoptimised(lambda: plbl.w_gap(fun, claim.x, points, radius=5.0))() < claim.slope
    assert not unoptimised(lambda claim: plbl.verify(fun, claim))(claim)


def test_verify_completes_a_certificate_whose_cuts_were_merged():
    pieces, x = planted(0), near(0, 1e-3)
    proof = certify(pieces, x, pieces(x) - F_STAR)
    merged = replace(proof, points=proof.points.mean(axis=0, keepdims=True))
    assert verify(merged, pieces)
    assert not verify(replace(merged, gap=proof.gap / 4), pieces)


def test_pytrees_under_vmap_with_a_bad_lane():
    fun = lambda x: jnp.abs(x["w"] - 1).sum() + x["b"] ** 2
    x = {"w": jnp.array([1.0, 1.01]), "b": 0.0}

    def lane(gap):
        proof = plbl.certify(fun, x, gap=gap)
        return proof, plbl.verify(fun, proof)

    proofs, verdicts = unoptimised(jax.vmap(lane))(jnp.array([1e-4, 0.02, -1.0, np.nan]))
    assert proofs.valid.tolist() == verdicts.tolist() == [False, True, False, False]
    assert proofs.points["w"].shape == (4, 17, 2)  # the default 16 cuts, and the centre
    assert np.isfinite(proofs.moreau_bound(1.0)).tolist() == verdicts.tolist()


def test_a_host_oracle_is_never_called_outside_the_set():
    seen = []

    def oracle(x):
        seen.append(x.min())
        return (x - np.log(x)).sum(), 1 - 1 / x

    fun = plbl.from_numpy(oracle)
    options = {"constraint": plbl.sets.Box(2.0, 10.0), "value_and_grad": True}

    @unoptimised
    def check(x):
        proof = plbl.certify(fun, x, gap=1e-6, **options)
        return proof.valid, plbl.verify(fun, proof, **options)

    assert check(jnp.array([2.0, 2.0])) == (True, True)
    assert check(jnp.array([-1.0, 2.0])) == (False, False)
    assert min(seen) >= 2


@pytest.mark.parametrize("least", [MU, -20.0])
@pytest.mark.parametrize("radius", [0.05, 1.0, 100.0])
def test_w_gap_is_the_value_of_its_conic_program(least, radius):
    pieces, x = planted(0, least), near(0, 0.05)
    points = x + 0.3 * np.random.default_rng(1).normal(size=(12, SIZE))
    cuts = [paper.Cut(point, *pieces.oracle(point)) for point in (x, *points)]
    y = cp.Variable(SIZE)
    model = cp.max(cp.hstack([cut.at(y) for cut in cuts]))
    lowest = cp.Problem(cp.Minimize(model), [cp.norm(y - x) <= radius]).solve(solver="CLARABEL")
    found = w_gap(pieces, x, points, radius)
    np.testing.assert_allclose(found, (max(cut.at(x) for cut in cuts) - lowest) / radius, rtol=1e-5)


def test_w_gap_takes_the_set_into_account():
    box = plbl.sets.Box(0.0, 1.0)
    boxed = unoptimised(lambda p: plbl.w_gap(lambda x: 3 * x, 0.25, p, radius=1.0, constraint=box))
    np.testing.assert_allclose(boxed(jnp.array([0.5])), 0.75)
    assert boxed(jnp.array([1.5])) == np.inf


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plbl.certify(jnp.abs, 0.0, gap=0.0), ValueError, "gap must be positive"),
        (lambda: plbl.certify(jnp.abs, 0.0, gap=1.0, cuts=0), ValueError, "at least 1"),
        (lambda: plbl.certify(jnp.abs, 0.0, gap=1.0, max_radius=-1), ValueError, "max_radius"),
        (lambda: plbl.verify(jnp.abs, None), TypeError, "needs a Certificate"),
        (lambda: plbl.w_gap(jnp.abs, 0.0, 1.0, radius=1.0), ValueError, "leading axis"),
        (lambda: plbl.w_gap(jnp.abs, 0.0, np.ones(1), radius=np.inf), ValueError, "finite"),
    ],
)
def test_wrong_arguments_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("multiplier", "slope"), [(1.0, 1.0), (3e38, np.inf)])
def test_multipliers_whose_sum_overflows_prove_nothing(multiplier, slope):
    point, twice = jnp.zeros(1, "float32"), jnp.ones(2, "float32")
    cuts = twice[:, None], 0 * twice
    bound = aggregate(Domain.everything(point), point, *cuts, multiplier * twice, twice[0])
    assert bound.slope == slope
