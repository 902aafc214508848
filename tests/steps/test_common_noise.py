"""Noise that a whole cloud shares, against closed forms."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.in_time import Shaken
from reference import KEY, assert_within, model_of

import mkvjax as mk
from mkvjax.domains import Sphere

long = pytest.mark.long


def shaken_by(common, drift=lambda x, law: 0 * x, own=0.0, **methods):
    return model_of(drift, lambda x, law: own, common_diffusion=common, **methods)


def squares(x, law):
    return jnp.concatenate([x, law.features]) ** 2


def test_particles_share_it_and_clouds_coordinates_and_steps_do_not(dtype):
    method = mk.MCA(horizon=1, dt=1 / 4, particles=2, clouds=20000)
    run = {"x0": np.zeros(2, dtype), "key": KEY, "every": 1 / 4}
    paths = np.asarray(mk.simulate(shaken_by(lambda x, law: 2.0), method, **run))
    np.testing.assert_array_equal(paths[:, :, 0], paths[:, :, 1])
    moves = np.diff(paths[:, :, 0], axis=1).reshape(20000, -1)
    assert np.abs(np.cov(moves.T) - np.eye(8)).max() < 4 * (2 / 20000) ** 0.5


@long
@pytest.mark.parametrize("scheme", ["euler", "leimkuhler-matthews", "runge-kutta"])
def test_the_stationary_moments_under_coupled_clouds(scheme):
    """The biases in dt and N are of first order, or less, and so all but vanish."""
    sizes = {"horizon": 200, "burn_in": 8, "dt": 1 / 32, "particles": 16, "clouds": 128}
    result = mk.estimate(
        Shaken(), squares, mk.Richardson(**sizes, scheme=scheme), x0=[0.0], key=KEY
    )
    assert not result.warnings
    assert_within(result, [0.375, 0.125], bias=1e-3)


@long
def test_a_coarse_step_sums_it_and_the_halves_share_it():
    """Without a drift, all coupled clouds are then one and the same."""
    model = shaken_by(lambda x, law: 1.0, features=lambda y: y)
    run, sizes = (
        {"times": [1.0], "x0": [0.0], "key": KEY},
        {"horizon": 1, "particles": 4, "dt": 1 / 8},
    )
    levels = [mk.Multilevel(**sizes, clouds=clouds) for clouds in ([64], [64, 8, 8])]
    first, second = (mk.evolve(model, squares, method, **run).value for method in levels)
    np.testing.assert_allclose(first, second, rtol=1e-5)


@long
def test_a_kinetic_model_under_baoab():
    def drift(x, law):
        return jnp.stack([x[1], -x[0] - x[1]])

    model = shaken_by(lambda x, law: jnp.array([[0.0], [2**0.5]]), drift)
    method = mk.CAEA(horizon=200, burn_in=10, dt=1 / 8, particles=1, clouds=256, scheme="baoab")
    assert_within(mk.estimate(model, jnp.square, method, x0=[0.0, 0.0], key=KEY), 1, bias=0.01)


@long
def test_stratonovich_and_the_sphere_correct_the_drift():
    method = mk.MCA(horizon=1, dt=1 / 128, particles=1, clouds=40000)
    run = {"times": [1.0], "key": KEY}
    growing = shaken_by(lambda x, law: mk.Stratonovich(0.5 * x))
    assert_within(mk.evolve(growing, lambda x: x[0], method, x0=[1.0], **run), math.exp(1 / 8))
    # It turns about the last axis.
    turning = shaken_by(
        lambda x, law: mk.Stratonovich(jnp.stack([-x[1], x[0], 0])[:, None]),
        domain=lambda: Sphere(),
    )
    result = mk.evolve(turning, lambda x: x, method, x0=[0.6, 0, 0.8], **run)
    assert_within(result, [0.6 * math.exp(-1 / 2), 0, 0.8], bias=3e-3)


@long
def test_steps_and_devices_draw_the_same_and_the_gradient_is_right():
    method = mk.MCA(horizon=1, dt=1 / 32, particles=10, clouds=2048)
    run = {"x0": [0.0], "key": KEY}
    whole = mk.simulate(Shaken(), method, **run)
    state = mk.step(Shaken(), mk.step(Shaken(), mk.init(Shaken(), method, **run)), steps=31)
    split = mk.simulate(Shaken(), method, **run, devices=4, split="particles")
    np.testing.assert_allclose([state.x, split], [whole, whole], atol=1e-5)

    def square(common):
        return mk.evolve(Shaken(common), squares, method, times=[1.0], **run).value[0, 1]

    assert float(jax.grad(square)(0.5)) == pytest.approx(-math.expm1(-2) / 2, rel=0.13)


def test_what_cannot_serve_it_says_so():
    method, run = mk.CAEA(horizon=1, dt=0.1, particles=4), {"x0": [0.0], "key": KEY}
    reads_the_law = shaken_by(lambda x, law: mk.Stratonovich(law.features), features=lambda y: y)
    for model, refused, message in [
        (Shaken(), dataclasses.replace(method, scheme="exponential"), "exponential scheme cannot"),
        (Shaken(), mk.CSAEA(horizon=1, dt=0.1), "CSAEA cannot serve common noise"),
        (reads_the_law, method, "write the equation in Ito's form"),
        (shaken_by(lambda x, law: jnp.ones(3)), method, r"common_diffusion returned shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            mk.estimate(model, jnp.sum, refused, **run)
    with pytest.raises(ValueError, match=r"has common noise.*no fixed states"):
        mk.stationary_states(Shaken(), jnp.sum, **run)
