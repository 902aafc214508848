"""Curves with a fixed method, and `law.time`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases.in_time import Cubic
from reference import KEY, assert_within, cloud_key, model_of, normals

import mkvjax as mk
from mkvjax._loop.capacity import bytes_needed
from mkvjax._loop.devices import Placement
from mkvjax._problem.problem import prepare

long = pytest.mark.long
FEW = mk.MCA(horizon=1, dt=0.1, particles=2, clouds=2)
FORCED = model_of(lambda x, law: 0 * x + jnp.cos(law.time), lambda x, law: 0.0)


def first(x):
    return x[0]


def test_a_curve_is_that_of_a_numpy_loop_with_shortened_steps(dtype):
    times, method = [0, 0.25, 0.9], mk.MCA(horizon=0.5, dt=0.1, particles=5, clouds=3)

    def f(x, law):
        return {"square": x**2, "wave": jnp.exp(jax.lax.complex(0 * x[0], x[0])), "time": law.time}

    curve = mk.evolve(Cubic(0.5), f, method, times=times, x0=np.ones(1, dtype), key=KEY)
    lengths = np.repeat([0.25 / 3, 0.65 / 7], [3, 7])
    noise = np.stack([normals(cloud_key(cloud), 10, 5) for cloud in range(3)], 1)
    path = [np.ones((3, 5))]
    for time, dt, increment in zip(lengths.cumsum() - lengths, lengths, noise, strict=True):
        x = path[-1]
        drift = x.mean(1, keepdims=True) - x**3 + 0.5 * np.cos(time)
        path.append(x + drift * dt + 0.8 * dt**0.5 * increment)
    x, close = np.array(path)[[0, 3, 10]], 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(curve.value["square"][:, 0], (x**2).mean((1, 2)), rtol=close)
    np.testing.assert_allclose(curve.value["wave"], np.exp(1j * x).mean((1, 2)), rtol=close)
    np.testing.assert_allclose([curve.value["time"], curve.times], [times] * 2, rtol=close)
    assert curve.times.dtype == dtype and curve.rmse is None and curve.converged is None
    table = curve.table()
    assert table[table.observable == "time"].time.tolist() == times


@long
def test_time_is_that_of_the_stage(x64):
    method = dataclasses.replace(FEW, scheme="runge-kutta")
    curve = mk.evolve(FORCED, first, method, times=[0.33, 1.7], x0=[0.0], key=KEY)
    np.testing.assert_allclose(curve.value, np.sin([0.33, 1.7]), atol=1e-7)


@long
def test_time_is_counted_and_so_does_not_drift_in_float32():
    method = mk.MCA(horizon=3000, dt=1e-3, particles=1, clouds=2)
    assert mk.estimate(
        model_of(), lambda x, law: law.time, method, x0=[0.0], key=KEY
    ).value == pytest.approx(3000, rel=2e-7)


@long
@pytest.mark.parametrize("scheme", ["baoab", "exponential", "runge-kutta"])
def test_a_scheme_is_readied_for_each_length_of_step(scheme, x64):
    """The early times make steps of very different lengths."""
    model = model_of(
        lambda x, law: jnp.stack([x[1], -20 * x[1]]), lambda x, law: jnp.array([0, 1.0])
    )
    method = mk.MCA(horizon=1, dt=1 / 32, particles=4096, clouds=16, scheme=scheme)
    times = np.array([1e-3, 0.01, 0.3])
    curve = mk.evolve(model, lambda x: x[1], method, times=times, x0=[0.0, 1.0], key=KEY)
    assert_within(curve, np.exp(-20 * times), bias=1e-4)


@long
def test_dense_times_are_read_off_between_steps_and_levels_telescope(x64):
    times, model = np.linspace(0, 3, 211), model_of(diffusion=lambda x, law: 0.0)
    run, sizes = {"times": times, "x0": [1.0], "key": KEY}, {"horizon": 3, "scheme": "runge-kutta"}
    coupled = mk.evolve(
        model, first, mk.Multilevel(**sizes, dt=0.2, particles=2, clouds=[2] * 3), **run
    )
    apart = mk.Multilevel(**sizes, dt=0.2, particles=2, clouds=[2] * 3, coupled=False)
    np.testing.assert_allclose(
        coupled.value, mk.evolve(model, first, apart, **run).value, atol=1e-12
    )
    assert 1e-5 < np.abs(coupled.value - np.exp(-times)).max() < 0.05**2 / 8


def test_many_times_take_no_more_work_and_keep_no_paths():
    method = mk.MCA(horizon=8, dt=0.03, particles=10**5, clouds=4)
    one, many = (
        method._terms(prepare(Cubic(), first, [0.0], times), 1)[0]
        for times in ([8], np.linspace(0.04, 8, 200))
    )
    assert many.cost < 1.25 * one.cost
    assert bytes_needed(many, Placement()) < 1.01 * bytes_needed(one, Placement())


@long
def test_paths_at_given_times_are_brownian():
    times, method = np.array([0, 0.03, 0.04, 0.75]), mk.MCA(horizon=1, dt=0.25, particles=10**5)
    model = model_of(lambda x, law: 0 * x)
    paths = mk.simulate(model, method, x0=[0.0], key=KEY, times=times)
    assert paths.shape == (1, 4, 10**5, 1)
    np.testing.assert_allclose(np.cov(paths[0, ..., 0]), np.minimum.outer(times, times), rtol=0.06)
    run = {"x0": [0.5], "key": KEY}
    by_times, by_every = (
        mk.simulate(Cubic(0.5), FEW, **run, **draws)
        for draws in ({"times": [0, 0.5, 1]}, {"every": 0.5})
    )
    np.testing.assert_allclose(by_times, by_every, atol=1e-6)


@long
def test_time_goes_on_through_steps_and_states(x64):
    method = dataclasses.replace(FEW, scheme="runge-kutta")
    state = mk.init(FORCED, method, x0=[0.0], key=KEY)
    for dt, steps in [(None, 3), (0.07, 2), (None, 1), (jnp.asarray(0.02), 3)]:
        state = jax.jit(mk.step, static_argnums=3)(FORCED, state, dt, steps)
    np.testing.assert_allclose(state.x, math.sin(0.6), atol=1e-7)
    run = {"x0": state, "key": KEY}
    later = [
        mk.evolve(FORCED, first, method, times=[1.0], **run).value[0],
        mk.estimate(FORCED, first, method, **run).value,
        mk.step(FORCED, mk.init(FORCED, method, **run), steps=10).x[0, 0, 0],
    ]
    np.testing.assert_allclose(later, math.sin(1.6), atol=1e-7)


@long
def test_the_fitting_functions_take_the_time():
    model = model_of(lambda x, law: 0 * x + law.time)
    assert mk.coefficients(model, [[0.0]], time=2.5)[0] == 2.5
    with pytest.raises(TypeError, match="time="):
        mk.coefficients(model, [[0.0]])
    assert float(mk.log_likelihood(model, [[[0.0]], [[3.0]]], [3.0, 4.0])) == pytest.approx(
        -0.918939
    )


def mean_of(beta, times, method, **options):
    model = mk.models.Linear(alpha=1.0, beta=beta, sigma=0.0)
    return mk.evolve(model, first, method, times=times, x0=[1.0], key=KEY, **options).value


@long
def test_a_curve_under_each_transformation_and_on_devices():
    times, method = np.array([0.1234, 0.125, 0.13, 0.14, 2.0]), dataclasses.replace(FEW, dt=0.005)
    exact = np.exp(-0.5 * times)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda b: mean_of(b, times, method)))(jnp.array([0.5])), [exact], rtol=2e-3
    )
    for split in ("clouds", "particles"):
        np.testing.assert_allclose(
            mean_of(0.5, times, method, devices=2, split=split), exact, rtol=2e-3
        )
    for jacobian in (jax.jacfwd, lambda f: jax.jit(jax.jacrev(f))):
        np.testing.assert_allclose(
            jacobian(lambda b: mean_of(b, times, method))(0.5), times * exact, rtol=0.03
        )


@long
def test_the_sensitivity_of_a_curve():
    times, method = np.array([0.5, 2.0]), mk.Richardson(horizon=2, dt=0.02, particles=64, clouds=64)
    result = mk.sensitivity(
        mk.models.Linear(1.0, 0.5, 0.3),
        {"mean": first, "above": lambda x: x > 0.5},
        method,
        parameters=["alpha", "beta"],
        times=times,
        x0=[1.0],
        key=KEY,
    )
    for name, sign in [("alpha", -1), ("beta", 1)]:
        gap = result.value[name]["mean"] - sign * times * np.exp(-0.5 * times)
        assert np.all(np.abs(gap) < 4 * result.stderr[name]["mean"] + 1e-3)
    assert result.value["beta"]["above"].shape == (2, 1) and result.times.tolist() == [0.5, 2]
    (warning,) = result.warnings
    assert "above" in warning and "mean" not in warning


@long
def test_a_measured_curve_is_fitted():
    times = np.array([0.3, 0.8, 1.5])
    measured = {"mean": np.exp(-0.5 * times), "square": np.exp(-times) - np.expm1(-2 * times) / 8}
    fit = mk.calibrate(
        mk.models.Linear(1.0, 0.1, 1.0),
        {"mean": first, "square": lambda x: x[0] ** 2},
        mk.Richardson(horizon=1.5, dt=0.05, particles=256, clouds=8),
        parameters=["beta", "sigma"],
        positive="sigma",
        optimiser=optax.adam(optax.cosine_decay_schedule(0.1, 300)),
        steps=300,
        times=times,
        targets=measured,
        x0=[1.0],
        key=KEY,
    )
    np.testing.assert_allclose([fit.model.beta, fit.model.sigma], 0.5, atol=0.01)
    assert fit.history.averages["mean"].shape == (300, 3) and not fit.warnings


@long
def test_a_curve_that_diverges_names_the_time_and_one_cloud_has_no_error_bar():
    run = {"x0": [1.0], "key": KEY}
    with pytest.raises(mk.DivergenceError, match=r"by time 1\.\d+: drift returned NaN"):
        mk.evolve(
            model_of(lambda x, law: x * jnp.sqrt(1 - law.time)), first, FEW, times=[1e-3, 3], **run
        )
    alone = mk.evolve(model_of(), first, dataclasses.replace(FEW, clouds=1), times=[0], **run)
    assert alone.value.tolist() == [1] and np.isnan(alone.stderr).all()
    assert "no standard error" in alone.warnings[0]


@pytest.mark.parametrize(
    ("times", "method", "message"),
    [
        ([], FEW, "one or more times"),
        (2.0, FEW, "one or more times"),
        (None, FEW, "one or more times"),
        ([[1, 2]], FEW, "one or more times"),
        ([2, 1], FEW, "must increase, but 1 follows 2"),
        ([-1, 1], FEW, "cannot be negative"),
        ([1, math.nan], FEW, "must be finite"),
        (["1"], FEW, "must be a number"),
        ([1e12], FEW, "the limit is"),
        ([1], mk.CSAEA(horizon=1, dt=0.1), "CSAEA cannot serve times"),
        ([0.25, 1], dataclasses.replace(FEW, scheme="leimkuhler-matthews"), "multiples of dt"),
    ],
)
def test_bad_times_are_refused(times, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mk.evolve(model_of(), first, method, times=times, x0=[0.0], key=KEY)


def test_what_cannot_take_times_or_a_forcing_says_so():
    run = {"x0": [0.0], "key": KEY}
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda times: mk.evolve(model_of(), first, FEW, times=times, **run))(jnp.ones(1))
    with pytest.raises(TypeError, match="either every or times"):
        mk.simulate(model_of(), FEW, times=[1], every=0.5, **run)
    with pytest.raises(ValueError, match=r"a model that reads law.time"):
        mk.estimate(FORCED, first, mk.CSAEA(horizon=1, dt=0.1), **run)
    with pytest.raises(ValueError, match=r"reads law.time.*no fixed states"):
        mk.stationary_states(Cubic(0.5), first, **run)
