"""Adaptive on a few problems. scripts/studies/adaptive.py measures its honesty at length."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, moments
from reference import KEY

import mkvjax as mk
from mkvjax._adaptive.diagnosis.traits import two_point_is_exact
from mkvjax._averages.settling import settling_of
from mkvjax._problem.problem import prepare
from mkvjax.models import Dawson, Linear

LONG = pytest.mark.long


def solve(model, tol, x0=1.0, key=KEY, devices=None, **budget):
    method = mk.Adaptive(tol=tol, **budget)
    return mk.estimate(model, moments, method, x0=x0, key=key, devices=devices)


def assert_honest(result, exact, tol):
    assert result.converged, result.reason
    assert result.warnings == ()
    assert np.all(result.rmse <= tol)
    assert np.all(np.abs(result.value - np.array(exact)) < 3 * tol)


@pytest.mark.long
def test_the_error_over_seeds_is_within_the_tolerance():
    case, tol = CASES["dawson-0.8"], 3e-3
    results = [solve(case.model, tol, key=jax.random.key(seed)) for seed in range(8)]
    for result in results:
        assert_honest(result, case.exact, tol)
    errors = np.array([result.value for result in results]) - case.exact
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 1.2 * tol


@pytest.mark.long
def test_the_plan_gives_the_value_again_and_its_gradient():
    result = solve(Dawson(sigma=0.8), 3e-3)

    def second_moment(sigma):
        again = mk.estimate(Dawson(sigma=sigma), moments, result.plan, x0=1.0, key=KEY)
        assert again.cost < result.cost
        return again.value[1]

    value, slope = jax.jit(lambda sigma: jax.jvp(second_moment, (sigma,), (1.0,)))(0.8)
    assert value == pytest.approx(float(result.value[1]), abs=1e-5)
    assert slope == pytest.approx(-1.14667, rel=0.03)
    parts = result.errors
    bias = parts.particles + parts.step + parts.start + parts.rounding
    assert np.all(result.rmse >= 0.999 * np.hypot(parts.sampling, bias))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (Linear(alpha=1.0, beta=0.95), 20.0),
        (Linear(alpha=2500.0, beta=1000.0, sigma=50.0), 1.0),
        (Linear(alpha=1e-4, beta=5e-5, sigma=0.01), 1.0),
    ],
    ids=["slow mixing", "fast units", "slow units"],
)
def test_it_finds_the_time_scale(model, x0):
    result = solve(model, 1e-2, x0)
    assert_honest(result, [0, 0.5], 1e-2)
    assert result.plan.burn_in > math.log(x0 / 0.05) / (model.alpha - model.beta)
    assert result.plan.increments == "two-point"


@pytest.mark.long
def test_a_kernel_model_on_several_devices():
    case = CASES["aggregation-repelling"]
    assert_honest(solve(case.model, 3e-3, devices=3), case.exact, 3e-3)


@pytest.mark.long
def test_a_far_start_is_tamed():
    result = solve(Dawson(sigma=1.6), 1e-2, x0=100.0)
    assert_honest(result, CASES["dawson-1.6"].exact, 1e-2)
    assert result.plan.scheme == "tamed-euler"
    assert sum("way in from the start" in line and "tamed" in line for line in result.history) == 1
    assert result.history[-1].endswith("within the tolerance.")


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (Linear(beta=1.5), {"tol": 1e-2}, "no invariant measure"),
        (Linear(alpha=0.0, beta=0.0), {"tol": 1e-2}, "no invariant measure"),
        pytest.param(Linear(), {"tol": 1e-9}, "float32 rounding", marks=LONG),
        pytest.param(Dawson(), {"tol": 1e-5, "max_cost": 3e8}, "max_cost", marks=LONG),
        (Linear(), {"tol": 1e-5, "max_seconds": 0.01}, "max_seconds"),
        pytest.param(
            Dawson(sigma=0.955978), {"tol": 1e-3, "max_cost": 5e8}, "critical point", marks=LONG
        ),
    ],
    ids=["explosion", "free diffusion", "rounding", "work", "time", "critical"],
)
@pytest.mark.long
def test_it_gives_up_with_a_value_and_a_reason(model, options, words):
    result = solve(model, **options)
    assert not result.converged
    assert words in result.reason
    assert result.warnings[0] == result.reason
    assert np.isfinite(result.value).all()
    assert result.rmse.max() > options["tol"]
    assert result.cost <= options.get("max_cost", math.inf)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="plan"):
        jax.grad(lambda sigma: solve(Linear(sigma=sigma), 0.1).value[0])(1.0)


@pytest.mark.parametrize(
    ("model", "f", "exact"),
    [
        (Linear(), lambda x: jnp.outer(x, x) * x[0] / 3, True),
        (Linear(), lambda x: x**2 * x[0] ** 2, False),
        (Linear(), lambda x: x > 1, False),
        (Linear(), jnp.abs, False),
        (Linear(), lambda x: 1 / x, False),
        (Dawson(), jnp.square, False),
        (mk.models.KineticLangevin(), jnp.square, True),
    ],
)
def test_two_point_increments_are_taken_only_where_they_are_exact(model, f, exact):
    problem = prepare(model, f, [1.0, 1.0])
    assert two_point_is_exact(problem.equation(8)) == exact


def test_settling_reads_the_time_scales_of_an_autoregression():
    random, rho = np.random.default_rng(0), math.exp(-1 / 20)
    x = np.full((8, 40), 30.0)
    steps = np.array(
        [x := rho * x + math.sqrt(1 - rho**2) * random.normal(size=x.shape) for _ in range(1280)]
    )
    series = steps.reshape(64, 20, 8, 40).mean(1).transpose(1, 0, 2)
    found = settling_of(series, 1280, 1e-7)
    assert np.mean(found.settled) > 0.9
    assert np.median(found.relaxation) == pytest.approx(24, rel=0.25)
    assert np.median(found.transient) == pytest.approx(20 * math.log(30 / 1.5), rel=0.35)
    assert not settling_of(series[:, :16].repeat(4, 1).cumsum(1), 1280, 1e-7).settled.any()


@pytest.mark.parametrize("most", [1, 1e4, 3e5, 1e7, 1e8])
def test_it_keeps_to_any_budget_of_work(most):
    result = solve(Dawson(), 1e-4, max_cost=most)
    assert result.cost <= most and "max_cost" in result.reason
    assert not any("NaN" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "scheme",
    [
        "euler",
        pytest.param("exponential", marks=LONG),
        pytest.param("runge-kutta", marks=LONG),
    ],
)
def test_a_scheme_can_be_fixed(scheme):
    case = CASES["dawson-0.8"]
    result = solve(case.model, 1e-2, scheme=scheme)
    assert_honest(result, case.exact, 1e-2)
    assert result.plan.scheme == scheme and f"{scheme}, as asked" in result.history[0]


def test_a_fixed_scheme_must_exist_and_serve_the_model():
    with pytest.raises(ValueError, match="euler"):
        mk.Adaptive(tol=0.1, scheme="eular")
    with pytest.raises(ValueError, match="kinetic model"):
        solve(Dawson(), 0.1, scheme="baoab")
