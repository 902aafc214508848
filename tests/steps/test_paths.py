"""Every estimator against a NumPy loop on the same noise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.field import Features, fixed
from reference import KEY, Mixed, cloud_key, mixed_path, normals

import mkvjax as mk
from mkvjax._base.compile import call
from mkvjax._loop.devices import Placement
from mkvjax._loop.programs import run_whole
from mkvjax._problem.problem import prepare

X0 = np.array([0.5, -1.0])
SHAPE = {"horizon": 2.3, "dt": 0.1, "particles": 9, "clouds": 2}


def f(x):
    return x[0] * x[1] ** 2


def values(path):
    return np.array([f(cloud.T).mean() for cloud in path])


def paths(particles=9, steps=23, dt=0.1, **options):
    noises = [normals(cloud_key(cloud), steps, particles, 3) for cloud in range(2)]
    return [mixed_path(X0, noise, dt, **options) for noise in noises]


def run(method, dtype=np.float64):
    return mk.estimate(Mixed(), f, method, x0=X0.astype(dtype), key=KEY)


def test_cloud_average_is_a_left_point_sum_after_the_burn_in(dtype):
    result = run(mk.CAEA(**SHAPE, burn_in=0.45), dtype)
    assert result.value.dtype == result.stderr.dtype == dtype
    expected = np.mean([values(path)[5:23] for path in paths()])
    np.testing.assert_allclose(result.value, expected, rtol=200 * np.finfo(dtype).eps)
    assert result.cost == 2 * 23 * 9**2


def test_mca_observes_the_final_time(x64):
    expected = np.mean([values(path)[23] for path in paths()])
    np.testing.assert_allclose(run(mk.MCA(**SHAPE)).value, expected, rtol=1e-12)


def test_ea_observes_the_first_particle(x64):
    expected = np.mean([[f(cloud[0]) for cloud in path[:23]] for path in paths()])
    np.testing.assert_allclose(run(mk.EA(**SHAPE)).value, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "weight", "reach"),
    [
        ({"particles": 1}, lambda age: age >= 0, 23),
        ({}, lambda age: age >= 0, 23),
        ({"memory": "window", "memory_time": 0.6}, lambda age: age < 6, 6),
        ({"memory": "exponential", "memory_time": 0.4}, lambda age: np.exp(-age / 4), 23),
    ],
    ids=["one particle", "full", "window", "exponential"],
)
def test_self_interaction_with_a_nonlinear_kernel(x64, options, weight, reach):
    method = mk.CSAEA(**SHAPE | options, burn_in=0.3)
    result = run(method)
    expected = np.mean([values(path)[3:23] for path in paths(method.particles, weight=weight)])
    np.testing.assert_allclose(result.value, expected, rtol=1e-11)
    assert result.cost == 2 * method.particles**2 * sum(min(k, reach) for k in range(1, 24))


@pytest.mark.long
def test_a_shrinking_cloud_meets_the_survivors_histories(x64):
    def alive(k):
        return math.ceil(8 / k)

    result = run(mk.ESAEA(horizon=2.25, dt=0.25, particles=2, clouds=2, shrink=True))
    found = paths(8, 9, 0.25, weight=lambda age: age >= 0, alive=alive)
    np.testing.assert_allclose(result.value, np.mean([values(p)[:9] for p in found]), rtol=1e-11)
    assert result.cost == 2 * sum(alive(k) ** 2 * k for k in range(1, 10))


def coupled_averages(cloud, stream, particles, dt):
    """Of the fine cloud, the coarse one and the two halves, over 6 coarse steps less 1."""
    fine = normals(cloud_key(cloud, stream), 6, 2, particles, 3)
    coarse = fine.sum(1) / math.sqrt(2)
    return [
        values(mixed_path(X0, fine.reshape(12, particles, 3), dt))[2:12].mean(),
        values(mixed_path(X0, coarse, 2 * dt))[1:6].mean(),
        np.mean([values(mixed_path(X0, half, 2 * dt))[1:6] for half in np.split(coarse, 2, 1)]),
    ]


def test_richardson_extrapolates_each_bias(x64):
    fine, coarse, halves = np.mean([coupled_averages(cloud, 0, 6, 0.1) for cloud in range(2)], 0)
    shape = {"horizon": 1.2, "dt": 0.1, "particles": 6, "clouds": 2, "burn_in": 0.2}
    for options, expected in [
        ({}, 2 * fine - halves),
        ({"in_particles": False}, 2 * fine - coarse),
        ({"in_dt": False}, fine + coarse - halves),
    ]:
        result = run(mk.Richardson(**shape, **options))
        np.testing.assert_allclose(result.value, expected, rtol=1e-11)
    assert result.cost == 2 * 6 * (3 * 6**2 + 2 * 3**2)


def test_multilevel_adds_independent_corrections(x64):
    base = np.mean([values(path)[1:6] for path in paths(3, 6, 0.2)])
    fine, _, halves = np.mean([coupled_averages(cloud, 1, 6, 0.1) for cloud in range(2)], 0)
    shape = {"horizon": 1.2, "dt": 0.2, "particles": 3, "clouds": (2, 2), "burn_in": 0.2}
    for weight in (1, 2):
        result = run(mk.Multilevel(**shape, extrapolate=weight == 2))
        np.testing.assert_allclose(result.value, base + weight * (fine - halves), rtol=1e-11)


def test_simulate_gives_thinned_paths_by_cloud_draw_particle_and_coordinate(x64):
    method = mk.CAEA(**SHAPE, burn_in=0.3)
    expected = np.array(paths())
    thinned = mk.simulate(Mixed(), method, x0=X0, key=KEY, every=0.5)
    np.testing.assert_allclose(thinned, expected[:, 3::5], atol=1e-12)
    final = jax.jit(lambda key: mk.simulate(Mixed(), method, x0=X0, key=key))(KEY)
    np.testing.assert_allclose(final, expected[:, -1], atol=1e-12)


@pytest.mark.parametrize("scheme", ["tamed-euler", "leimkuhler-matthews"])
def test_schemes_follow_their_formulas(x64, scheme):
    dt, key = 0.1, cloud_key(0)
    noise = normals(key, 10, 4, 2)
    if scheme == "leimkuhler-matthews":
        earlier = np.concatenate([np.zeros((1, 4, 2)), noise[:-1]])
        noise = (noise + earlier) / 2
    x = np.tile(X0, (4, 1))
    for increment in noise:
        move = dt * (x - x**3 - (x - x.mean(0)))
        if scheme == "tamed-euler":
            move /= 1 + np.linalg.norm(move, axis=1, keepdims=True)
        x = x + move + 0.8 * math.sqrt(dt) * increment
    method = mk.MCA(horizon=1, dt=dt, particles=4, scheme=scheme)
    np.testing.assert_allclose(mk.simulate(mk.models.Dawson(), method, x0=X0, key=KEY)[0], x)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (mk.AEA, {"scheme": "baoab"}),
        (mk.ESAEA, {}),
        (mk.ESAEA, {"memory": "window", "memory_time": 0.75}),
    ],
    ids=["baoab", "full memory", "window"],
)
def test_a_run_goes_on_from_its_state_and_its_age(method, options, x64):
    """Without noise, two runs in a row are one of twice the length."""
    model = Features(lambda x, m: [x[1], m[0] / 2 - x[0] ** 3 - x[1]], fixed(0))

    def run(horizon, *earlier):
        shape = {"horizon": horizon, "dt": 0.25, "particles": 2}
        (term,) = method(**shape, **options)._terms(prepare(model, jnp.sum, [1.0, 0.0]), 1)
        return call(run_whole, term, Placement(), np.uint32([0, 0]), *earlier).state

    np.testing.assert_allclose(run(1.0, run(1.0), np.int32(4)).x, run(2.0).x, rtol=1e-12)
