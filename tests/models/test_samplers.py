import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import mkvjax as mk
from mkvjax._problem.problem import prepare
from mkvjax.models import ALDI, Stein, TwoLayerNetwork

KEY = jax.random.key(0)
SCHEME = "leimkuhler-matthews"


def standard_normal(x):
    return -jnp.sum(x**2) / 2


def scattered(dim, dtype=np.float32):
    return lambda key: jax.random.normal(key, (dim,), dtype)


def assert_close(result, exact, at_most, bias=0.0):
    """Within four standard errors, which must themselves be `at_most` this."""
    assert np.all(result.stderr < at_most), result
    assert np.all(
        abs(result.value - np.array(exact, result.value.dtype)) < 4 * result.stderr + bias
    ), (result, exact)
    assert result.warnings == ()


def test_aldi_is_exact_for_few_particles_on_a_thin_distant_gaussian(dtype):
    # The correlation is 0.999995. Without its correction, ALDI's variance would be half as large.
    mean = np.array([300.0, -2.0], dtype)
    whitening = np.linalg.inv([[30.0, 0.0], [1e-2, 3e-5]]).astype(dtype)

    def moments(x):
        white = whitening @ (x - mean)
        return jnp.concatenate([white, jnp.outer(white, white).ravel()])

    model = ALDI(lambda x: standard_normal(whitening @ (x - mean)), speed_limit=5)
    method = mk.CAEA(horizon=400, dt=0.02, particles=6, clouds=16, burn_in=100)
    result = mk.estimate(model, moments, method, x0=scattered(2, dtype), key=KEY)
    assert result.value.dtype == dtype
    assert_close(result, [0, 0, 1, 0, 0, 1], at_most=0.02, bias=0.02)


def test_aldi_coefficients_honour_the_weights():
    generator = np.random.default_rng(0)
    particles = (1000 + generator.normal(size=(8, 2))).astype(np.float32)
    weights = np.array([0.3, 0.3, 0.15, 0.15, 0.05, 0.05, 0, 0], np.float32)
    law, x = mk.Law(None, None, particles, weights), particles[0]
    covariance = np.cov(particles.T.astype(float), aweights=weights, ddof=0)
    offset = x - np.average(particles.astype(float), axis=0, weights=weights)

    @jax.jit
    def coefficients(limit):
        model = ALDI(lambda x: standard_normal(x - 1002), limit)
        return model.drift(x, law), model.diffusion(x, law)

    drift, root = coefficients(100.0)
    np.testing.assert_allclose(drift, covariance @ (1002 - x) + 3 * 0.3 * offset, atol=1e-4)
    np.testing.assert_allclose(root, np.linalg.cholesky(2 * covariance), atol=1e-5)
    slowed = np.linalg.solve(root / np.sqrt(2), coefficients(0.1)[0] - 3 * 0.3 * offset)
    assert np.sqrt(np.mean(slowed**2)) == pytest.approx(0.1, rel=1e-2)


@pytest.mark.parametrize(
    ("x0", "particles", "message"),
    [
        ([1.0, 2.0], 8, "cannot start from one point"),
        (lambda key: jnp.array([0.1, 0.0]), 8, "cannot start from one point"),
        (lambda key: jax.random.normal(key) * jnp.array([1, 0.3]), 8, "line or plane"),
        (scattered(2), 3, r"more than d \+ 1 = 3 particles"),
    ],
)
def test_aldi_refuses_a_degenerate_start(x0, particles, message):
    method = mk.CAEA(horizon=1, dt=0.1, particles=particles)
    with pytest.raises(ValueError, match=message):
        mk.estimate(ALDI(standard_normal), jnp.square, method, x0=x0, key=KEY)


def test_aldi_is_not_silent_on_a_degenerate_start_that_is_traced():
    method = mk.CAEA(horizon=1, dt=0.1, particles=8, clouds=2)

    @jax.jit
    def run(spread):
        def x0(key):
            return 0.1 + spread * jax.random.normal(key, (2,))

        return mk.estimate(ALDI(standard_normal), jnp.square, method, x0=x0, key=KEY)

    assert not run(1.0).diverged
    assert run(0.0).diverged and run(0.0).warnings and np.isnan(run(0.0).value).all()


def test_stein_samples_a_skewed_density():
    def log_density(x):
        return (x / 2 - x**4 / 4).sum()

    grid = np.linspace(-5, 5, 2001)
    density = np.exp(grid / 2 - grid**4 / 4)
    exact = [np.average(grid**power, weights=density) for power in (1, 2)]
    model = Stein(log_density, bandwidth=0.7, noise=0.3)
    method = mk.Richardson(horizon=120, dt=0.05, particles=64, clouds=16, burn_in=20)
    result = mk.estimate(model, lambda x: jnp.append(x, x**2), method, x0=[0.0], key=KEY)
    assert_close(result, exact, at_most=0.005)


def test_steins_kernel_is_the_stein_operator():
    x, y = np.array([0.3, -0.2], np.float32), np.array([-0.4, 0.5], np.float32)

    def weighted(y):
        return np.exp(-np.sum((x - y) ** 2) / (2 * 0.7**2) - np.sum(y**2) / 2)

    exact = scipy.optimize.approx_fprime(y.astype(float), weighted) / np.exp(-np.sum(y**2) / 2)
    found = jax.jit(Stein(standard_normal, bandwidth=0.7).kernel)(x, y)
    np.testing.assert_allclose(found, exact, rtol=1e-4)


def test_the_trained_network_is_the_self_consistent_gibbs_measure():
    inputs, targets = np.array([[-1.0], [0.5], [2.0]]), np.array([-1.0, 1.0, 0.5])
    decay, temperature = 0.4, 0.2
    axis = np.linspace(-4.5, 4.5, 45)
    a, w, b = (each.reshape(-1, 1) for each in np.meshgrid(axis, axis, axis))
    answers = a * np.tanh(w * inputs.T + b)

    def gibbs_prediction(prediction):
        energy = (answers * (prediction - targets)).mean(1) + decay * (a**2 + w**2 + b**2)[:, 0] / 2
        return np.average(answers, axis=0, weights=np.exp(-energy / temperature))

    exact = scipy.optimize.fsolve(lambda p: gibbs_prediction(p) - p, np.zeros(3))
    model = TwoLayerNetwork(inputs, targets, decay, temperature)
    method = mk.CAEA(horizon=150, dt=0.1, particles=256, clouds=8, burn_in=30, scheme=SCHEME)
    result = mk.estimate(model, lambda x: model.neuron(x, inputs), method, x0=np.zeros(3), key=KEY)
    assert abs(exact).min() > 0.1
    assert_close(result, exact, at_most=0.002)


@pytest.mark.parametrize(
    ("inputs", "targets", "message"),
    [((4,), (4,), "inputs must"), ((4, 2), (4,), "x0 shape"), ((4, 1), (4, 1), "targets must")],
)
def test_the_network_checks_its_shapes(inputs, targets, message):
    model = TwoLayerNetwork(np.ones(inputs), np.ones(targets))
    with pytest.raises(ValueError, match=message):
        mk.estimate(model, jnp.sum, mk.AEA(horizon=1, dt=1, particles=2), x0=np.ones(3), key=KEY)


def solving(parameters):
    """A log density that solves an ODE."""
    end = jax.lax.scan(
        lambda y, _: (y - 0.1 * jnp.tanh(parameters * y), None), parameters, length=7
    )
    return -jnp.sum(end[0] ** 2 + parameters**2)


def aldis_drift(log_density):
    equation = prepare(mk.models.ALDI(log_density), jnp.sum, spread(1.0)).equation(8)
    return lambda points: equation.drift(points[0], equation.law_of(points, points[0]))


def spread(width):
    return lambda key: width * jax.random.normal(key, (2,))


def test_aldi_solves_an_ode_once_forwards_and_once_backwards_in_a_step():
    text = str(jax.make_jaxpr(aldis_drift(solving))(np.ones((8, 2), np.float32)))
    assert text.count("length=7") == 2


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_aldis_derivatives_multiply_at_full_precision(derivative):
    lowered = jax.jit(derivative(aldis_drift(solving))).lower(np.ones((8, 2), np.float32))
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert len(products) > 4 and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(("dt", "width"), [(3.0, 1.0), (0.05, 100.0)])
def test_aldi_diverges_with_advice_of_its_own(dt, width):
    model, method = mk.models.ALDI(solving), mk.AEA(horizon=50 * dt, dt=dt, particles=8)
    with pytest.raises(mk.DivergenceError, match="Lower dt, or give ALDI a speed_limit") as caught:
        mk.estimate(model, jnp.sum, method, x0=spread(width), key=KEY)
    assert "tamed" not in str(caught.value) and "guard" not in str(caught.value)
