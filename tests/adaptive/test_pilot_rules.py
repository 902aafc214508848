"""The pilot's rules, on models that are only described: nothing is simulated."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mkvjax._adaptive.checks.resolution import Resolution
from mkvjax._adaptive.diagnosis.probes import Singularity
from mkvjax._adaptive.diagnosis.rules import RULES
from mkvjax._adaptive.diagnosis.trial import Symptoms, Trial
from mkvjax._adaptive.interface import Solved
from mkvjax._adaptive.loop import Accept, follow
from mkvjax._adaptive.reasons import Reason
from mkvjax._loop.faults import Fault
from mkvjax._steps.schemes import Purpose

SCHEMES = {
    Purpose.STEEP: "tamed-euler",
    Purpose.ROTATING: "runge-kutta",
    Purpose.STIFF: "exponential",
}


def diagnosed(shows, scheme="euler", schemes=SCHEMES, solved=None):
    """`shows(trial)` gives what differs from a sound and settled run."""
    trials, history = [], []

    def look(trial):
        trials.append(trial)
        assert len(trials) < 100
        return Symptoms(schemes).but(**shows(trial))

    trial, end = follow(RULES, Trial(scheme, 256, 256), look, lambda: solved, history)
    return SimpleNamespace(trial=trial, end=end, runs=len(trials), history=history)


def linear(rate):
    """Euler's chain is stable up to `rate * dt = 2`."""

    def shows(trial):
        z = rate * trial.dt
        return (
            {"failed_at": 8, "had_finite_run": False}
            if z > 2
            else {"renewal": z, "first_renewal": z}
        )

    return shows


def spectrum(rate, rotates=False, stiff=0.0):
    steps = {"longest_stiff_step": lambda: stiff}
    return SimpleNamespace(fastest_rate=rate, rotates=rotates, **steps)


@given(st.floats(-7, 9))
def test_the_step_follows_the_rate_in_any_units(exponent):
    found = diagnosed(linear(10**exponent), schemes={})
    assert isinstance(found.end, Accept) and 0.12 <= found.trial.dt * 10**exponent <= 0.33
    assert len(found.history) == found.runs < 16


def test_a_far_start_is_tamed_and_the_step_recovers():
    def shows(trial):
        return linear(1e4 if trial.scheme == "euler" else 1)(trial) | {"renewal": trial.dt}

    found = diagnosed(shows)
    assert (found.trial.scheme, found.trial.dt) == ("tamed-euler", 1 / 8)
    assert diagnosed(shows, schemes={}).trial.dt < 1e-4


@pytest.mark.parametrize(
    ("shows", "reason", "runs"),
    [
        (lambda t: {"failed_at": 1}, Reason.NO_STEP, 22),
        (lambda t: {"failed_at": int(30 / t.dt)}, Reason.BLOWS_UP, 4),
        (lambda t: {"failed_at": 1, "fault": Fault("NaN", True)}, Reason.MODEL_FAILS, 1),
        (lambda t: {"failed_at": 1, "fault": Fault("NaN", False)}, Reason.MODEL_FAILS, 6),
        (lambda t: {"singularity": Singularity(1.0, 1)}, Reason.SINGULAR, 1),
        (lambda t: {"value_settled": False, "value_grows": True}, Reason.DRIFTS, 5),
        (lambda t: {"value_settled": False, "budget_left": 1 - t.steps / 1e4}, Reason.UNSETTLED, 2),
        (lambda t: {"scatter": 0.5, "reads_atoms": True}, Reason.DISAGREE, 3),
    ],
)
def test_it_gives_up_for_the_true_reason(shows, reason, runs):
    found = diagnosed(shows)
    assert (found.end.reason, found.runs) == (reason, runs)


@pytest.mark.parametrize("scheme", ["euler", "baoab"])
@pytest.mark.parametrize(("detail", "dt"), [(0.01, 1 / 128), (0.04, 1 / 8)])
def test_steps_resolve_detail_that_the_finest_level_would_pass_over(scheme, detail, dt):
    steps = 2.0 ** -np.arange(3, 13)
    seen = Resolution(steps, np.outer([0, 1, 0], steps > detail), np.zeros((10, 1)), np.ones(1))
    trial = diagnosed(lambda _: {"resolution": seen, "tol": 0.01}, scheme).trial
    assert trial.dt == dt and ("noise varies" in trial.remark) == (dt < 1 / 8)


def test_an_instability_that_a_shorter_step_puts_off_is_no_blow_up():
    found = diagnosed(lambda t: {"failed_at": int(4 / t.dt**2)} if t.dt > 1e-3 else {})
    assert isinstance(found.end, Accept) and found.trial.dt == 2**-10


@pytest.mark.parametrize(
    ("first", "seen", "scheme", "dt"),
    [
        ("euler", spectrum(20, rotates=True), "runge-kutta", 1 / 64),
        ("euler", spectrum(1e4, stiff=0.3), "exponential", 1 / 4),
        ("euler", spectrum(5, stiff=0.3), "euler", 1 / 8),
        ("lognormal", spectrum(1e4, rotates=True, stiff=0.3), "lognormal", 1 / 8),
        ("baoab", spectrum(50), "baoab", 1 / 8),
    ],
)
def test_the_spectrum_chooses_the_scheme(first, seen, scheme, dt):
    trial = diagnosed(lambda _: {"spectrum": seen}, first).trial
    assert (trial.scheme, trial.dt) == (scheme, dt)
    assert diagnosed(lambda _: {"spectrum": seen}, first, schemes={}).trial.scheme == first


def test_a_stiff_scheme_that_does_not_serve_is_dropped_for_good():
    found = diagnosed(lambda t: {"spectrum": spectrum(100, stiff=0.3 * (t.scheme == "euler"))})
    assert (found.trial.scheme, found.runs) == ("euler", 3) and "stiff" in found.trial.remark


@pytest.mark.parametrize(
    ("wave", "scheme"),
    [
        ({"period": 3.0}, "runge-kutta"),
        ({"period": 3.0, "is_rigid": True}, "euler"),
        ({"period": 30.0}, "euler"),
    ],
)
def test_only_a_quick_swing_needs_another_scheme(wave, scheme):
    trial = diagnosed(lambda _: wave).trial
    assert (trial.scheme, trial.period) == (scheme, wave["period"])


def test_an_aliased_wave_is_watched_more_closely_and_then_resolved():
    def shows(trial):
        closely = {"sees_every_step": trial.spacing < math.inf, "is_rigid": True}
        return closely | {"period": max(0.1, 7 * trial.dt), "is_aliased": trial.dt > 0.02}

    found = diagnosed(shows)
    assert (found.trial.dt, found.runs) == (1 / 64, 5) and "every step" in found.history[0]


def test_a_free_phase_is_waived_long_after_the_value_has_settled():
    found = diagnosed(lambda t: {"value_settled": t.horizon > 100, "state_settled": False})
    assert isinstance(found.end, Accept) and found.trial.horizon == 16 * 256


def test_clouds_that_scatter_are_enlarged_and_then_solved_for():
    solved = Solved(*np.ones((5, 1)))
    found = diagnosed(lambda t: {"scatter": 30 / t.particles}, solved=solved)
    assert isinstance(found.end, Accept) and found.trial.particles == 1024 and found.trial.scatters
    assert diagnosed(lambda t: {"scatter": 100 / t.particles}, solved=solved).end is solved


def test_batches_cut_the_step_and_not_the_horizon_and_spare_particles():
    found = diagnosed(lambda trial: {"batch_noise": 24 * trial.dt})
    assert isinstance(found.end, Accept) and 1 / 8 <= 24 * found.trial.dt <= 1 / 4
    assert (found.trial.horizon, found.trial.base_particles) == (64, 32)


def test_clouds_that_batches_scatter_get_shorter_steps_and_no_more_particles():
    def shows(trial):
        noise = 6 * trial.dt
        return {"batch_noise": noise, "scatter": 8 * noise, "batches_scatter": 256 * noise > 1}

    found = diagnosed(shows)
    assert isinstance(found.end, Accept) and 0.025 < 48 * found.trial.dt <= 0.05
    assert (found.trial.particles, found.trial.base_particles) == (256, 256)


def test_the_way_in_limits_no_step_of_a_scheme_that_slows_itself():
    def look(trial):
        return Symptoms({}, renewal=trial.dt, first_renewal=1.0)

    first = Trial("baoab", 256, 64, dt=0.5, ceiling=0.5, slows_itself=True)
    trial, end = follow(RULES, first, look, lambda: None, [])
    assert isinstance(end, Accept) and trial.dt == 0.25


@pytest.mark.parametrize("rate", [1.0, 30.0, 3e3])
def test_the_step_is_cut_until_events_are_rare_in_it(rate):
    found = diagnosed(lambda trial: {"is_strained": rate * trial.dt > 0.1})
    assert isinstance(found.end, Accept) and 0.025 < rate * found.trial.dt <= 0.1


def test_events_in_every_step_of_any_length_are_declined():
    assert diagnosed(lambda _: {"is_strained": True}).end.reason is Reason.EVENTS


def test_clouds_that_share_a_noise_may_scatter_and_need_few_particles():
    trial = diagnosed(lambda _: {"scatter": 0.5, "shares_noise": True}).trial
    assert (trial.particles, trial.base_particles, trial.scatters) == (256, 32, False)


def test_no_rule_raises_the_step_beyond_what_a_forcing_allows():
    def look(trial):
        return Symptoms({}, renewal=1e-3 * trial.dt)

    trial, end = follow(RULES, Trial("euler", 256, 256, longest=0.5), look, lambda: None, [])
    assert isinstance(end, Accept) and trial.dt == 0.5
