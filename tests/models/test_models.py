"""Each ready model against a closed form or quadrature, with its first-order biases removed."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES
from reference import KEY, assert_within

import mkvjax as mk
from mkvjax import models


def run(model, f, x0, **changes):
    shape = {"horizon": 100, "dt": 0.02, "particles": 512, "clouds": 16, "burn_in": 20}
    result = mk.estimate(model, f, mk.Richardson(**shape | changes), x0=x0, key=KEY)
    assert np.max(result.stderr) < 0.012
    return result


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("dawson-0.8", {}),
        ("dawson-1.6", {}),
        ("curie-weiss", {}),
        ("desai-zwanzig-1.5", {"dt": 0.005, "horizon": 60}),
        ("desai-zwanzig-2.5", {"dt": 0.005, "horizon": 60}),
        ("kuramoto-4", {}),
        ("aggregation-attracting", {"particles": 64}),
        ("aggregation-repelling", {"particles": 64, "batch_size": 16}),
    ],
)
def test_against_quadrature(name, changes):
    case = CASES[name]
    assert_within(run(case.model, case.f, case.x0, **changes), case.exact)


def test_aggregation_with_quadratic_potentials_in_three_dimensions():
    stiffness = np.array([1.0, 2.0, 3.0])
    model = models.Aggregation(
        confining=lambda x: jnp.sum(stiffness * x**2) / 2,
        pair=lambda z: jnp.linalg.norm(z) ** 2 / 2,
        strength=0.5,
    )
    assert_within(run(model, jnp.square, np.ones(3), particles=32), 1 / (2 * (stiffness + 0.5)))


def test_cucker_smale_without_decay_is_a_damped_oscillator():
    model = models.CuckerSmale(coupling=1.0, decay=0.0, friction=1.0, confinement=2.0)
    result = run(model, jnp.square, np.ones(4), particles=32)
    assert_within(result, [1 / 8, 1 / 8, 1 / 4, 1 / 4])


def test_cucker_smale_weighs_by_distance():
    x, y = jnp.array([0.0, 0.0, 1.0, 0.0]), jnp.array([2.0, 2.0, 0.0, 3.0])
    np.testing.assert_allclose(models.CuckerSmale(decay=0.5).kernel(x, y), [-1 / 3, 1], rtol=1e-6)


@pytest.mark.parametrize("pair", [None, lambda z: jnp.sum(z**2) / 2], ids=["features", "kernel"])
def test_kinetic_langevin_has_its_gibbs_measure(pair):
    model = models.KineticLangevin(pair=pair, theta=0.5, friction=2.0, temperature=0.6)
    stiffness = 1.5 + (pair is not None)
    assert_within(run(model, jnp.square, [1.0, 0.0], particles=64), [0.6 / stiffness, 0.6])


def test_kuramotos_features_are_the_cosine_and_the_sine(dtype):
    phases = np.linspace(-40, 40, 1001, dtype=dtype)
    found = models.Kuramoto().features(jnp.asarray(phases))
    expected = np.cos(phases), np.sin(phases)
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)
