"""Plain NumPy versions of the noise and of the dynamics, written from their definitions."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import mkvjax as mk

KEY = jax.random.key(7)


def threefry(key, first, second):
    mask = 2**32 - 1
    keys = [int(key[0]), int(key[1]), int(key[0]) ^ int(key[1]) ^ 0x1BD11BDA]
    first, second = np.broadcast_arrays(np.int64(first), np.int64(second))
    a, b = (first + keys[0]) & mask, (second + keys[1]) & mask
    for index, turn in enumerate([13, 15, 26, 6, 17, 29, 16, 24] * 2 + [13, 15, 26, 6], 1):
        a = (a + b) & mask
        b = (((b << turn) | (b >> (32 - turn))) & mask) ^ a
        if index % 4 == 0:
            group = index // 4
            a, b = (a + keys[group % 3]) & mask, (b + keys[(group + 1) % 3] + group) & mask
    return a, b


def cloud_key(cloud, stream=0):
    return threefry(np.asarray(jax.random.key_data(KEY)), 0x6D6B7600 + stream, cloud)


def normals(key, steps, *shape):
    lanes = np.arange(math.prod(shape))
    first, second = threefry(key, np.arange(steps)[:, None] // 2, lanes[None])
    radius = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31))
    angle = (second.astype(np.uint32).view(np.int32) + 0.5) * np.pi / 2**32
    even = np.where(first & 1, 1, -1) * radius * np.cos(angle)
    odd = radius * np.sin(angle)
    return np.where(np.arange(steps)[:, None] % 2, odd, even).reshape(steps, *shape)


class Mixed(mk.AbstractModel):
    """All three views, in a nonlinear drift and in a (2, 3) diffusion."""

    strength: float = 0.7

    def features(self, y):
        return {"wave": jnp.sin(y), "positive": y[0] > 0.3}

    def kernel(self, x, y):
        gaussian = jnp.exp(-jnp.sum((x - y) ** 2))
        return (x - y) * gaussian, gaussian

    def drift(self, x, law):
        cubes = jnp.sum(law.weights[:, None] * law.particles**3, axis=0)
        return (
            -x - self.strength * law.kernel[0] + law.features["wave"] ** 2 + 0.1 * jnp.tanh(cubes)
        )

    def diffusion(self, x, law):
        matrix = jnp.array([[1.0, 0.5, 0.0], [0.2, 0.0, -0.7]], x.dtype)
        return matrix * (0.3 + 0.4 * law.kernel[1] + 0.1 * jnp.cos(x[0]))


def mixed_step(x, atoms, weights, noise, dt):
    gaps = x[:, None] - atoms[None]
    gaussian = np.exp(-(gaps**2).sum(-1)) * weights
    drift = -x - 0.7 * (gaps * gaussian[..., None]).sum(1)
    drift += (weights @ np.sin(atoms)) ** 2 + 0.1 * np.tanh(weights @ atoms**3)
    scale = 0.3 + 0.4 * gaussian.sum(1) + 0.1 * np.cos(x[:, 0])
    kick = noise @ np.array([[1.0, 0.5, 0.0], [0.2, 0.0, -0.7]]).T
    return x + drift * dt + scale[:, None] * kick * math.sqrt(dt)


def mixed_path(x0, noise, dt, weight=lambda age: age == 0, alive=None):
    """The living particles at steps 0 to K, with a past step weighed by `weight(age)`."""
    path = [np.tile(x0, (noise.shape[1], 1))]
    for k, increment in enumerate(noise):
        count = alive(k + 1) if alive else noise.shape[1]
        path[-1] = path[-1][:count]
        atoms = np.concatenate([past[:count] for past in path])
        weights = np.repeat(weight(k - np.arange(k + 1)), count).astype(float)
        path.append(mixed_step(path[-1], atoms, weights / weights.sum(), increment[:count], dt))
    return path


def assert_within(result, exact, errors=4.0, bias=0.0):
    gap = np.abs(np.asarray(result.value) - exact)
    assert np.all(gap <= errors * np.asarray(result.stderr) + bias), (result, exact)


def model_of(drift=lambda x, law: -x, diffusion=lambda x, law: 1.0, **views):
    """A model without parameters, from plain functions."""
    methods = {"drift": drift, "diffusion": diffusion, **views}
    members = {name: staticmethod(function) for name, function in methods.items()}
    return type("Written", (mk.AbstractModel,), members)()
