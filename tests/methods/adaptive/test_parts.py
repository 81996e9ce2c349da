"""The parts of the default method, each without the loop around it."""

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
from plbl._methods.adaptive import AdaptiveLevel, restart, stall, tolerance, units, valley
from plbl._methods.adaptive.phase import Events, Phase, transition
from plbl._methods.adaptive.state import Valley


def cut(point, value, gradient):
    return Cut(jnp.asarray(point), jnp.asarray(value), jnp.asarray(gradient), None)


def resting(value, point=(1.0, 1.0), cuts=None, dtype=np.float64, **options):
    """The setting and state of a run that began with `value` at `point`, and has stayed there."""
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
    return setting, replace(state, centre=centre, sizes=replace(state.sizes, start_value=value))


class TestTransition:
    @pytest.mark.parametrize(
        ("phase", "events", "following"),
        [
            ("DESCEND", "called", "DESCEND"),
            ("DESCEND", "small", "PROVE"),
            ("PROVE", "called fell", "DESCEND"),
            ("PROVE", "proof convex", "DONE"),
            ("PROVE", "proof", "SURVEY"),
            ("SURVEY", "proof surveyed", "AUDIT"),
            ("SURVEY", "proof surveyed sharp audited", "KICK"),
            ("AUDIT", "proof surveyed audited", "DONE"),
            ("KICK", "called", "LAND"),
            ("DESCEND", "called crawling", "LAND"),
            ("LAND", "called landed promising", "LEAP"),
            ("LAND", "called landed", "RETREAT"),
            ("PROVE", "proof astray", "RETREAT"),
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
        trusted = on.proof & (on.convex | (on.surveyed & on.audited & ~on.sharp & ~on.astray))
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
            tolerance.measure(*resting(value, dtype=np.float32, **options)).accepted
        )
        assert accepted(1.0) == pytest.approx(2e-4)
        assert accepted(1e-3) == pytest.approx(2e-7)
        assert accepted(1e-3, atol=1e-4) == pytest.approx(1.001e-4)

    def test_a_nonconvex_function_is_held_to_less_and_nothing_to_less_than_rounding(self):
        setting, smooth = resting(1.0)
        state = replace(smooth, proposal=replace(smooth.proposal, mass=jnp.ones(2)))
        state = replace(state, sizes=replace(state.sizes, travel=jnp.ones(2)))
        bent = replace(state, curvature=replace(state.curvature, nonconvex=jnp.array(True)))
        working = [tolerance.measure(setting, one).working for one in (state, bent, smooth)]
        assert working[1] < working[0] / 10 and working[2] == working[1]
        assert tolerance.measure(*resting(1.0, point=(1e14, 1e14))).working > 0.01


class TestStall:
    def test_each_cause_is_told_from_the_others(self):
        def cause(point=(1.0, 1.0, 1.0), cuts=None, noise=0.0, nonconvex=False):
            setting, state = resting(1.0, point, cuts)
            state = replace(
                state,
                tolerance=jnp.asarray(1e-6),
                sizes=replace(state.sizes, noise=jnp.asarray(noise)),
                curvature=replace(state.curvature, nonconvex=jnp.asarray(nonconvex)),
            )
            return Stall(int(stall.cause(setting, state)))

        assert cause(noise=1e-4) == Stall.NOISE
        assert cause(point=(1e14, 1.0, 1.0), cuts=3) == Stall.ROUNDING
        assert cause(cuts=3) == Stall.CUTS
        assert cause(nonconvex=True) == Stall.KINK

    @pytest.mark.parametrize("cause", [*Stall, None])
    def test_float64_is_never_told_to_use_float64(self, cause):
        assert "float64" not in stall_message(cause, single=False)

    def test_a_descent_earns_new_restarts(self):
        _, state = resting(1.0)
        tired = replace(state.progress, restarts=jnp.int32(2), restart_value=jnp.asarray(1.0))
        state = replace(state, tolerance=jnp.asarray(1e-6), progress=tired)
        lower = replace(state, centre=replace(state.centre, value=jnp.asarray(0.9)))
        assert restart.exhausted(replace(state, progress=restart.track(state)))
        assert not restart.exhausted(replace(lower, progress=restart.track(lower)))


def landed_on(floor, *places):
    zeros, walls = jnp.zeros(2), jnp.asarray(1e6)
    site = Valley(
        zeros, jnp.asarray(jnp.inf), zeros, zeros, zeros[0], walls / 100, jnp.array(False)
    )
    for place in places:
        point = jnp.array([place, 0.0])
        value, slope = jax.value_and_grad(floor)(point)
        site = valley.aim(site, cut(point, value, slope), slope, jnp.ones(2), walls)
    return site


def test_landings_too_close_to_measure_a_bend_set_no_limit_to_the_fall():
    assert landed_on(lambda x: (x[0] - 3) ** 2, 0.0, 0.1).promise == jnp.inf


def test_two_landings_on_a_parabolic_floor_aim_the_leap_at_its_bottom():
    site = landed_on(lambda x: (x[0] - 3) ** 2, 0.0, 1.0)
    assert site.promise < jnp.inf
    np.testing.assert_allclose(site.point + site.leap, [3, 0])
    assert site.paid
