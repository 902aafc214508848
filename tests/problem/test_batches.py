"""`batch`, and a kernel that reads the law."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, assert_within, model_of

import mkvjax as mk

DATA = np.random.default_rng(0).normal(0.5, 4.0, 200)
MEAN, NOISE = DATA.mean(), DATA.var() / 4  # of a batch's mean


class Tracking(mk.AbstractModel):
    data: jax.Array = dataclasses.field(default_factory=lambda: DATA)
    rate: float = 1.0
    pull: float = 0.0

    def batch(self, key):
        return jax.random.choice(key, len(self.data), (4,))

    def features(self, y):
        return y

    def drift(self, x, law):
        return self.rate * (self.data[law.batch].mean() - x) + self.pull * (law.features - x)

    def diffusion(self, x, law):
        return 1.0


def variance_at(dt):
    return (1 + dt * NOISE) / (2 - dt)


def moments(x):
    return jnp.concatenate([x, (x - jnp.asarray(MEAN, x.dtype)) ** 2])


RUN = {"x0": [0.5], "key": KEY}
SHAPE = {"horizon": 110, "burn_in": 10, "dt": 0.1, "particles": 8}


@pytest.mark.filterwarnings("ignore:The step is too long")
def test_each_cloud_and_step_has_its_own_batch_which_its_particles_share(dtype):
    def batch(key):
        return {"value": jax.random.normal(key), "key": jax.random.fold_in(key, 1)}

    def drift(x, law):
        return jnp.stack([law.batch["value"], jax.random.normal(law.batch["key"], (), dtype)]) - x

    model = model_of(drift, lambda x, law: 0.0, batch=batch)
    method, x0 = mk.CAEA(horizon=64, dt=1, particles=4, clouds=32, burn_in=1), np.zeros(2, dtype)
    draws = np.asarray(mk.simulate(model, method, x0=x0, key=KEY, every=1))
    assert draws.dtype == dtype and np.ptp(draws, axis=2).max() == 0
    split = mk.simulate(model, method, x0=x0, key=KEY, every=1, devices=2, split="particles")
    np.testing.assert_allclose(split, draws, atol=1e-5)
    each = draws[:, :, 0]
    for product in (each**2 - 1, each[1:] * each[:-1], each[:, 1:] * each[:, :-1], each.prod(2)):
        assert abs(product.mean()) < 4 * product.std() / product.size**0.5


@pytest.mark.parametrize(
    ("method", "variance"),
    [
        (mk.CAEA(**SHAPE, clouds=64, controls=True), variance_at(0.1)),
        (mk.CSAEA(**SHAPE, clouds=64, memory="exponential", memory_time=1), variance_at(0.1)),
        (mk.Richardson(**SHAPE, clouds=64), 2 * variance_at(0.1) - variance_at(0.2)),
        (mk.Multilevel(**SHAPE, clouds=(64, 64)), variance_at(0.05)),
    ],
    ids=["CAEA", "CSAEA", "Richardson", "Multilevel"],
)
@pytest.mark.long
def test_the_bias_and_the_error_bar_are_those_of_fresh_batches(method, variance):
    result = mk.estimate(Tracking(), moments, method, **RUN)
    assert_within(result, [MEAN, variance])
    assert result.warnings == ()
    if isinstance(method, mk.CAEA):
        assert result.stderr[0] == pytest.approx(((1 / 8 + 0.1 * NOISE) / 6400) ** 0.5, rel=0.3)


@pytest.mark.long
def test_adaptive_counts_their_bias():
    """At the step that the drift alone allows, they would make the variance 0.5."""
    result = mk.estimate(Tracking(rate=4.0, pull=1.0), moments, mk.Adaptive(tol=5e-3), **RUN)
    assert result.converged and any("Batches" in line for line in result.history)
    assert np.all(abs(result.value - np.array([MEAN, 0.1])) < 4 * result.rmse)


@pytest.mark.long
def test_gradients_go_through_the_data():
    method = mk.CAEA(**SHAPE, clouds=16)
    slopes = jax.grad(lambda y: mk.estimate(Tracking(y), jnp.sum, method, **RUN).value)(DATA)
    assert slopes.sum() == pytest.approx(1, abs=1e-3) and np.ptp(slopes) < 8 / 200 / 320**0.5


@pytest.mark.long
def test_stationary_states_hold_the_features_and_not_the_batch():
    states = mk.stationary_states(Tracking(pull=1.0), moments, tol=2e-2, **RUN)
    assert states.converged
    np.testing.assert_allclose(states[0].value, [MEAN, 0.25], atol=3 * 2e-2)


@pytest.mark.parametrize("batch", [32, lambda rows: rows.reshape(4, -1), lambda: None])
def test_an_attribute_of_that_name_that_is_not_read_may_be_anything(batch):
    method = mk.MCA(horizon=1, dt=0.1, particles=2)
    found, plain = (mk.simulate(m, method, **RUN) for m in (model_of(batch=batch), model_of()))
    np.testing.assert_array_equal(found, plain)


def test_a_batch_that_is_missing_or_empty():
    for views, words in [({}, "no method batch"), ({"batch": lambda key: None}, "must return")]:
        with pytest.raises((TypeError, ValueError), match=words):
            mk.estimate(
                model_of(lambda x, law: law.batch, **views), jnp.sum, mk.CAEA(**SHAPE), **RUN
            )


def spreads(x, y, law):
    variance = jnp.sum(law.weights * (law.particles[:, 0] - law.features) ** 2)
    return law.batch * (y - x) * jnp.exp(-((x - y) ** 2) / variance)


@pytest.mark.parametrize(
    ("method", "options"),
    [(mk.MCA, {}), (mk.MCA, {"devices": 2, "split": "particles"}), (mk.ESAEA, {})],
)
def test_a_kernel_reads_the_laws_other_views(dtype, method, options):
    views = {"features": lambda y: y[0], "kernel": spreads, "batch": lambda key: 0.5}
    model = model_of(lambda x, law: law.kernel, lambda x, law: 0.0, **views)
    path = [np.random.default_rng(1).normal(size=(9, 1))]
    for _ in range(2):
        atoms = np.concatenate(path if method is mk.ESAEA else path[-1:]).T
        gaps = atoms - path[-1]
        path.append(path[-1] + (gaps * np.exp(-(gaps**2) / atoms.var())).mean(1)[:, None] / 2)
    method = method(horizon=2, dt=1, particles=9)
    found = mk.simulate(model, method, x0=path[0].astype(dtype), key=KEY, **options)
    np.testing.assert_allclose(found[0], path[-1], atol=50 * np.finfo(dtype).eps)


def test_a_kernel_cannot_read_itself_and_its_nan_is_named():
    method = mk.MCA(horizon=1, dt=0.5, particles=4)
    with pytest.raises(ValueError, match="within that method"):
        mk.simulate(
            model_of(lambda x, law: law.kernel, kernel=lambda x, y, law: law.kernel), method, **RUN
        )
    model = model_of(lambda x, law: law.kernel, kernel=lambda x, y, law: 0 / law.particles.std(0))
    with pytest.raises(mk.DivergenceError, match="kernel returned NaN"):
        mk.simulate(model, method, **RUN)
