"""What depends on neither particle of a pair is computed once, outside the pair sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mkvjax._laws.pairs import pair_mean, split
from mkvjax._laws.pairs.batches import batch_mean
from mkvjax._laws.tick import Setting
from mkvjax._trace.kernel import Kernel

CLOUD = np.random.default_rng(0).normal(size=(12, 2))


def pull(xp, cloud, x, y):
    """Its range is the mean distance in the cloud, whose diagonal is the root of zero."""
    reach = xp.sqrt(((cloud[:, None] - cloud[None]) ** 2).sum(-1)).mean()
    return xp.cov(cloud.T) @ (y - x) * xp.exp(-xp.sum((x - y) ** 2) / reach)


def kernel_of(cloud):
    return lambda x, y: jax.jit(pull, static_argnums=0)(jnp, cloud, x, y)


def by_loops(cloud):
    return np.array([np.mean([pull(np, cloud, x, y) for y in cloud], 0) for x in cloud])


MEANS = {
    "cpu": lambda cloud: pair_mean(kernel_of(cloud), cloud, cloud),
    "gpu": lambda cloud: pair_mean(kernel_of(cloud), cloud, cloud, setting=Setting("gpu", 1)),
    "batch": lambda cloud: batch_mean(kernel_of(cloud), cloud, jnp.int32(3), len(cloud)),
}


def test_a_kernel_that_reads_the_cloud_within_a_jit_is_left_small(x64):
    kernel, constants = Kernel.trace(kernel_of(CLOUD), CLOUD)
    assert sorted(each.shape for each in constants) == [(), (2, 2)]
    assert split.CPU.suits(kernel, 12) and split.GPU.suits(kernel, 12)


@pytest.mark.parametrize("name", MEANS)
def test_both_derivatives_pass_through_the_hoisted_part(x64, name):
    direction, cotangent = np.cos(CLOUD), np.sin(CLOUD)

    @jax.jit
    def all_three(cloud):
        mean = MEANS[name]
        return *jax.jvp(mean, (cloud,), (direction,)), jax.vjp(mean, cloud)[1](cotangent)[0]

    value, slope, pulled = all_three(CLOUD)
    exact = (by_loops(CLOUD + 1e-6 * direction) - by_loops(CLOUD - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(value, by_loops(CLOUD), atol=1e-13)
    np.testing.assert_allclose(slope, exact, atol=1e-8)
    np.testing.assert_allclose(np.vdot(pulled, direction), np.vdot(cotangent, exact), atol=1e-7)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_constants_of_any_type_and_constant_results_are_served(x64, platform):
    def total(a):
        def kernel(x, y):
            wave = jnp.exp(1j * a * (x - y)[0]).imag
            return jnp.where(a > 0, wave, 0) * jnp.floor(a).astype(int), a**2, 1.0

        means = pair_mean(kernel, CLOUD + 1, CLOUD, setting=Setting(platform, 1))
        return sum(mean.mean() for mean in means)

    gaps = CLOUD[:, None, 0] + 1 - CLOUD[None, :, 0]
    exact = 2 * np.sin(2.5 * gaps).mean() + 7.25, 2 * (gaps * np.cos(2.5 * gaps)).mean() + 5
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(2.5), exact)
