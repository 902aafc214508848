"""The same runs through mkvjax and in plain JAX, to compare their programs and their times."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from mkvjax._api.estimate import estimate
from mkvjax._base.exhaustion import is_exhaustion
from mkvjax._estimators import CAEA
from mkvjax._loop.capacity import bytes_available
from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.models import Dawson

from .launches import report

_DT = 0.01
Value = Callable[[Any], Float[Array, ""]]


class Rational(AbstractModel):
    sigma: float

    def kernel(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, " d"]:
        return (x - y) / (1 + jnp.sum((x - y) ** 2))

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return -x - law.kernel

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma


class Workload(NamedTuple):
    """Dawson's model on a line, or a rational kernel in three dimensions, or its gradient."""

    work: str
    clouds: int
    particles: int
    steps: int = 1024

    @property
    def dim(self) -> int:
        return 1 if self.work == "features" else 3

    @property
    def method(self) -> CAEA:
        return CAEA(horizon=self.steps * _DT, dt=_DT, particles=self.particles, clouds=self.clouds)

    def model(self, sigma: Any) -> AbstractModel:
        return Dawson(sigma=sigma) if self.work == "features" else Rational(sigma)

    def ours(self, device: Any) -> jax.stages.Compiled:
        def value(sigma: Any) -> Float[Array, ""]:
            run = {
                "x0": np.ones(self.dim, np.float32),
                "key": jax.random.key(0),
                "devices": [device],
            }
            return estimate(self.model(sigma), lambda x: x[0] ** 2, self.method, **run).value

        return self._compiled(value, device)

    def plain(self, device: Any) -> jax.stages.Compiled:
        """A `vmap` of a `scan`, which for a gradient computes each step again."""
        pairs = jax.vmap(jax.vmap(Rational(1.0).kernel, (None, 0)), (0, None))

        def cloud(sigma: Any, key: Array) -> Float[Array, ""]:
            def step(x: Float[Array, "n d"], key: Array) -> tuple[Array, Array]:
                if self.work == "features":
                    drift = x.mean(0, keepdims=True) - x**3
                else:
                    drift = -x - pairs(x, x).mean(1)
                noise = jax.random.normal(key, x.shape, x.dtype)
                return x + _DT * drift + sigma * _DT**0.5 * noise, jnp.mean(x[:, 0] ** 2)

            start = jnp.ones((self.particles, self.dim), np.float32)
            keys = jax.random.split(key, self.steps)
            return jax.lax.scan(jax.checkpoint(step), start, keys)[1].mean()

        def value(sigma: Any) -> Float[Array, ""]:
            keys = jax.random.split(jax.random.key(0), self.clouds)
            return jax.vmap(cloud, (None, 0))(sigma, keys).mean()

        return self._compiled(value, device)

    def _compiled(self, value: Value, device: Any) -> jax.stages.Compiled:
        function = jax.grad(value) if self.work == "gradient" else value
        there = NamedSharding(Mesh([device], "one"), PartitionSpec())
        jitted = jax.jit(function, out_shardings=there)
        return jitted.lower(np.float32(1)).compile()


FULL = [
    Workload("features", 1024, 256),
    Workload("kernel", 256, 128),
    Workload("kernel", 16, 4096),
    Workload("kernel", 1024, 4096),
    Workload("kernel", 1, 100_000),
    Workload("gradient", 16, 4096),
]
_FOR_A_CPU = [
    Workload("features", 64, 256),
    Workload("kernel", 16, 128, 64),
    Workload("gradient", 1, 512, 64),
]
_MOST_TIMED_PAIRS = 2**37


def timed_on(device: Any) -> Iterator[list[str]]:
    """Rows of the work, its size, and then ours and plain JAX's time, launches and memory."""
    for workload in _FOR_A_CPU if device.platform == "cpu" else FULL:
        if workload.work != "features":
            most = _MOST_TIMED_PAIRS // (workload.clouds * workload.particles**2)
            workload = workload._replace(steps=min(workload.steps, most))
        cells = [_cells(make, device, workload.steps) for make in (workload.ours, workload.plain)]
        size = f"{workload.clouds:,} x {workload.particles:,} x {workload.steps:,}"
        yield [workload.work, size, *(" / ".join(pair) for pair in zip(*cells, strict=True))]


def _cells(make: Callable[[Any], jax.stages.Compiled], device: Any, steps: int) -> list[str]:
    try:
        found, seconds = report(program := make(device), steps), []
        if found.mebibytes * 2**20 > bytes_available(device):
            return ["too large", f"{found.launches:.1f}", f"{found.mebibytes:,.1f}"]
        for _ in range(3):
            began = time.perf_counter()
            program(np.float32(1)).block_until_ready()
            seconds.append(time.perf_counter() - began)
    except (MemoryError, ValueError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and not is_exhaustion(error):
            raise
        return ["too large", "-", "-"]
    return [
        f"{1e6 * min(seconds) / steps:,.1f}",
        f"{found.launches:.1f}",
        f"{found.mebibytes:,.1f}",
    ]
