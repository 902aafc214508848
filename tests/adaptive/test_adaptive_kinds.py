"""What Adaptive works out of a model that declares nothing."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from cases.field import FIELD, VARIANTS, Features, Pairs, fixed, repulsion, spread, well
from reference import KEY

import mkvjax as mk
from mkvjax._adaptive import Budget, Pilot
from mkvjax._adaptive.diagnosis.probes import singularity_of
from mkvjax._adaptive.diagnosis.spectrum import Spectrum
from mkvjax._adaptive.levels import rules
from mkvjax._averages.oscillation import oscillation_in
from mkvjax._base.monitor import Monitor
from mkvjax._loop.devices import Placement
from mkvjax._problem.problem import prepare
from mkvjax.domains import Free, Reflecting


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "scheme", "period"),
    [
        ("kinetic-50", "baoab", None),
        ("stiff-10000", "exponential", None),
        ("limit-cycle", "runge-kutta", np.pi),
        ("positive-2.5", "lognormal", None),
        ("rotation-100", "leimkuhler-matthews", np.pi / 50),
        ("heavy-disorder", "leimkuhler-matthews", None),
    ],
)
def test_each_kind_is_recognised_and_solved(name, scheme, period, monkeypatch):
    case, tol, seen = (FIELD | VARIANTS)[name], 1e-2, []
    monkeypatch.setattr(rules, "RULES", [lambda _, now: seen.append(now), *rules.RULES])
    result = mk.estimate(case.model, case.f, mk.Adaptive(tol=tol), x0=case.x0, key=KEY)
    assert result.converged and np.all(abs(result.value - np.array(case.exact)) < 3 * tol)
    assert result.plan.scheme == scheme and result.cost < 2e9
    assert result.period == (period and pytest.approx(period, rel=0.01))
    assert len(result.warnings) == bool(period) and all("oscillates" in w for w in result.warnings)
    # The levels are coupled: a correction varies less than a cloud does.
    level = seen[-1].levels.each[2]
    assert np.all(level.mean[1] < 0.7 * level.parts[0][1])


def test_a_singular_gas_is_declined_for_what_it_is():
    case = FIELD["singular"]
    result = mk.estimate(case.model, case.f, mk.Adaptive(tol=1e-2), x0=case.x0, key=KEY)
    assert not result.converged and np.isinf(result.rmse)
    assert "singular: it grows as distance^-1 " in result.reason and "critical" not in result.reason


@pytest.mark.parametrize(
    ("kernel", "dim", "expected"),
    [
        (repulsion(3), 3, (2, 3)),
        (lambda x, y: repulsion(2)(x[:2], y[:2]).repeat(2), 4, (1, 2)),
        (repulsion(1), 2, None),
        (lambda x, y: (x - y) / (1e-4 + (x - y) ** 2), 1, None),
    ],
    ids=["coulomb", "in two of four", "a jump", "softened"],
)
def test_a_singularitys_power_and_dimension(kernel, dim, expected):
    found = singularity_of(prepare(Pairs(kernel, 1.0, 1.0), jnp.sum, spread(dim)).equation(16))
    assert found == (expected and pytest.approx(expected, abs=0.05))


def tied(x, m):
    return [well(x, m) - 1e4 * (x[0] - x[1]), 1e4 * (x[0] - x[1])]


@pytest.mark.parametrize(
    ("drift", "noise", "space", "is_served"),
    [
        (tied, lambda x: jnp.array([1 + x[0] ** 2, 1]), None, True),
        (tied, fixed(1), [Reflecting(0), Free()], False),
        (lambda x, m: [-x[0], -1e4 * (x[1] + x[1] ** 3)], fixed(1, 100), None, False),
        (lambda x, m: [-x[0], -1e4 * (x[1] - m[1] / 2)], fixed(1), None, False),
    ],
    ids=["slow noise", "a tied wall", "nonlinear", "through the law"],
)
def test_long_steps_are_kept_from_a_fast_part_that_they_would_get_wrong(
    drift, noise, space, is_served
):
    equation = prepare(Features(drift, noise, space=space), jnp.sum, [1.0, 1.0]).equation(16)
    points = np.random.default_rng(0).uniform(0, 1.5, (64, 1)).repeat(2, 1).astype(np.float32)
    step = Spectrum.at(equation, points).longest_stiff_step()
    assert step > 0.05 if is_served else step < 2e-4


def test_only_a_lasting_wave_is_an_oscillation():
    random, times = np.random.default_rng(0), np.arange(1024)
    noise, phases = random.normal(size=(8, 1024)), random.uniform(0, 7, (8, 1))
    wave, speeds = np.cos(times / 5), random.uniform(0.05, 0.3, (8, 1))

    def period(series):
        found = oscillation_in((series + noise)[..., None], np.ones(1), 0.5)
        return found and found.period

    assert period(20 * np.cos(times / 5 + phases)) == pytest.approx(5 * np.pi, rel=0.01)
    assert period(wave / 2) == pytest.approx(5 * np.pi, rel=0.01)
    fading, walk = 40 * wave * np.exp(-times / 1000), 5 * noise.cumsum(1)
    assert {period(each) for each in (0, fading, walk, 20 * np.cos(speeds * times))} == {None}


@pytest.mark.parametrize(("extrapolate", "weights"), [(False, [0, 0, 1]), (True, [0, -1, 2])])
def test_independent_levels_weigh_their_own_chains(extrapolate, weights):
    """Euler's chain has the variance `1 / (2 - dt)`."""
    shape = {"horizon": 1000, "dt": 0.5, "particles": 64, "burn_in": 10, "clouds": (16, 16, 16)}
    method = mk.Multilevel(**shape, coupled=False, extrapolate=extrapolate)
    result = mk.estimate(mk.models.Linear(beta=0), jnp.square, method, x0=[0.0], key=KEY)
    exact = np.dot(weights, 1 / (2 - 0.5 ** np.arange(1, 4)))
    assert abs(result.value[0] - exact) < 4 * result.stderr[0] < 0.005
    assert result.cost == 16 * 64 * 2000 * np.dot(np.abs(weights) > 0, [1, 4, 16])


@pytest.mark.long
def test_levels_are_uncoupled_where_clouds_part():
    case, tol = FIELD["kinetic-0.02"], 1e-2
    result = mk.estimate(case.model, case.f, mk.Adaptive(tol=tol), x0=case.x0, key=KEY)
    assert result.converged and result.plan.coupled is False
    assert np.all(abs(result.value - np.array(case.exact)) < 3 * tol)


@pytest.mark.long
def test_an_uncoupled_plan_gives_its_value_again(monkeypatch):
    """On a model that contracts: where clouds really part, so do two roundings of one cloud."""
    monkeypatch.setattr(rules, "_WIDEST_CORRECTION", 0)
    monkeypatch.setattr(rules, "_NEW_PROGRAMS", -1)
    case, tol = FIELD["kinetic-1"], 1e-2
    result = mk.estimate(case.model, case.f, mk.Adaptive(tol=tol), x0=case.x0, key=KEY)
    assert result.converged and result.plan.coupled is False
    again = mk.estimate(case.model, case.f, result.plan, x0=case.x0, key=KEY)
    np.testing.assert_allclose(again.value, result.value, atol=1e-5)


def test_a_pilot_in_twenty_thousand_dimensions_fits_in_little_memory():
    problem = prepare(mk.models.Dawson(), jnp.mean, np.ones(20_000, np.float32))
    budget = Budget(mk.Adaptive(tol=0.1), Placement(), Monitor())
    tracemalloc.start()
    pilot = Pilot(problem, np.zeros(2, np.uint32), Placement(), budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8 and pilot.first.particles * 20_000 < 2e6
