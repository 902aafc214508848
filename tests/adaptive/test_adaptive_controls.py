"""Adaptive with control variates, and its derivatives to a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, moments
from cases.field import FIELD, Features
from reference import KEY

import mkvjax as mk
from mkvjax._adaptive.levels import rules
from mkvjax._steps.controls.chart import Chart
from mkvjax.domains import Periodic, Reflecting

pytestmark = pytest.mark.long


def solve(case, tol, **budget):
    result = mk.estimate(case.model, case.f, mk.Adaptive(tol=tol, **budget), x0=case.x0, key=KEY)
    assert result.converged and np.all(abs(result.value - np.array(case.exact)) < 3 * tol)
    return result


def test_controls_save_work_and_stay_in_the_plan():
    result = solve(CASES["dawson-1.6"], 1e-4)
    assert result.plan.controls and result.cost < 5e8  # It takes 1e10 without them.
    again = mk.estimate(mk.models.Dawson(sigma=1.6), moments, result.plan, x0=[1.0], key=KEY)
    np.testing.assert_allclose(again.value, result.value, atol=2e-6)
    other = mk.estimate(mk.models.Dawson(sigma=1.2), moments, result.plan, x0=[1.0], key=KEY)
    np.testing.assert_allclose(other.value, CASES["dawson-1.2"].exact, atol=2e-3)


def with_too_little_noise(self, equation, x, drift, noise, generated=Chart.generated):
    return generated(self, equation, x, drift, 0.8 * noise)


@pytest.mark.parametrize(
    ("case", "owner", "name", "mistake"),
    [
        (FIELD["wall"], Reflecting, "_chart", lambda self, x: x),
        (
            FIELD["running-phase"]._replace(
                model=Features(
                    lambda x, m: 3 - jnp.sin(x), lambda x: 1, space=Periodic(0, 2 * np.pi)
                )
            ),
            Periodic,
            "_chart",
            lambda self, x: jnp.concatenate([x, jnp.sin(x)]),
        ),
        (CASES["dawson-1.6"], Chart, "generated", with_too_little_noise),
    ],
    ids=["not level at a wall", "not periodic", "a wrong generator"],
)
def test_an_invalid_control_is_caught(case, owner, name, mistake, monkeypatch):
    monkeypatch.setattr(owner, name, mistake)
    # The residual reads the domain's chart too, so the mistake would spoil that check as well.
    monkeypatch.setattr("mkvjax._averages.residual.refusal", lambda _: "it is switched off")
    monkeypatch.setattr(rules, "_NEW_PROGRAMS", 0)
    # A function of its own, so that no program of the valid controls is used again.
    case = case._replace(f=lambda x, f=case.f: f(x) + 1e-30)
    result = solve(case, 3e-3)
    assert not result.plan.controls and "do not average to zero" in " ".join(result.history)


class Dry(mk.AbstractModel):
    """Laplace's law, under which the mean of |x| is `1 / (2 friction)`."""

    friction: float = 1.0

    def drift(self, x, law):
        return -self.friction * jnp.sign(x)

    def diffusion(self, x, law):
        return 1.0


@pytest.mark.parametrize(
    ("model", "f", "slopes", "tol"),
    [
        (mk.models.Dawson(sigma=1.2), lambda x: x[0] > 1, {"sigma": 0.124679}, 3e-3),
        (
            mk.models.Dawson(sigma=0.8),
            lambda x: x[0] ** 2,
            {"sigma": -1.14667, "theta": 0.2883},
            1e-2,
        ),
        (Dry(), lambda x: abs(x[0]), {"friction": -0.5}, 1e-2),
    ],
    ids=["a probability", "two parameters", "a drift that jumps"],
)
def test_slopes_to_a_tolerance(model, f, slopes, tol):
    result = mk.sensitivity(model, f, mk.Adaptive(tol=tol), parameters=[*slopes], x0=[1.0], key=KEY)
    assert result.converged and result.warnings == ()
    for name, exact in slopes.items():
        assert abs(result.value[name] - exact) < 3 * tol and result.rmse[name] <= tol


def test_slopes_that_run_out_of_budget_say_so():
    method = mk.Adaptive(tol=1e-3, max_cost=1e7)
    result = mk.sensitivity(
        mk.models.Dawson(), moments, method, parameters="sigma", x0=1.0, key=KEY
    )
    assert not result.converged and "max_cost" in result.warnings[0]
    assert "max_cost" in result.history[-1]
    assert np.all(result.rmse["sigma"] > 1e-3)


def test_a_derivative_in_one_number_is_the_same_from_the_host(dtype):
    method = mk.Multilevel(horizon=2, dt=1 / 16, particles=8, clouds=(4, 2), extrapolate=True)

    def value(sigma):
        run = {"x0": np.ones(1, dtype), "key": KEY}
        return mk.estimate(mk.models.Dawson(sigma=sigma), moments, method, **run).value[1]

    at, slope = dtype(0.8), jax.grad(value)
    assert slope(at) == pytest.approx(float(jax.jit(slope)(at)), rel=1e-3)
    bend = (slope(dtype(0.81)) - slope(dtype(0.79))) / 0.02
    assert jax.jacfwd(slope)(at) == pytest.approx(float(bend), rel=0.02)
