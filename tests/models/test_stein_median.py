"""`Stein` with the median bandwidth, against SVGD written with NumPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from command_line import TINY, refusal, succeeds, written
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import mkvjax as mk
from mkvjax._base.leaves import as_parameters
from mkvjax.models import Stein, _median

KEY, DT = jax.random.key(0), 0.125
RANDOM = np.random.default_rng(0)


def normal(x):
    return -jnp.sum(x**2) / 2


@jax.jit
def median(particles, weights):
    return _median.median_distance(particles, weights, lambda x, y: y)


def svgd(cloud, steps, score=np.negative, nearest=lambda gaps: gaps):
    for _ in range(steps):
        gaps = nearest(cloud[:, None] - cloud[None])
        squares = (gaps**2).sum(-1, keepdims=True)
        h = np.median(np.sqrt(squares[np.triu_indices(len(cloud), 1)])) ** 2 / np.log(len(cloud))
        cloud = cloud + DT * (np.exp(-squares / h) * (score(cloud)[None] + 2 * gaps / h)).mean(1)
    return cloud


def last_cloud(model, cloud, steps):
    count = len(jax.tree.leaves(cloud)[0])
    method = mk.MCA(horizon=steps * DT, dt=DT, particles=count, clouds=1)
    return mk.simulate(model, method, x0=cloud, key=KEY)


@pytest.mark.parametrize("count", [2, 3, 4, 6, 512])
def test_the_median_is_numpys(dtype, count):
    cloud = (1e3 + RANDOM.normal(size=(count, 3))).astype(dtype)
    found = median(cloud, np.full(count, 1 / count, dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.median(pdist(cloud)), rtol=4 * np.finfo(dtype).eps)


@settings(max_examples=50)
@given(
    st.lists(st.tuples(st.integers(0, 5), st.sampled_from([0, 1, 2, 4])), min_size=6, max_size=6)
)
def test_a_pair_counts_as_often_as_the_product_of_its_weights(atoms):
    places, counts = np.transpose(atoms)
    first, second = np.triu_indices(6, 1)
    gaps = np.repeat(np.abs(places[first] - places[second]), counts[first] * counts[second])
    found = median(np.float32(places[:, None]), np.float32(counts / max(1, counts.sum())))
    assert found == (np.median(gaps) if len(gaps) else 0)


def test_a_large_cloud_takes_a_subset_of_the_particles_that_have_weight():
    cloud = np.float32(RANDOM.normal(size=(3000, 2)))
    cloud = cloud[np.argsort(cloud[:, 0])]
    for kept, rtol in [(np.arange(3000) % 7 == 0, 1e-6), (np.arange(3000) > 999, 0.05)]:
        found = median(np.where(kept[:, None], cloud, 1e6), np.float32(kept / kept.sum()))
        np.testing.assert_allclose(found, np.median(pdist(cloud[kept])), rtol=rtol)
    huge = jax.ShapeDtypeStruct((10**6, 2), np.float32), jax.ShapeDtypeStruct((10**6,), np.float32)
    assert median.lower(*huge).compile().memory_analysis().temp_size_in_bytes < 4 * 10**7


@pytest.mark.parametrize("dim", [2, 50])
def test_without_noise_it_is_plain_svgd(x64, dim):
    cloud = 1 + RANDOM.normal(size=(20, dim))
    found = last_cloud(Stein(normal, "median", noise=0), cloud, 3)
    np.testing.assert_allclose(found[0], svgd(cloud, 3), atol=1e-12)


@pytest.mark.long
def test_a_dict_on_a_torus_takes_nearest_images():
    def start(key):
        return dict(zip("ab", jax.random.normal(key, (2,)) / 2, strict=True))

    def nearest(gaps):
        return (gaps + np.pi) % (2 * np.pi) - np.pi

    torus = mk.domains.Periodic(0, 2 * np.pi)
    model = Stein(lambda x: jnp.cos(x["a"]) + jnp.cos(x["b"]), "median", noise=0, support=torus)
    method = mk.CAEA(horizon=2 * DT, dt=DT, particles=9, clouds=1, burn_in=0)
    path = mk.simulate(model, method, x0=start, key=KEY, every=2 * DT)
    first, last = np.stack([path["a"][0], path["b"][0]], -1).astype(float)
    assert np.ptp(first) > 5
    exact = svgd(first, 2, lambda x: -np.sin(x), nearest)
    np.testing.assert_allclose(nearest(last - exact), 0, atol=1e-5)


@pytest.mark.long
def test_a_config_sweeps_it_from_one_point_and_refuses_other_words(tmp_path):
    written(tmp_path, "def normal(x):\n    return -x @ x / 2\n", "density.py")
    model = 'name = "stein"\nlog_density = "density.py:normal"\nbandwidth = "median"\n'
    path = written(tmp_path, re.sub('name = "linear".*?\n\n', model, TINY, flags=re.DOTALL))
    assert "'mean'. It may also be 'median'" in refusal(
        "run", path, "--set", "model.bandwidth=mean"
    )
    shorter = "--set", "method.dt=0.05", "--set", "method.clouds=4"
    succeeds(
        "sweep", path, *shorter, "--set", "model.bandwidth=median,2", "--out", tmp_path / "out"
    )
    moments = mk.load(tmp_path / "out").table().query("observable == 'second_moment'")
    assert [*moments["model.bandwidth"]] == ["median", 2]
    np.testing.assert_allclose(moments["value"], 1 / (1 - 0.05 / 2), atol=0.04)


def test_a_whole_number_in_an_array_is_a_real_bandwidth():
    assert as_parameters(Stein(normal, np.int64(2)), np.float32, "model").bandwidth.dtype == "f"


def test_its_gradient_is_finite_from_one_point_and_for_one_particle():
    for count in (1, 4):
        weights = np.full(count, 1 / count, np.float32)
        assert not jax.jit(jax.grad(median))(np.ones((count, 2), np.float32), weights).any()


def test_the_gradient_follows_the_median(x64):
    cloud, direction = RANDOM.normal(size=(2, 6, 2))

    def spread(step):
        moved = last_cloud(Stein(normal, "median", noise=0), cloud + step * direction, 2)
        return jnp.sum(moved**2)

    down, up = (np.sum(svgd(cloud + step * direction, 2) ** 2) for step in (-1e-6, 1e-6))
    np.testing.assert_allclose(jax.jit(jax.grad(spread))(0.0), (up - down) / 2e-6, rtol=1e-7)


def test_the_released_ways_to_call_and_to_extend_it_work():
    class Doubled(Stein):
        def kernel(self, x, y):
            return 2 * super().kernel(x, y)

    x = np.float32([0.5])
    np.testing.assert_allclose(Doubled(normal).kernel(x, x), -2 * x)
    with pytest.raises(TypeError, match=r"kernel\(x, y, law\)"):
        Doubled(normal, "median").kernel(x, x)
    with pytest.raises(ValueError, match="a number or \"median\", got 'mean'"):
        Stein(normal, "mean")
