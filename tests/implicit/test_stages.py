"""Single stages of the rule at given points, which spares compiling a solve."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import curved
from plbl import sets
from plbl._api.inputs import domain_of
from plbl._core import feasible
from plbl._core.bundle import Cut
from plbl._implicit import hessian, pieces, probing, scales
from plbl._implicit.tolerances import tolerances
from plbl._oracle import trace_objective
from tests.implicit.helpers import quick


def survey(fun, x, args=(), constraint=None):
    objective, x = trace_objective(fun, x, args)
    problem = pieces.Problem(objective, domain_of(constraint, objective.layout, x))
    nudge, centre = feasible.enter(problem.domain, x)[1], Cut(x, *objective(x))
    return problem, nudge, scales.measure(objective, nudge, centre, jnp.ones((), x.dtype)), centre


def probe(fun, x, constraint):
    problem, nudge, units, centre = survey(fun, x, (), constraint)
    attempt, yes = tolerances(x).attempts[0], jnp.array(True)
    radius, tilt, jump = jnp.array([attempt.radius, attempt.tilt, attempt.jump], x.dtype)
    kink = probing.find(problem, nudge, units, centre, radius, tilt, jump, ~yes)
    return problem, probing.Finding(kink, units, nudge.anchor, x, radius, yes, kink.sharp)


def test_walls_on_every_side_leave_like_variables_with_like_units():
    def measure(x, data):
        args = data.scores, data.rows, data.weight, 1.0, data.norms
        return survey(curved._barrier, x, args)[2]

    measure = quick(measure)
    for seed in 7, 29, 43, 44:
        data = curved.draw("lasso barrier", 15, seed)
        x = curved._central_path(data)
        units = jax.device_get(measure(x, data))
        assert units.lengths.max() <= 20 * units.lengths.min()
        walls = (1 - np.abs(data.rows @ x)) / np.linalg.norm(data.rows * units.lengths, axis=1)
        assert 0.1 <= units.clearance / walls.min() <= 10


def test_a_lightly_weighted_ball_is_not_taken_for_a_further_kink():
    def regular(x):
        fun = lambda x: 1 + jnp.abs(x[0]) - x[1] / 100
        return hessian.examine(*probe(fun, x, sets.Ball(1.0)), ()).regular

    angle = 2e-5  # from the minimiser, along the ball
    assert quick(regular)(jnp.array([0, np.cos(angle), np.sin(angle)]))


def test_faces_of_an_l1_ball_in_float32_survive_another_rounding():
    def changes(p):
        ball = sets.L1Ball(np.float32(1))
        x = domain_of(ball, *trace_objective(jnp.sum, p)).tidy(p)
        fun = lambda x: jnp.sum((x - p) ** 2) / 2 + jnp.abs(x).sum() / 5
        problem, found = probe(fun, x, ball)
        faces = found.kink.factors.member & (found.kink.pieces.source == pieces.SHAPE)
        before, after = (
            pieces.gradients(problem, found.kink.pieces, shift) * found.scales.lengths[None, :]
            for shift in (0 * x, -2 * jnp.finfo(x.dtype).eps * x)
        )
        return jnp.where(faces[:, None], jnp.abs(after - before), 0).max(), faces.any()

    changes = quick(changes)
    for p in np.random.default_rng(0).normal(size=(50, 10)).astype(np.float32):
        change, active = changes(2 * p)
        assert active
        assert change <= 1e-2
