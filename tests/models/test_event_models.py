"""The ready models with events, against closed forms, quadrature and plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, assert_within
from scipy import integrate, optimize, special, stats

import mkvjax as mk
from mkvjax.models import IntegrateAndFire, SystemicRisk

TIMES, START = [0.5, 1.0], [0.6, 1.0, 0.0]
METHOD = mk.MCA(horizon=1, dt=0.01, particles=64, clouds=512)


def shares(x, law):
    """That which has defaulted, and its square, which the common noise raises."""
    return jnp.stack([SystemicRisk.defaulted(x), (1 - law.features[1]) ** 2])


def defaults(model, method=METHOD):
    return mk.evolve(model, shares, method, times=TIMES, x0=START, key=KEY)


def test_banks_that_do_not_interact_default_as_a_brownian_motion_does():
    found = defaults(SystemicRisk(reversion=0.0, contagion=0.0, sigma=0.4, common_sigma=0.3))
    exact = 2 * stats.norm.cdf(-START[0] / (0.5 * np.sqrt(TIMES)))
    assert (abs(found.value[:, 0] - exact) < 4 * found.stderr[:, 0]).all()
    assert found.stderr.max() < 0.01


def plain_defaults(model, rng):
    """Each cloud's share at each step, by Euler's scheme and the bridge's chance of a crossing."""
    dt, shape = METHOD.dt, (METHOD.clouds, METHOD.particles)
    x, alive, pending = np.full(shape, START[0]), np.ones(shape, bool), np.zeros((shape[0], 1))
    for _ in range(round(TIMES[-1] / dt)):
        mean = (x * alive).sum(1, keepdims=True) / np.maximum(alive.sum(1, keepdims=True), 1)
        own, common = rng.normal(size=shape), rng.normal(size=pending.shape)
        noise = (model.sigma * own + model.common_sigma * common) * dt**0.5
        felt = model.decay * pending * dt
        end = x + model.reversion * (mean - x) * dt - model.contagion * felt + noise
        variance = (model.sigma**2 + model.common_sigma**2) * dt
        falls = alive & (rng.random(shape) < np.exp(-2 * x * np.maximum(end, 0) / variance))
        alive, pending = alive & ~falls, pending - felt + falls.mean(1, keepdims=True)
        x = np.where(alive, end, 0)
        yield 1 - alive.mean(1)


@pytest.mark.parametrize("model", [SystemicRisk(), SystemicRisk(3.0, 1.5, 0.7, 0.1, 2.0)])
def test_banks_default_as_in_a_plain_loop(model):
    share = np.array([*plain_defaults(model, np.random.default_rng(0))])[[49, 99]]
    plain, found = np.stack([share, share**2], 1), defaults(model)
    stderr = np.hypot(found.stderr, stats.sem(plain, -1))
    assert (abs(found.value - plain.mean(-1)) < 4 * stderr).all() and stderr.max() < 0.02


def defaults_on_a_grid(model, dx=0.005, dt=2.5e-5):
    """The share at each step, from the survivors' Fokker-Planck equation without common noise."""
    x = np.arange(0, 4, dx)
    density, share, pending = np.isclose(x, START[0]) / dx, 0.0, 0.0
    for _ in range(round(TIMES[-1] / dt)):
        felt = model.decay * pending
        drift = model.reversion * (x @ density / density.sum() - x) - model.contagion * felt
        flux = np.convolve(drift * density, [0.5, 0.5], "valid")
        flux -= model.sigma**2 / 2 * np.diff(density) / dx
        density[1:-1] -= dt * np.diff(flux) / dx
        share, pending = share - flux[0] * dt, pending - (flux[0] + felt) * dt
        yield share


@pytest.mark.long
def test_many_banks_default_as_their_density_says():
    model = SystemicRisk(common_sigma=0.0)
    exact = np.array([*defaults_on_a_grid(model)])[[19_999, 39_999]]
    found = defaults(model, mk.Richardson(horizon=1, dt=0.005, particles=1024, clouds=256))
    assert_within(found, np.stack([exact, exact**2], 1))
    assert found.stderr.max() < 0.0015


def test_the_law_stays_finite_when_all_banks_have_defaulted():
    found = defaults(SystemicRisk(reversion=0.0, contagion=500.0, sigma=5.0, common_sigma=0.2))
    np.testing.assert_array_equal(found.value, np.ones((2, 2)))
    assert any("Every particle of a cloud has died" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("model", "x0", "message"),
    [
        (SystemicRisk(), [1.0], r"\(distance, alive, loss\), so x0 needs 3"),
        (SystemicRisk(), [1.0, 0.8, 0.0], "alive is 1 or 0, but in x0 it is 0.8"),
        (SystemicRisk(), [-1.0, 1.0, 0.0], "beyond a barrier"),
        (IntegrateAndFire(), [0.0], r"\(V, Z\), so x0 needs 2"),
    ],
)
def test_a_start_that_is_no_state_is_refused(model, x0, message):
    with pytest.raises(ValueError, match=message):
        mk.evolve(model, jnp.sum, METHOD, times=TIMES, x0=x0, key=KEY)


def siegerts_rate(model):
    """That at which one over the mean time from reset to threshold is the rate itself."""

    def excess(rate):
        ends = np.array([model.reset, model.threshold]) - model.current - model.coupling * rate
        area = integrate.quad(lambda u: special.erfcx(-u), *ends / model.sigma)[0]
        return rate * np.sqrt(np.pi) * area - 1

    return optimize.brentq(excess, 0, 3)


def test_the_default_neurons_have_their_stated_rate():
    assert f"{siegerts_rate(IntegrateAndFire()):.6f}" in IntegrateAndFire.__doc__


@pytest.mark.parametrize(
    "model", [IntegrateAndFire(), IntegrateAndFire(1.5, -0.5, 0.8, 1.2, -0.3, 2.0)]
)
def test_neurons_fire_at_siegerts_rate(model):
    method = mk.Richardson(horizon=30, dt=0.02, particles=256, clouds=16, burn_in=10)
    result = mk.estimate(model, model.firing_rate, method, x0=[0.0, 0.0], key=KEY)
    assert_within(result, siegerts_rate(model))
    assert result.stderr < 0.004
