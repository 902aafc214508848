"""Control variates: what they gain, and that they average to zero wherever they are used."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import CASES, Case
from cases.field import FIELD, Features, fixed
from reference import KEY, assert_within

import mkvjax as mk
from mkvjax._problem.problem import prepare
from mkvjax._steps.controls import Controls
from mkvjax._steps.controls.chart import Chart
from mkvjax._steps.controls.fitting import fit
from mkvjax.domains import Periodic, Reflecting

METHOD = mk.CAEA(horizon=60, dt=0.02, particles=128, burn_in=12, controls=True)
# Student's law with 1.5 degrees of freedom, under which the generator of x^2 has no mean of zero.
HEAVY = Features(lambda x, m: -1.25 * x / (1.5 + x**2), fixed(1))
PHASE = Features(lambda x, m: 3 - jnp.sin(x), fixed(1), space=Periodic(0, 2 * math.pi))


def run(case, method=METHOD, x0=None):
    return mk.estimate(case.model, case.f, method, x0=case.x0 if x0 is None else x0, key=KEY)


@pytest.mark.long
def test_they_take_most_of_the_variance_and_of_the_bias(dtype):
    case = CASES["dawson-1.2"]
    plain, controlled = (
        run(case, dataclasses.replace(METHOD, controls=each), np.ones(1, dtype))
        for each in (False, True)
    )
    assert controlled.warnings == () and 4 * plain.cost < controlled.cost < 5 * plain.cost
    assert controlled.value.dtype == dtype and np.all(controlled.stderr < plain.stderr / 10)
    assert_within(controlled, case.exact, bias=1e-3)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(FIELD["wall"], marks=pytest.mark.long),
        pytest.param(FIELD["running-phase"]._replace(model=PHASE), marks=pytest.mark.long),
        Case(CASES["dawson-1.2"].model, lambda x: x[0] > 1, [1.0], [0.103334]),
        Case(mk.models.Linear(beta=0), lambda x: abs(x[0]), [1.0], [math.pi**-0.5]),
    ],
    ids=["wall", "circle", "jump", "kink"],
)
@pytest.mark.long
def test_they_are_right_at_a_wall_and_for_rough_observables(case):
    # At a wall the step's bias is of first order, with controls as without.
    at_a_wall = dataclasses.replace(METHOD, dt=0.005)
    result = run(case, at_a_wall if case is FIELD["wall"] else METHOD)
    assert result.stderr < 5e-4
    assert_within(result, case.exact, bias=2e-3)


@pytest.mark.long
def test_a_control_that_is_not_level_at_a_wall_would_be_wrong(monkeypatch):
    monkeypatch.setattr(Reflecting, "_chart", lambda self, x: x)
    case = FIELD["wall"]
    result = run(case._replace(f=lambda x: x[0] + 0.0), dataclasses.replace(METHOD, particles=64))
    assert abs(result.value - case.exact[0]) > 0.1


@pytest.mark.long
def test_heavy_tails_spoil_no_control():
    rows = scipy.stats.t(1.5).ppf((np.arange(128) + 0.5) / 128)[:, None]
    exact = scipy.stats.t(1.5).expect(lambda x: 1 / (1.5 + x**2))
    assert_within(run(Case(HEAVY, lambda x: 1 / (1.5 + x[0] ** 2), rows, exact)), exact, bias=3e-3)


@pytest.mark.long
def test_a_transformed_run_fits_the_same_controls():
    method = mk.Multilevel(horizon=32, dt=1 / 16, particles=32, clouds=(4, 2), controls=True)
    method = dataclasses.replace(method, burn_in=8)

    def value(sigma):
        return run(Case(mk.models.Linear(sigma=sigma), lambda x: x[0] ** 2, [0.0], 0), method).value

    found, slope = jax.jit(lambda sigma: jax.jvp(value, (sigma,), (1.0,)))(1.0)
    assert found == pytest.approx(float(value(1.0)), abs=2e-5) and abs(found - 0.5) < 1e-3
    assert slope == pytest.approx(1, abs=0.01)


def test_what_they_cannot_serve():
    with pytest.raises(ValueError, match="shrinking"):
        mk.CSAEA(horizon=1, dt=0.1, shrink=True, controls=True)
    with pytest.raises(ValueError, match="baoab"):
        run(FIELD["kinetic-1"], dataclasses.replace(METHOD, scheme="baoab"))


def test_a_control_whose_function_drifts_gets_no_weight():
    """Its mean is the rate of that drift, and so not zero, however well it fits."""
    equation = prepare(mk.models.Linear(), jnp.sum, [0.0]).equation(8)
    controls, random = Controls(Chart.blank(equation), None, False), np.random.default_rng(0)
    observed = random.normal(size=(16, 64, controls.size))
    values = observed[..., :1] + observed[..., 1:2]
    assert fit(controls, observed, values).weights[0, :2] == pytest.approx([-1, -1], abs=0.01)
    observed[..., controls.size // 2] += np.arange(64) / 16
    assert fit(controls, observed, values + observed[..., 1:2]).weights[0, 0] == 0


def test_a_control_that_is_nearly_a_constant_gets_no_weight():
    """As for the square of a phase that has diffused far: its growth is lost in its spread."""
    equation = prepare(mk.models.Linear(), jnp.sum, [0.0]).equation(8)
    controls = Controls(Chart.blank(equation), None, False)
    observed = np.random.default_rng(0).normal(size=(16, 64, controls.size))
    values = observed[..., :1] + observed[..., 1:2] / 8
    observed[..., 1] += 1000
    assert fit(controls, observed, values).weights[0, :2] == pytest.approx([-1, 0], abs=0.03)
