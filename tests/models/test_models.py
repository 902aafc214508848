"""Each ready model against a closed form or quadrature, with its first-order biases removed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from cases import CASES
from reference import KEY, assert_within

import mkvjax as mk
from mkvjax import models
from mkvjax._problem.discontinuities import jumps_in
from mkvjax._problem.problem import prepare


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


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "f", "x0", "changes", "exact"),
    [
        # Every particle is a neighbour, which makes it Kuramoto's model.
        (
            models.Vicsek(radius=1.0),
            "polarisation",
            [0.0] * 3,
            {"particles": 64, "horizon": 50},
            0.831462,
        ),
        (
            models.HegselmannKrause(),
            "order_parameter",
            [0.5],
            {"particles": 64, "dt": 0.1},
            0.870929,
        ),
        (
            models.DisorderedKuramoto(),
            "order_parameter",
            lambda key: jax.random.normal(key, (2,)) * jnp.array([0, 1.5]),
            {"horizon": 30},
            0.727766,
        ),
        (models.Feller(), jnp.square, [1.0], {"scheme": "lognormal", "particles": 128}, 4 / 3),
        (
            models.MaierSaupe(),
            "nematic_order",
            [0, 0, 1.0],
            {"dt": 0.002, "horizon": 8, "burn_in": 3},
            0.67509,
        ),
    ],
    ids=lambda each: type(each).__name__ if isinstance(each, mk.AbstractModel) else "",
)
def test_models_on_a_domain(model, f, x0, changes, exact):
    assert_within(run(model, getattr(model, f) if isinstance(f, str) else f, x0, **changes), exact)


def test_neurons_without_noise_follow_their_ode():
    def slope(_, x):
        return [x[0] - x[0] ** 3 / 3 - x[1] + 0.5, 0.08 * (x[0] + 0.7 - 0.8 * x[1])]

    exact = scipy.integrate.solve_ivp(slope, (0, 50), [0, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    method = mk.MCA(horizon=50, dt=0.1, particles=2, scheme="runge-kutta")
    found = mk.simulate(models.FitzHughNagumo(sigma=0), method, x0=[0.0, 0.0], key=KEY)
    np.testing.assert_allclose(found[0, 0], exact, atol=1e-4)


def log_density(x):
    return -jnp.sum(jnp.log1p(x**2) + x**2 / (1 + x**2))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "dim", "jumping"),
    [
        *[
            (model, 1, [])
            for model in (
                models.Linear(),
                models.Dawson(),
                models.CurieWeiss(),
                models.DesaiZwanzig(),
            )
        ],
        (models.Kuramoto(), 1, []),
        (models.Feller(), 1, []),
        (models.DisorderedKuramoto(), 2, []),
        (models.GaussianAggregation(), 2, []),
        (models.Aggregation(), 1, []),
        (models.KineticLangevin(pair=log_density), 2, []),
        (models.CuckerSmale(), 2, []),
        (models.FitzHughNagumo(), 2, []),
        (models.MaierSaupe(), 3, []),
        (models.Stein(log_density), 1, []),
        (models.ALDI(log_density, speed_limit=2.0), 2, []),
        (models.HegselmannKrause(), 1, ["kernel"]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_only_a_model_with_a_cut_off_is_said_to_jump(model, dim, jumping):
    def start(key):
        point = jax.random.uniform(key, (dim,), minval=0.1)
        return point / jnp.linalg.norm(point) if dim == 3 else point

    equation = prepare(model, lambda x: 1.0, start).equation(16)
    points = np.random.default_rng(0).normal(size=(4, 16, dim)).astype(np.float32)
    found = jax.jit(lambda x: jumps_in(equation, jax.vmap(jax.vmap(equation.space.fold))(x)))(
        points
    )
    assert [name for name, flags in found.items() if flags.any()] == jumping


def test_a_step_of_active_disks():
    x = np.random.default_rng(0).uniform([0, 0, -3], [1, 1, 3], size=(1, 50, 3))
    model, method = models.ActiveDisks(50, sigma=0.0), mk.MCA(horizon=1, dt=0.01, particles=50)
    found = mk.step(model, mk.init(model, method, x0=x, key=KEY)).x[0]
    (places, angles), size = np.split(x[0], [2], 1), 2 * np.sqrt(0.55 / 50 / np.pi)
    gaps = (places[:, None] - places[None] + 0.5) % 1 - 0.5
    distances = np.linalg.norm(gaps, axis=-1, keepdims=True)
    pushes = np.sum(np.maximum(size - distances, 0) * gaps / np.maximum(distances, 1e-9), 1)
    speeds = size * np.hstack([np.cos(angles), np.sin(angles)]) + 20 * pushes
    np.testing.assert_allclose(found, np.hstack([(places + speeds / 100) % 1, angles]), atol=1e-5)
