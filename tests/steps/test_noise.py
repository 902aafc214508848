import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from reference import KEY

import mkvjax as mk
from mkvjax._base.threefry import threefry
from mkvjax._steps.noise import INCREMENTS, Gaussian

WORDS = np.array([[0x9E3779B9], [42]], np.uint32)
words = st.integers(0, 2**32 - 1)
compiled_threefry = jax.jit(threefry)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(key, counter, expected):
    assert compiled_threefry(np.uint32(key), *np.uint32(counter)) == tuple(np.uint32(expected))


@given(st.tuples(words, words), st.tuples(words, words))
def test_threefry_equals_jaxs_own(key, counter):
    key, counter = np.uint32(key), np.uint32(counter)
    np.testing.assert_array_equal(compiled_threefry(key, *counter), threefry_2x32(key, counter))


def draws(name, steps, lanes, dtype=np.float32):
    increments, dtype = INCREMENTS[name], np.dtype(dtype)

    @jax.jit
    def all_steps():
        packed = increments.draw(
            WORDS, jnp.int32(0), steps, jnp.arange(lanes, dtype="uint32"), dtype
        )
        return jax.lax.map(
            lambda k: increments.pick(packed, k, dtype), jnp.arange(steps, dtype="int32")
        )

    return np.asarray(all_steps(), float)


def assert_uncorrelated(z):
    for shape in (z, z**2 - 1, np.sign(z)):
        if shape.std() == 0:
            continue
        shape = shape / shape.std()
        for first, second in [
            (shape[0::2], shape[1::2]),
            (shape[1:-1:2], shape[2::2]),
            (shape[:-32], shape[32:]),
            (shape[:, 1:], shape[:, :-1]),
            (shape[1:, 1:], shape[:-1, :-1]),
        ]:
            assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)


def test_normals_have_the_right_distribution_tails_and_independence(dtype):
    z = draws("gaussian", 64, 2**17, dtype)
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(z**power) - moment) < 4 * np.sqrt(variance / z.size)
    for parity in (0, 1):
        counts, _ = np.histogram(scipy.special.ndtr(z[parity::2]), 1000, (0, 1))
        assert scipy.stats.chisquare(counts).pvalue > 1e-4
    for level in (3, 4, 4.5):
        expected = z.size * scipy.stats.norm.sf(level)
        for side in (z, -z):
            assert abs(np.sum(side > level) - expected) < 4 * np.sqrt(expected)
    assert_uncorrelated(z[:, : 2**15])


def test_two_point_increments_are_fair_and_independent():
    z = draws("two-point", 128, 2**14)
    assert set(np.unique(z)) == {-1, 1}
    assert np.abs(z.mean(1)).max() < 4.5 / 2**7
    assert_uncorrelated(z)


def test_extreme_bits_give_finite_normals(dtype):
    extreme = np.uint32([0, 1, 2, 2**31 - 1, 2**31, 2**32 - 129, 2**32 - 2, 2**32 - 1])
    first, second = np.meshgrid(extreme, extreme)
    packed = jax.jit(lambda a, b: Gaussian().pack(a, b, dtype))(first, second)
    radius = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31))
    np.testing.assert_allclose(np.abs(packed), radius, rtol=1e-5, atol=1e-3)


class Brownian(mk.AbstractModel):
    def drift(self, x, law):
        return jnp.zeros_like(x)

    def diffusion(self, x, law):
        return jnp.ones_like(x)


def test_starts_coordinates_particles_and_clouds_are_uncorrelated_when_n_equals_d():
    method = mk.AEA(horizon=1, dt=1, particles=3, clouds=20_000)
    with jax.debug_key_reuse(True):
        path = mk.simulate(
            Brownian(),
            method,
            x0=lambda k: jax.random.normal(k, (3,)),
            key=jax.random.key(1),
            every=1,
        )
    start_and_step = np.stack([path[:, 0], path[:, 1] - path[:, 0]], 1).reshape(10_000, 36)
    assert np.abs(np.cov(start_and_step.T) - np.eye(36)).max() < 4.5 * np.sqrt(2 / 10_000)


def test_a_path_depends_on_neither_the_number_of_clouds_nor_the_blocks():
    def path(clouds, horizon):
        method = mk.CAEA(horizon=horizon, dt=0.01, particles=8, clouds=clouds)
        return mk.simulate(Brownian(), method, x0=[0.0], key=KEY, every=0.1)

    np.testing.assert_allclose(path(3, 0.5), path(200, 30)[:3, :6], atol=1e-6)


def test_a_tpu_draws_the_same_doubles_without_complex_numbers(x64):
    def draws(platform):
        counters = np.ones((2, 8), np.uint32), np.int32(0), 2, np.arange(8, dtype=np.uint32)
        packed = Gaussian().draw(*counters, np.float64, platform)
        return [Gaussian().pick(packed, jnp.int32(step), np.float64) for step in (0, 1)]

    on_a_tpu = jax.jit(draws, static_argnums=0).lower("tpu")
    assert "complex" not in on_a_tpu.as_text()
    np.testing.assert_allclose(on_a_tpu.compile()(), draws("cpu"), rtol=1e-13)
