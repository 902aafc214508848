"""`Adaptive` on curves, and with time, common noise and events."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.in_time import CASES, Absorbed, Firing, Jumping
from reference import KEY, model_of
from scipy.stats import norm

import mkvjax as mk
from mkvjax._adaptive.diagnosis.forcing import Forcing
from mkvjax._problem.problem import prepare
from mkvjax.events import Barrier, Jump

long = pytest.mark.long
TOL = 5e-3
ADAPTIVE = mk.Adaptive(tol=TOL, max_seconds=120)


def first(x):
    return x[0]


def assert_right(result, exact, tol=TOL):
    assert result.converged and np.max(result.rmse) <= tol, (result, result.history)
    assert np.abs(np.asarray(result.value) - exact).max() < 3 * tol, (result, exact)


def forced_by(force, noise=0.3):
    return model_of(lambda x, law: force(law.time) - x, lambda x, law: noise)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[long] * (name != "forcing")) for name in CASES]
)
def test_each_known_case(name):
    case = CASES[name]
    result = case.solve(ADAPTIVE, KEY)
    assert_right(result, case.exact)
    assert not result.warnings
    if name == "forcing":
        np.testing.assert_allclose(case.solve(result.plan, KEY).value, result.value, atol=1e-5)


@long
def test_many_times_from_zero_and_over_decades():
    model, run = mk.models.Linear(1.0, 0.5, 1.0), {"x0": [1.0], "key": KEY}
    for times in (np.linspace(0, 6, 201), np.geomspace(1e-4, 30, 12)):
        curve = mk.evolve(model, lambda x: x[0] > 1, ADAPTIVE, times=times, **run)
        spread = np.sqrt(-np.expm1(-2 * times) / 2) + 1e-300
        assert_right(curve, norm.cdf(np.expm1(-times / 2) / spread) * (times > 0))


@long
@pytest.mark.parametrize(("begin", "end", "height"), [(0.7, 9, 1), (2.703, 2.709, 100)])
def test_a_switch_or_a_pulse_between_the_steps(begin, end, height):
    model = forced_by(lambda t: height * ((t > begin) & (t < end)))
    times = np.array([1.0, 3.0])
    curve = mk.evolve(model, first, ADAPTIVE, times=times, x0=[0.0], key=KEY)
    since = [np.maximum(times - edge, 0) for edge in (begin, end)]
    assert_right(curve, height * (np.exp(-since[1]) - np.exp(-since[0])))
    assert curve.plan.breaks[0] == pytest.approx(begin, rel=1e-6)


@pytest.mark.parametrize(
    ("force", "breaks", "longest"),
    [
        (lambda t: jnp.sign(jnp.sin(t + 1)), [math.pi - 1, 2 * math.pi - 1], 1),
        pytest.param(lambda t: jnp.cos(64 * math.pi * t), [], 1 / 32 / 6, marks=long),
        pytest.param(lambda t: jnp.exp(-(((t - 3.3) / 0.01) ** 2)), [], 0.01, marks=long),
        pytest.param(lambda t: jnp.abs(t - 3.3), [], 1, marks=long),
    ],
)
def test_what_a_look_along_time_finds(force, breaks, longest):
    forcing = Forcing(prepare(forced_by(force), first, [0.0]).equation(4), 0, 8)
    np.testing.assert_allclose(forcing.breaks(), breaks, rtol=1e-6)
    assert longest / 4 <= forcing.longest_step(1, forcing.breaks()) <= longest


@long
def test_a_periodic_forcing_is_averaged_over_and_another_is_told():
    run = {"x0": [0.0], "key": KEY}
    result = mk.estimate(forced_by(lambda t: jnp.cos(2 * t)), jnp.square, ADAPTIVE, **run)
    assert_right(result, 0.3**2 / 2 + 1 / 10)
    assert result.period == pytest.approx(math.pi, rel=0.02)
    late = mk.estimate(forced_by(lambda t: 1.0 * (t > 1e6)), first, ADAPTIVE, **run)
    assert "reads law.time" in late.warnings[0]


@long
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_unit_of_time_does_not_matter(unit):
    model = mk.models.Linear(1 / unit, 0.5 / unit, unit**-0.5)
    curve = mk.evolve(model, first, ADAPTIVE, times=[unit, 20 * unit], x0=[1.0], key=KEY)
    assert_right(curve, np.exp([-0.5, -10]))


@long
def test_a_far_start_and_a_stiff_part():
    cubic = model_of(lambda x, law: -(x**3), lambda x, law: 0.0)
    curve = mk.evolve(cubic, first, ADAPTIVE, times=[0.5, 2], x0=[20.0], key=KEY)
    assert_right(curve, (1 / 400 + np.array([1, 4])) ** -0.5)
    stiff = model_of(lambda x, law: jnp.stack([-x[1], 1e4 * (x[0] - x[1])]), lambda x, law: 0.2)
    curve = mk.evolve(stiff, lambda x: x, ADAPTIVE, times=[1, 3], x0=[1.0, 0.0], key=KEY)
    assert_right(curve, np.exp([[-1], [-3]]))


@long
def test_clouds_that_break_a_symmetry_which_the_law_keeps_are_not_believed():
    curve = mk.evolve(
        mk.models.Dawson(1.0, 0.5), jnp.square, ADAPTIVE, times=[1, 40], x0=[0.0], key=KEY
    )
    assert not curve.converged and "still disagree" in curve.reason
    assert np.isfinite(curve.value).all() and np.isinf(curve.rmse).all()


@long
def test_a_curve_beyond_a_blow_up_or_a_budget_says_why():
    run, model = {"x0": [1.0], "key": KEY}, model_of(lambda x, law: x**2, lambda x, law: 0.0)
    assert_right(mk.evolve(model, first, ADAPTIVE, times=[0.5], **run), 2)
    assert "blow up near time 1" in mk.evolve(model, first, ADAPTIVE, times=[2], **run).reason
    poor = mk.evolve(model_of(), first, mk.Adaptive(tol=1e-4, max_cost=1e5), times=[1, 2], **run)
    assert "max_cost" in poor.reason and poor.cost <= 1e5 and poor.value.shape == (2,)


@long
def test_a_rare_turn_of_the_common_noise_is_counted():
    model = model_of(lambda x, law: 0 * x, lambda x, law: 0.01, common_diffusion=lambda x, law: 1.0)
    curve = mk.evolve(model, lambda x: x[0] > 2, ADAPTIVE, times=[1], x0=[0.0], key=KEY)
    assert_right(curve, norm.cdf(-2))


@long
def test_slopes_are_right_through_events():
    method, run = mk.Adaptive(tol=1e-2), {"key": KEY}
    times, x0 = np.array([0.5, 1.0]), [0.5, 1.0]
    slopes = mk.sensitivity(
        Absorbed(), lambda x: 1 - x[1], method, parameters="sigma", times=times, x0=x0, **run
    )
    assert slopes.converged and not slopes.warnings
    exact = norm.pdf(0.5 / times**0.5) / times**0.5
    np.testing.assert_allclose(slopes.value["sigma"], exact, atol=3e-2)
    slopes = mk.sensitivity(Jumping(), first, method, parameters="rate", x0=[0.0], **run)
    assert slopes.converged and abs(slopes.value["rate"] - 0.5) < 3e-2


@long
def test_the_slope_in_the_time_of_a_switch():
    class Switched(mk.AbstractModel):
        onset: float

        def drift(self, x, law):
            return (law.time > self.onset) - x

        def diffusion(self, x, law):
            return 0.1

    run = {"parameters": "onset", "times": [2.0], "x0": [0.0], "key": KEY}
    slopes = mk.sensitivity(Switched(0.7), first, ADAPTIVE, **run)
    assert slopes.converged and abs(slopes.value["onset"] + math.exp(-1.3)) < 3 * TOL


@long
def test_the_state_of_firing_neurons_is_found():
    found = mk.stationary_states(Firing(), lambda x: x[1], tol=TOL, x0=[0.0, 0.0], key=KEY)
    (state,) = found
    assert state.stable and abs(state.value - 0.546888) < 3 * TOL


@long
def test_a_high_rate_shortens_the_step_and_endless_hits_are_declined():
    flip = Jump(lambda x, law: 300.0, lambda x, law, key: jax.random.normal(key, (1,)))
    run = {"x0": [1.0], "key": KEY}
    model = model_of(diffusion=lambda x, law: 0.0, events=lambda: [flip])
    assert_right(mk.estimate(model, jnp.square, ADAPTIVE, **run), 300 / 302)
    stuck = Barrier(lambda x, law: x[0], lambda x, law, key: 0 * x)
    result = mk.estimate(model_of(events=lambda: [stuck]), first, ADAPTIVE, **{**run, "x0": [1e-6]})
    assert "in every step" in result.reason


@long
def test_a_cloud_that_has_died_is_told():
    doomed = type("Doomed", (Absorbed,), {"drift": lambda self, x, law: jnp.stack([-5 * x[1], 0])})
    result = mk.estimate(doomed(), lambda x: x[1], ADAPTIVE, x0=[0.5, 1.0], key=KEY)
    assert any("has died" in warning for warning in result.warnings)
