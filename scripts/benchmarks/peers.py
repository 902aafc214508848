"""Other ways to run the benchmark workloads, each written as well as we know how.

Every function returns something to call with no arguments, which waits for its own result.
"""

import ctypes
import os
import pathlib
import subprocess
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

THETA, SIGMA, DT = 1.0, 0.8, 0.01
NO_YNN = {"xla_cpu_experimental_ynn_fusion_type": ""}


def waiting(function, *args):
    return lambda: jax.block_until_ready(function(*args))


def dawson_drift(x, mean):
    return x - x**3 - THETA * (x - mean)


def cloud_keys(clouds):
    return jax.random.split(jax.random.key(0), clouds)


def plain_dawson(clouds, particles, steps, dim=1, dtype=np.float32, matrix=None):
    def cloud(key):
        def step(carry, key):
            x, total = carry
            noise = jax.random.normal(key, x.shape, dtype)
            kick = SIGMA * noise if matrix is None else noise @ matrix.T
            moved = x + DT * dawson_drift(x, x.mean(0)) + DT**0.5 * kick
            return (moved, total + jnp.mean(x[:, 0] ** 2)), None

        start = jnp.ones((particles, dim), dtype), jnp.zeros((), dtype)
        return jax.lax.scan(step, start, jax.random.split(key, steps))[0][1] / steps

    return waiting(jax.jit(lambda keys: jax.vmap(cloud)(keys).mean()), cloud_keys(clouds))


def predrawn_dawson(size, steps, unroll, block, self_interacting=False):
    """One array of `size` particles, with its noise drawn `block` steps ahead."""

    def step(carry, noise):
        x, past, count, total = carry
        past, count = past + x, count + 1
        mean = past / count if self_interacting else x.mean()
        moved = x + DT * dawson_drift(x, mean) + SIGMA * DT**0.5 * noise
        return (moved, past, count, total + x**2), None

    def stretch(carry, key):
        return jax.lax.scan(step, carry, jax.random.normal(key, (block, size)), unroll=unroll)

    def run(key):
        start = jnp.ones(size), jnp.zeros(size), 0.0, jnp.zeros(size)
        return (
            jax.lax.scan(stretch, start, jax.random.split(key, steps // block))[0][3].mean() / steps
        )

    return waiting(jax.jit(run), jax.random.key(0))


def diffrax_dawson(clouds, particles, steps):
    import diffrax
    import lineax

    def cloud(key):
        noise = diffrax.UnsafeBrownianPath((particles,), key)
        scale = lineax.DiagonalLinearOperator(jnp.full(particles, SIGMA))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: dawson_drift(x, x.mean())),
            diffrax.ControlTerm(lambda t, x, args: scale, noise),
        )
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            0,
            steps * DT,
            DT,
            jnp.ones(particles),
            max_steps=steps + 1,
            adjoint=diffrax.ForwardMode(),
        )
        return jnp.mean(solution.ys**2)

    return waiting(jax.jit(lambda keys: jax.vmap(cloud)(keys).mean()), cloud_keys(clouds))


def native_dawson(clouds, particles, steps):
    with tempfile.TemporaryDirectory() as folder:
        source, library = pathlib.Path(__file__).with_name("dawson.c"), f"{folder}/dawson.so"
        flags = [
            "-O3",
            "-march=native",
            "-mprefer-vector-width=512",
            "-ffast-math",
            "-fopenmp",
            "-fPIC",
        ]
        # Linked without -ffast-math, which would flush denormals in the whole process.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{library}.o"], check=True)
        subprocess.run(
            ["cc", "-shared", "-fopenmp", f"{library}.o", "-o", library, "-lm"], check=True
        )
        run = ctypes.CDLL(library).dawson
    run.restype = ctypes.c_double
    return lambda: run(clouds, particles, steps, *map(ctypes.c_float, (THETA, SIGMA, DT)))


PROFILES = {"rational": lambda r: 1 / (1 + r), "gaussian": lambda r: jnp.exp(-r)}


def points(clouds, particles, dim=3, dtype=np.float32):
    return np.random.default_rng(0).normal(size=(clouds, particles, dim)).astype(dtype)


def plain_force(profile, x, options=None):
    def kernel(x, y):
        return (x - y) * PROFILES[profile](jnp.sum((x - y) ** 2))

    def force(x):
        return jax.vmap(lambda target: jax.vmap(lambda y: kernel(target, y))(x).mean(0))(x)

    return waiting(jax.jit(jax.vmap(force), compiler_options=options), jnp.asarray(x))


def keops_force(profile, x):
    os.environ.setdefault("CXXFLAGS", "-march=native -fno-math-errno")
    from pykeops.numpy import LazyTensor

    x = x[0] if len(x) == 1 else x

    def force():
        gap = LazyTensor(x[..., :, None, :]) - LazyTensor(x[..., None, :, :])
        square = (gap**2).sum(-1)
        pairs = gap / (1 + square) if profile == "rational" else gap * (-square).exp()
        return pairs.sum(x.ndim - 1, backend="CPU") / x.shape[-2]

    return force


def numba_force(profile, x):
    import numba

    rational, one = profile == "rational", np.float32(1)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def force(a, b, c):
        clouds, size = a.shape
        result = np.empty((clouds, size, 3), np.float32)
        for row in numba.prange(clouds * size):
            m, i = np.int64(row) // size, np.int64(row) % size
            xs, ys, zs = a[m], b[m], c[m]
            x, y, z = xs[i], ys[i], zs[i]
            u = v = w = np.float32(0)
            for j in range(size):
                p, q, r = x - xs[j], y - ys[j], z - zs[j]
                square = p * p + q * q + r * r
                g = one / (one + square) if rational else np.exp(-square)
                u, v, w = u + p * g, v + q * g, w + r * g
            result[m, i, 0], result[m, i, 1], result[m, i, 2] = u / size, v / size, w / size
        return result

    columns = [np.ascontiguousarray(x[..., axis]) for axis in range(3)]
    return lambda: force(*columns)
