"""The paper's linear example, whose values are known exactly for finite N and dt."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from cases.exact_linear import mean_and_variance
from reference import KEY, assert_within

import mkvjax as mk

MODEL = mk.models.Linear(alpha=1.0, beta=0.5, sigma=1.0)
SHAPE = {"horizon": 6, "dt": 0.125, "particles": 3, "clouds": 8192}


def moments(x):
    return jnp.concatenate([x, x**2])


def stationary_second_moment(particles, dt):
    return (1 - 1 / particles) / (2 - dt) + 1 / particles / (0.5 * (2 - 0.5 * dt))


def run(method, x0=1.0):
    return mk.estimate(MODEL, moments, method, x0=x0, key=KEY)


def exact_second_moment(method):
    """From the cloud's mean, as a matrix acting on the start and on every increment."""
    dt, steps, particles = method.dt, round(method.horizon / method.dt), method.particles
    mean = np.zeros((steps + 1, steps + 1))
    mean[0, 0], deviation = 1, [0.0]
    for k in range(steps):
        law = mean[: k + 1].mean(0) if isinstance(method, mk.ESAEA | mk.CSAEA) else mean[k]
        mean[k + 1] = mean[k] + dt * (-mean[k] + 0.5 * law)
        mean[k + 1, k + 1] = np.sqrt(dt / particles)
        deviation.append((1 - dt) ** 2 * deviation[-1] + dt * (1 - 1 / particles))
    squares = (mean**2).sum(1) + deviation
    return (
        squares[-1]
        if isinstance(method, mk.MCA)
        else squares[round(method.burn_in / dt) : -1].mean()
    )


@pytest.mark.parametrize(
    "method",
    [
        mk.MCA(**SHAPE),
        mk.EA(**SHAPE, burn_in=1),
        mk.AEA(**SHAPE),
        mk.CAEA(**SHAPE, burn_in=2, increments="two-point"),
        mk.ESAEA(**SHAPE),
        mk.CSAEA(**SHAPE | {"particles": 1}, burn_in=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_estimator_has_its_exact_mean_and_variance(method):
    result = run(method)
    mean, variance = mean_and_variance(method)
    assert_within(result, [mean, exact_second_moment(method)])
    np.testing.assert_allclose(result.stderr[0], np.sqrt(variance), rtol=4 / np.sqrt(2 * 8192))
    assert result.cost == 8192 * method.particles * 48


@pytest.mark.parametrize(
    "options",
    [
        {"memory": "window", "memory_time": 1.0},
        {"memory": "exponential", "memory_time": 1.0},
        {"shrink": True, "particles": 1, "dt": 0.25},
    ],
    ids=["window", "exponential", "shrinking"],
)
def test_running_sums_match_the_exact_recursion(options):
    method = mk.CSAEA(**SHAPE | options, burn_in=1)
    result = run(method)
    mean, variance = mean_and_variance(method)
    assert abs(result.value[0] - mean) < 4 * np.sqrt(variance)
    np.testing.assert_allclose(result.stderr[0], np.sqrt(variance), rtol=4 / np.sqrt(2 * 8192))


def slope(sizes, biases):
    return np.polyfit(np.log(sizes), np.log(biases), 1)[0]


def test_the_bias_is_of_first_order_in_one_over_n():
    sizes, dt = [2, 4, 8], 0.125
    method = mk.CAEA(horizon=420, dt=dt, particles=1, clouds=1024, burn_in=20)
    results = [run(dataclasses.replace(method, particles=size)) for size in sizes]
    for size, result in zip(sizes, results, strict=True):
        assert_within(result, [0, stationary_second_moment(size, dt)])
    biases = [result.value[1] - 1 / (2 - dt) for result in results]
    assert slope(sizes, biases) == pytest.approx(-1, abs=0.04)


def test_the_bias_is_of_first_order_in_dt_and_leimkuhler_matthews_has_none():
    steps = [0.16, 0.08, 0.04]
    method = mk.CAEA(horizon=420, dt=1, particles=256, clouds=128, burn_in=20)
    limit = stationary_second_moment(256, 0)
    biases = [run(dataclasses.replace(method, dt=dt)).value[1] - limit for dt in steps]
    assert slope(steps, biases) == pytest.approx(1.04, abs=0.06)
    assert_within(
        run(dataclasses.replace(method, dt=0.32, scheme="leimkuhler-matthews")), [0, limit]
    )


def test_a_time_average_from_zero_has_a_bias_of_order_one_over_t():
    for eps, bias in [(0.1, 0.39), (0.01, 0.21), (0.001, 0.14)]:
        printed, corrected = (
            mk.paper_choice("c-aea", eps=eps, rate=0.5, corrected=c).method() for c in (False, True)
        )
        assert mean_and_variance(printed)[0] == pytest.approx(bias, abs=0.01)
        assert mean_and_variance(corrected)[0] < eps
    result = run(mk.paper_choice("c-aea", eps=0.01, rate=0.5).method())
    assert abs(result.value[0] - 0.215) < 4 * result.stderr[0]
    assert "not forgotten its start" in result.warnings[0]


def test_self_interaction_forgets_its_start_polynomially():
    method = mk.ESAEA(horizon=20.01, dt=0.01, burn_in=20)
    noiseless = mk.estimate(mk.models.Linear(sigma=0), lambda x: x[0], method, x0=1, key=KEY)
    assert noiseless.value == pytest.approx(scipy.special.hyp1f1(0.5, 1, -20), rel=0.005)
    assert noiseless.value > 2000 * np.exp(-0.5 * 20)
    for eps, bias in [(0.1, 0.49), (0.01, 0.36), (0.001, 0.30)]:
        printed = mk.paper_choice("cs-aea", eps=eps, rate=0.5).method()
        assert mean_and_variance(printed)[0] == pytest.approx(bias, abs=0.01)
    corrected = mk.paper_choice("cs-aea", eps=0.01, rate=0.5, corrected=True).method()
    assert mean_and_variance(corrected)[0] < 0.01


@pytest.mark.long
def test_the_particle_error_of_self_interaction_is_not_exponentially_small():
    method = mk.CSAEA(horizon=24, dt=0.125, clouds=2**16, burn_in=20)
    result = run(method, x0=0.0)
    excess = result.value[1] - 1 / (2 - method.dt)
    # At least the variance 1 / (N t) of the running mean, times (beta / alpha)^2.
    assert excess - 4 * result.stderr[1] > 0.25 / 24 > 100 * np.exp(-0.5 * 20)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    "estimator", ["mca", "ea", "aea", "c-aea", "es-aea", "es-aea-shrinking", "cs-aea"]
)
def test_predicted_costs_count_kernel_evaluations(estimator, corrected):
    choice = mk.paper_choice(estimator, eps=0.05, rate=0.5, corrected=corrected)
    method = choice.method()
    k = np.arange(1, np.ceil(method.horizon / method.dt - 1e-9) + 1)
    alive = (
        np.ceil(method.particles / method.dt / k) if "shrinking" in estimator else method.particles
    )
    stored = np.ones_like(k)
    if isinstance(method, mk.ESAEA | mk.CSAEA):
        stored = np.minimum(k, (method.memory_time or np.inf) / method.dt)
    assert choice.cost == pytest.approx(method.clouds * np.sum(alive**2 * stored), rel=0.03)
    costs = [
        mk.paper_choice(estimator, eps=e, rate=0.5, corrected=corrected).cost for e in (1e-9, 1e-10)
    ]
    assert np.log10(costs[1] / costs[0]) == pytest.approx(choice.exponent, abs=0.1)
