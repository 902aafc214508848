"""Ways of drawing a batch, or of going on from a run, that would be wrong in silence."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY, model_of

import mkvjax as mk

METHOD = mk.CAEA(horizon=1, dt=0.05, particles=32, clouds=2)


class Keyed(mk.AbstractModel):
    target: Callable
    key: jax.Array
    data: jax.Array

    def drift(self, x, law):
        return jnp.array([self.target(self.key, self.data, x) - x[0], 1.0])

    def diffusion(self, x, law):
        return jnp.array([1.0, 0.0])


def run(target, key=KEY, x0=(0.0, 0.0)):
    return mk.estimate(Keyed(target, key, jnp.arange(50.0)), jnp.sum, METHOD, x0=x0, key=KEY)


def clocked(key, data, x):
    return data[
        jax.random.choice(jax.random.fold_in(key, (x[1] * 20).astype(int)), 50, (4,))
    ].mean()


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(0)], ids=["typed", "raw"])
@pytest.mark.parametrize(
    "target",
    [
        lambda key, data, x: data[jax.random.choice(key, 50, (4,), replace=False)].mean(),
        lambda key, data, x: jax.random.choice(key, data, (4,)).mean(),
        lambda key, data, x: jax.random.permutation(key, data)[:4].mean(),
        lambda key, data, x: jax.grad(lambda a: a * data[jax.random.randint(key, (), 0, 50)])(x[0]),
        clocked,
    ],
)
def test_a_batch_from_a_key_in_a_field_is_refused(target, key):
    with pytest.raises(ValueError, match=r"batch\(self, key\)"):
        run(target, key)


@pytest.mark.long
def test_what_may_be_meant_runs_and_a_fixed_random_feature_is_no_batch():
    def about_batches(result):
        return any("law.batch" in warning for warning in result.warnings)

    assert about_batches(run(clocked, x0=lambda key: jax.random.uniform(key, (2,))))
    assert about_batches(run(lambda _, data, x: jax.random.choice(KEY, data, (4,)).mean()))
    assert not about_batches(run(lambda key, data, x: jax.random.normal(key, (50,)) @ data / 50))


def test_rows_may_be_drawn_with_the_key_of_a_batch():
    def drift(x, law):
        return jax.random.choice(law.batch, jnp.arange(50.0), (4,)).mean() - x

    result = mk.estimate(model_of(drift, batch=lambda key: key), jnp.sum, METHOD, x0=[0.0], key=KEY)
    assert not any("law.batch" in warning for warning in result.warnings)


NAMED = model_of(lambda x, law: jax.tree.map(jnp.negative, x))
POINT = {"u": 0.0, "v": np.ones(2)}


def test_clouds_in_a_dict_are_not_one_huge_particle():
    clouds = mk.simulate(NAMED, METHOD, x0=POINT, key=KEY)
    state = mk.init(NAMED, METHOD, x0=POINT, key=KEY).replace(x=clouds)
    for x0 in (clouds, state.x):
        with pytest.raises(ValueError, match=r"replace\(x=clouds\)"):
            mk.estimate(NAMED, lambda x: x, mk.Adaptive(tol=0.1), x0=x0, key=KEY)
    for x0 in (jax.device_get(clouds), {name: each[0] for name, each in clouds.items()}):
        with pytest.warns(UserWarning, match="read as one particle"):
            mk.init(NAMED, METHOD, x0=x0, key=KEY)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(mk.init(NAMED, METHOD, x0=state, key=KEY).x["v"], clouds["v"])


@pytest.mark.long
def test_svgd_keeps_all_its_particles():
    model = mk.models.Stein(lambda x: -jnp.sum(x**2) / 2, noise=0.0)
    clouds = mk.simulate(model, METHOD, x0=lambda key: jax.random.normal(key, (1,)), key=KEY)
    with pytest.raises(ValueError, match=r"reshape x0 to \(2, 32, 1\)"):
        mk.simulate(model, METHOD, x0=clouds.reshape(-1, 1), key=KEY)
    assert len(np.unique(mk.simulate(model, METHOD, x0=clouds, key=KEY))) == 64


@pytest.mark.parametrize("increments", ["gaussian", "two-point"])
@pytest.mark.parametrize("model", [mk.models.Linear(), mk.models.KineticLangevin()])
def test_the_same_noise_is_not_drawn_again(model, increments):
    method = mk.MCA(horizon=1, dt=0.05, particles=256, clouds=2, increments=increments)
    clouds = mk.simulate(model, method, x0=[0.0, 0.0], key=KEY)
    for attempt in (mk.simulate, mk.init, lambda m, *a, **k: mk.estimate(m, jnp.sum, *a, **k)):
        with pytest.raises(ValueError, match="same noise"):
            attempt(model, method, x0=clouds[0], key=KEY)
    mk.simulate(model, method, x0=clouds, key=jax.random.key(1))


def test_a_start_that_either_run_forgets_may_share_its_key():
    model, short = mk.models.Linear(), mk.MCA(horizon=1, dt=0.05, particles=256)
    long = mk.MCA(horizon=10, dt=0.05, particles=256)
    for first, second in [(short, long), (long, short)]:
        cloud = mk.simulate(model, first, x0=[0.0], key=KEY)[0]
        assert abs(mk.simulate(model, second, x0=cloud, key=KEY).var() - 0.51) < 4 * 0.51 / 128**0.5
