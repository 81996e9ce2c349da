"""The parts of the bundle method, each without the loop around it."""

import itertools
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plbl._api import inputs
from plbl._core.bundle import Cut
from plbl._core.status import Stall, stall_message
from plbl._loop.turn import open_run
from plbl._methods.adaptive import AdaptiveLevel
from plbl._methods.adaptive.common.phase import Phase
from plbl._methods.adaptive.descent import units
from plbl._methods.adaptive.stopping import LocalRule
from plbl._methods.adaptive.stopping.transitions import Events, transition
from plbl._methods.adaptive.stopping.valley import Valley

RULE = LocalRule()


def cut(point, value, gradient):
    return Cut(jnp.asarray(point), jnp.asarray(value), jnp.asarray(gradient), None)


def resting(value, point=(1.0, 1.0), cuts=None, dtype=np.float64, **options):
    """The setting, stop and situation of a run that began with `value` at `point`, and stayed."""
    start = jnp.asarray(point, dtype)
    objective, start, _ = inputs.trace(
        jnp.sum, start, (), None, value_and_grad=False, has_aux=False
    )
    domain, within = (
        inputs.domain_of(None, objective.layout, start),
        inputs.options(start, **options).within,
    )
    setting, run = open_run(AdaptiveLevel(cuts=cuts), domain, start, None, within)
    state, value = run.method_state, jnp.asarray(value, dtype)
    centre = cut(start, value, jnp.full_like(start, value))
    sizes = replace(state.descent.sizes, start_value=value)
    state = replace(state, descent=replace(state.descent, centre=centre, sizes=sizes))
    return setting, state.stop, state.situation


class TestTransition:
    @pytest.mark.parametrize(
        ("phase", "events", "following"),
        [
            ("DESCEND", "called", "DESCEND"),
            ("DESCEND", "small", "PROVE"),
            ("PROVE", "called fell", "DESCEND"),
            ("PROVE", "proof convex", "DONE"),
            ("PROVE", "proof", "RAYS"),
            ("RAYS", "proof rays_sent", "AUDIT"),
            ("RAYS", "proof rays_sent doubtful audited", "KICK"),
            ("AUDIT", "proof rays_sent audited", "WALK"),
            ("WALK", "called fell", "DESCEND"),
            ("WALK", "proof rays_sent audited walked", "DONE"),
            ("KICK", "called", "CORRECT"),
            ("DESCEND", "called crawling", "CORRECT"),
            ("CORRECT", "called corrected promising", "PREDICT"),
            ("CORRECT", "called corrected", "RETURN"),
            ("PROVE", "proof astray", "RETURN"),
            ("PROVE", "stuck", "RESTART"),
            ("RESTART", "called", "DESCEND"),
            ("PROVE", "stuck exhausted", "DONE"),
        ],
    )
    def test_a_move(self, phase, events, following):
        on = Events(**dict.fromkeys(events.split(), True))
        assert transition(jnp.int32(Phase[phase].value), on) == Phase[following].value

    def test_a_run_ends_only_on_a_trusted_proof_or_with_its_remedies_spent(self):
        names = [field.name for field in fields(Events)]
        flags = np.array(list(itertools.product([False, True], repeat=len(names))))
        on = Events(**dict(zip(names, flags.T, strict=True)))
        trusted = on.proof & (on.convex | (on.rays_sent & on.audited & ~on.doubtful & ~on.astray))
        for phase in set(Phase) - {Phase.DONE}:
            done = np.asarray(transition(jnp.int32(phase.value), on) == Phase.DONE.value)
            assert done.any()
            assert (trusted | on.exhausted)[done].all()


class TestUnits:
    SIZES = np.array([1e-6, 1.0, 1e3, 1e7])

    def test_a_start_gives_the_units_if_its_gradient_agrees(self):
        found = units.from_start(self.SIZES, 1 / self.SIZES) / self.SIZES
        np.testing.assert_allclose(found, found[0])

    def test_and_not_otherwise(self):
        np.testing.assert_array_equal(units.from_start(self.SIZES, np.ones(4)), 1)
        np.testing.assert_array_equal(units.from_start(np.zeros(4), self.SIZES), 1)

    @pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
    def test_the_first_step_is_of_the_problems_own_size(self, size):
        first = cut(np.full(2, size), 2.0, np.full(2, 1 / size))
        step = units.first_step_size(first.point, first, jnp.ones(2)) * first.gradient
        assert 0.1 < np.linalg.norm(step) / size < 10


class TestTolerance:
    def test_the_default_atol_shrinks_with_the_objective_and_a_chosen_one_does_not(self):
        accepted = lambda value, **options: float(
            RULE.tolerances(*resting(value, dtype=np.float32, **options)).accepted
        )
        assert accepted(1.0) == pytest.approx(2e-4)
        assert accepted(1e-3) == pytest.approx(2e-7)
        assert accepted(1e-3, atol=1e-4) == pytest.approx(1.001e-4)

    def test_a_nonconvex_function_is_held_to_less_and_nothing_to_less_than_rounding(self):
        setting, stop, smooth = resting(1.0)
        kinked = replace(smooth, step=replace(smooth.step, magnitudes=jnp.ones(2)), length=1.0)
        bent = replace(kinked, nonconvex=jnp.array(True))
        working = [RULE.tolerances(setting, stop, now).working for now in (kinked, bent, smooth)]
        assert working[1] < working[0] / 10 and working[2] == working[1]
        assert RULE.tolerances(*resting(1.0, point=(1e14, 1e14))).working > 0.01


class TestStall:
    def test_each_cause_is_told_from_the_others(self):
        def cause(point=(1.0, 1.0, 1.0), cuts=None, noise=0.0, nonconvex=False):
            setting, stop, now = resting(1.0, point, cuts)
            now = replace(now, noise=jnp.asarray(noise), nonconvex=jnp.asarray(nonconvex))
            return Stall(int(RULE.cause(setting, replace(stop, tolerance=jnp.asarray(1e-6)), now)))

        assert cause(noise=1e-4) == Stall.NOISE
        assert cause(point=(1e14, 1.0, 1.0), cuts=3) == Stall.ROUNDING
        assert cause(cuts=3) == Stall.CUTS
        assert cause(nonconvex=True) == Stall.KINK

    @pytest.mark.parametrize("cause", [*Stall, None])
    def test_float64_is_never_told_to_use_float64(self, cause):
        assert "float64" not in stall_message(cause, single=False)

    def test_a_descent_earns_new_restarts(self):
        _, stop, now = resting(1.0)
        tired = replace(stop.progress, restarts=jnp.int32(2), restart_value=jnp.asarray(1.0))
        stop = replace(stop, tolerance=jnp.asarray(1e-6), progress=tired)
        rest = stop.search.withheld, now.slots, jnp.array(False)
        after = lambda value: RULE.count(stop, jnp.asarray(value), *rest)
        assert after(1.0).exhausted and not after(0.9).exhausted


def corrected_at(bottom, *places):
    walls = jnp.asarray(1e6)
    site = replace(Valley.unknown(jnp.zeros(2)), curvature=walls / 100)
    for place in places:
        point = jnp.array([place, 0.0])
        value, slope = jax.value_and_grad(bottom)(point)
        site = site.aim(cut(point, value, slope), slope, jnp.ones(2), walls)
    return site


def test_corrections_too_close_to_measure_a_bend_set_no_limit_to_the_fall():
    assert corrected_at(lambda x: (x[0] - 3) ** 2, 0.0, 0.1).promise == jnp.inf


def test_two_corrections_on_a_parabola_aim_the_prediction_at_its_bottom():
    site = corrected_at(lambda x: (x[0] - 3) ** 2, 0.0, 1.0)
    assert site.promise < jnp.inf
    np.testing.assert_allclose(site.point + site.prediction, [3, 0])
