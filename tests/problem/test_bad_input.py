import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import KEY

import mkvjax as mk
from mkvjax._loop.grid import Grid
from mkvjax._loop.schedule import steps_in

SHAPE = {"horizon": 10, "dt": 0.1, "particles": 4}


@pytest.mark.parametrize(
    ("method", "changes", "words"),
    [
        (mk.CAEA, {"dt": -0.1}, "dt must be positive"),
        (mk.CAEA, {"dt": 11}, "longer than horizon"),
        (mk.CAEA, {"dt": 1e-12}, "the limit is"),
        (mk.CAEA, {"horizon": np.nan}, "horizon must be finite"),
        (mk.CAEA, {"horizon": "10"}, "horizon must be a number"),
        (mk.CAEA, {"particles": 0}, "particles must be a whole number"),
        (mk.CAEA, {"clouds": 2.5}, "clouds must be a whole number"),
        (mk.CAEA, {"burn_in": 10}, "burn_in = 10 leaves no step"),
        (mk.CAEA, {"burn_in": -1}, "burn_in must not be negative"),
        (mk.CAEA, {"burnin": 1}, "Did you mean 'burn_in'"),
        (mk.CAEA, {"scheme": "eular"}, "Did you mean 'euler'"),
        (mk.CAEA, {"batch_size": 5}, "more than particles"),
        (mk.MCA, {"burn_in": 1}, "MCA has no argument 'burn_in'"),
        (mk.ESAEA, {"memory": "window"}, "needs a memory_time"),
        (mk.ESAEA, {"memory_time": 1}, "takes no memory_time"),
        (mk.Multilevel, {"clouds": 4}, "a count for each level"),
        (mk.Multilevel, {"clouds": [4], "extrapolate": True}, "two levels"),
        (mk.Richardson, {"particles": 5}, "must be even"),
        (mk.Richardson, {"increments": "two-point"}, "Gaussian"),
    ],
)
def test_a_bad_method_names_its_fault(method, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        method(**SHAPE | changes)


class Shaped(mk.AbstractModel):
    drift_shape: tuple = eqx.field(static=True, default=(2,))
    noise_shape: tuple = eqx.field(static=True, default=())

    def drift(self, x, law):
        return jnp.zeros(self.drift_shape)

    def diffusion(self, x, law):
        return jnp.ones(self.noise_shape)


class Featureless(Shaped):
    def drift(self, x, law):
        return law.features


class Branching(Shaped):
    def drift(self, x, law):
        return x if x[0] > 0 else -x


class LawNoise(mk.models.Linear):
    def diffusion(self, x, law):
        return law.features


MIDPOINT = mk.CAEA(**SHAPE, scheme="leimkuhler-matthews")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": Shaped(drift_shape=())}, r"drift returned shape \(\)"),
        ({"model": Shaped(noise_shape=(1,))}, r"diffusion returned shape \(1,\)"),
        ({"model": Shaped(noise_shape=(3, 2))}, r"diffusion returned shape \(3, 2\)"),
        ({"model": Featureless()}, "no method features"),
        ({"model": Branching()}, "jnp.where"),
        ({"model": mk.models.Dawson(sigma=np.nan)}, "model.sigma is NaN"),
        ({"model": mk.models.Dawson}, "must be an instance"),
        ({"model": mk.models.DesaiZwanzig(), "method": MIDPOINT}, "needs constant noise"),
        ({"model": LawNoise(), "method": MIDPOINT}, "needs constant noise"),
        ({"model": mk.models.CuckerSmale(), "x0": [0.0] * 3}, "even length"),
        ({"x0": np.zeros((3, 4, 2))}, "one point of shape"),
        ({"x0": [0.0, np.inf]}, "x0 must be finite"),
        ({"x0": np.zeros(2, np.float16)}, "float32 or float64"),
        ({"f": 3}, "f must be a function"),
        ({"f": lambda x: None}, "no numbers"),
        ({"key": 0}, "one JAX key"),
        ({"method": "c-aea"}, "method must be"),
        ({"devices": 99}, "JAX sees 4"),
        ({"split": "particles"}, "needs devices"),
        ({"split": "particles", "devices": 2, "method": mk.ESAEA(**SHAPE)}, "self-interaction"),
    ],
)
def test_a_bad_call_names_its_fault(changes, words):
    call = {
        "model": Shaped(),
        "f": jnp.sin,
        "method": mk.CAEA(**SHAPE),
        "x0": [0.0, 0.0],
        "key": KEY,
    }
    with pytest.raises((ValueError, TypeError), match=words):
        mk.estimate(**call | changes)


@pytest.mark.parametrize(
    "method",
    [
        mk.CAEA(horizon=1, dt=0.1, particles=10**9, clouds=10**4),
        mk.ESAEA(horizon=1e6, dt=0.01, particles=10**5),
    ],
    ids=["clouds", "path"],
)
def test_a_run_that_cannot_fit_is_refused_with_its_size(method):
    def run(strength):
        return mk.estimate(mk.models.GaussianAggregation(strength), jnp.sin, method, x0=0, key=KEY)

    for version in (run, jax.jit(run)):
        with pytest.raises(MemoryError, match=r"needs about [\d.,]+ TiB"):
            version(1.0)


def test_simulate_refuses_a_spacing_off_the_grid():
    with pytest.raises(ValueError, match="multiple of dt"):
        mk.simulate(Shaped(), mk.CAEA(**SHAPE), x0=[0.0, 0.0], key=KEY, every=0.25)


@given(st.integers(1, 10**7), st.sampled_from([0.1, 0.01, 0.003, 1 / 3, 0.07]))
def test_a_whole_number_of_steps_is_never_rounded_up(steps, dt):
    assert steps_in(steps * dt, dt) == steps
    assert steps_in((steps + 0.5) * dt, dt) == steps + 1


@given(st.integers(0, 10**6), st.integers(1, 10**6), st.sampled_from([16, 32, 64]))
def test_batches_cover_the_window_and_split_no_block(first, length, batches):
    grid = Grid.cut(0.1, first, first + length, batches)
    assert (grid.edges[0], grid.edges[-1]) == (first, first + length)
    assert np.all(np.diff(grid.edges) > 0)
    assert all(edge % grid.granule == 0 for edge in grid.edges[1:-1])
