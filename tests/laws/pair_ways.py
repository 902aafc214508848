"""Models for the ways of summing pairs, and their kernels' means by a way and by NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import mkvjax as mk
from mkvjax._laws.tick import Setting, Tick
from mkvjax._problem.problem import Problem, nothing
from mkvjax._problem.start import checked_start
from mkvjax.domains import Free, Periodic


class Box(mk.AbstractModel):
    """Its first coordinates wrap around, as many as `wraps`."""

    width: float
    side: float = 1.0
    wraps: int = eqx.field(static=True, default=2)
    dim: int = eqx.field(static=True, default=2)

    def domain(self):
        return [Periodic(0.0, self.side)] * self.wraps + [Free()] * (self.dim - self.wraps)

    def drift(self, x, law):
        return law.kernel["push"] / self.width

    def diffusion(self, x, law):
        return 0.1 * self.width

    def gaps(self, x):
        gaps = np.float64(x)[:, None] - np.float64(x)[None]
        gaps[..., : self.wraps] -= self.side * np.round(gaps[..., : self.wraps] / self.side)
        return gaps


class Near(Box):
    """Neither result is zero beyond the radius, and one is NaN there."""

    def kernel_radius(self):
        return self.width

    def kernel(self, x, y):
        left = 1 - jnp.sum((x - y) ** 2) / self.width**2
        return {"push": (x - y) * jnp.abs(left) * jnp.sqrt(left + 1e-3), "count": 1.0}

    def exact(self, x):
        gaps = self.gaps(x)
        left = 1 - np.sum(gaps**2, -1) / self.width**2
        push = gaps * (left.clip(0) * np.sqrt(left.clip(0) + 1e-3))[..., None]
        return {"push": push.mean(1), "count": np.mean(left >= 0, 1)}


class Bell(Box):
    def kernel(self, x, y):
        bell = jnp.exp(-jnp.sum((x - y) ** 2) / (2 * self.width**2))
        return {"push": (x - y) * bell, "count": bell}

    def exact(self, x):
        gaps = self.gaps(x)
        bell = np.exp(-np.sum(gaps**2, -1) / (2 * self.width**2))
        return {"push": np.mean(gaps * bell[..., None], 1), "count": bell.mean(1)}


def method_for(particles, pairs, **options):
    given = {"horizon": 0.4, "dt": 0.1, "clouds": 2} | options
    return given.pop("kind", mk.CAEA)(particles=particles, pairs=pairs, **given)


def kernel_means(model, x, pairs, platform="cpu", **options):
    """With the account that the way keeps. It may be traced."""
    problem = Problem.of(model, nothing, checked_start(np.zeros(x.shape[1], x.dtype), lambda _: 0))
    (term,) = method_for(len(x), pairs, **options)._terms(problem, 1)
    cloud, zero = term.stages[0].cloud, jnp.int32(0)
    tick = Tick(zero, zero, jnp.ones((), x.dtype), True, True, None, Setting(platform, 1))
    account, views = cloud.source.update(cloud.equation, cloud.at(x.T).law, x, tick, {})
    return views["kernel"], account


def as_arrays(model, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), model)


_jitted = eqx.filter_jit(kernel_means)


def means_by(model, x, pairs, platform="cpu", **options):
    return jax.device_get(_jitted(as_arrays(model, x.dtype), x, pairs, platform, **options))


def assert_close(found, exact, tol):
    """Relative to the largest sum."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * np.abs(theirs).max() + 1e-12)


def slopes_by(model, x, pairs, platform="cpu", **options):
    """Of a weighted sum of the pushes, in the model and in the particles."""
    weights = np.random.default_rng(1).normal(size=x.shape).astype(x.dtype)

    def total(model, x):
        return jnp.sum(weights * kernel_means(model, x, pairs, platform, **options)[0]["push"])

    return jax.jit(jax.grad(total, (0, 1)))(as_arrays(model, x.dtype), x)


def uniform(key):
    return jax.random.uniform(key, (2,))


def pushed(x, law):
    return jnp.sum(law.kernel["push"] ** 2)
