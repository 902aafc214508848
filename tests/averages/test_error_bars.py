import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY

import mkvjax as mk

SEEDS = 200


def moments(x):
    return jnp.concatenate([x, x**2])


@pytest.mark.parametrize(
    "method",
    [
        mk.AEA(horizon=220, dt=0.1, particles=8, burn_in=20),
        mk.EA(horizon=420, dt=0.1, particles=8, burn_in=20),
        mk.CAEA(horizon=60, dt=0.1, particles=8, clouds=3, burn_in=20),
        mk.CAEA(horizon=40, dt=0.1, particles=8, clouds=16, burn_in=20),
        mk.MCA(horizon=20, dt=0.1, particles=8, clouds=4),
    ],
    ids=["AEA", "EA", "3 clouds", "16 clouds", "MCA"],
)
def test_intervals_cover_95_percent_and_false_alarms_are_rare(method):
    exact = [0, (7 / 8) / 1.9 + (1 / 8) / (0.5 * 1.95)]
    results = [
        mk.estimate(mk.models.Linear(), moments, method, x0=1.0, key=jax.random.key(seed))
        for seed in range(SEEDS)
    ]
    values, errors = np.array([(result.value, result.stderr) for result in results]).swapaxes(0, 1)
    coverage = np.mean(np.abs(values - exact) < 1.96 * errors, axis=0)
    assert np.all((coverage >= 0.9) & (coverage <= 0.99)), coverage
    assert sum(bool(result.warnings) for result in results) <= SEEDS // 25


def dawson(x0, sigma=0.8, **changes):
    shape = {"horizon": 60, "dt": 0.02, "particles": 256, "clouds": 16, "burn_in": 10} | changes
    return mk.estimate(
        mk.models.Dawson(sigma=sigma), lambda x: {"mean": x}, mk.CAEA(**shape), x0=x0, key=KEY
    )


def test_a_sound_run_has_no_warning_and_a_running_estimate_that_ends_at_its_value():
    result = dawson(1.0)
    assert result.warnings == ()
    assert not result.diverged
    assert result.running.times[-1] == pytest.approx(60)
    np.testing.assert_allclose(result.running.value["mean"][-1], result.value["mean"], rtol=1e-6)
    np.testing.assert_allclose(result.running.stderr["mean"][-1], result.stderr["mean"], rtol=1e-4)


def test_a_remembered_start_is_named():
    (warning,) = dawson(3.0, sigma=1.2, burn_in=0).warnings
    assert "not forgotten its start (in mean)" in warning


def test_clouds_in_different_phases_are_named():
    assert any("clouds disagree" in w for w in dawson(0.0, sigma=0.5, burn_in=20).warnings)


@pytest.mark.parametrize(
    ("horizon", "beta", "x0", "words"),
    [(220, 0.99, 50.0, "not forgotten"), (220, 0.999, 0.0, "too few correlation times")],
)
def test_a_single_cloud_knows_when_it_is_too_short(horizon, beta, x0, words):
    method = mk.AEA(horizon=horizon, dt=0.1, particles=8, burn_in=20)
    result = mk.estimate(mk.models.Linear(beta=beta), moments, method, x0=x0, key=KEY)
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [mk.MCA, mk.ESAEA])
def test_a_missing_error_bar_is_declared(method):
    result = mk.estimate(
        mk.models.Linear(), moments, method(horizon=9, dt=0.1, particles=8), x0=0, key=KEY
    )
    assert np.isfinite(result.value).all()
    assert np.isnan(result.stderr).all()
    assert "no standard error" in result.warnings[0]


def test_divergence_is_an_error_or_under_jit_a_flag():
    with pytest.raises(mk.DivergenceError, match=r"by time 1\.28\b.*Lower dt.*tamed-euler"):
        dawson(30.0)
    flagged = jax.jit(dawson)(30.0)
    assert flagged.diverged
    assert np.isnan(flagged.value["mean"]).all()
    assert "diverged by time" in flagged.warnings[0]
    assert dawson(30.0, scheme="tamed-euler").warnings == ()


def test_mca_runs_to_its_value_and_is_given_advice_that_it_can_follow():
    model, run = mk.models.Linear(alpha=1.0, beta=0.5, sigma=0.1), {"x0": [2.0], "key": KEY}
    method = mk.MCA(horizon=2, dt=0.01, particles=16, clouds=16)
    result = mk.sensitivity(model, jnp.sum, method, parameters="alpha", **run)
    times, values, errors = result.average.running
    assert (times[-1], values[-1]) == (2, result.average.value)
    assert errors[-1] == pytest.approx(float(result.average.stderr), rel=1e-5)
    assert np.all(abs(values - 2 * (1 - 0.005) ** np.round(times / 0.01)) < 4 * errors)
    assert sum("Raise horizon." in warning for warning in result.warnings) == 2
    assert "burn_in" not in " ".join(result.warnings)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["from the host", "compiled"])
def test_mcas_running_estimate_is_that_of_a_shorter_run(transform):
    def run(horizon):
        method = mk.MCA(horizon=horizon, dt=1 / 64, particles=8, clouds=3)
        return lambda x0: mk.estimate(mk.models.Dawson(), jnp.sum, method, x0=x0, key=KEY)

    times, values, errors = transform(run(21.3))(np.float32([2.0])).running
    assert len(times) == 64
    for place in (0, 40):
        shorter = run(float(times[place]))(np.float32([2.0]))
        np.testing.assert_allclose(
            (values[place], errors[place]), (shorter.value, shorter.stderr), 1e-4
        )
