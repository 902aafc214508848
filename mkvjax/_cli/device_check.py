"""Checks the device that JAX finds, against values that are known exactly."""

from typing import NamedTuple

import jax
import numpy as np

from mkvjax._api.estimate import estimate
from mkvjax._averages.result import Result
from mkvjax._base.threefry import threefry
from mkvjax._estimators import CAEA
from mkvjax._laws.pairs import pair_mean
from mkvjax._loop.devices import Placement
from mkvjax._studies.sweep.study import versions
from mkvjax.models import GaussianAggregation, Linear

# From the test vectors of Random123: a key, a counter and their result.
_THREEFRY_VECTOR = ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0))


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


def check_device() -> list[Check]:
    device = jax.local_devices()[0]
    found = f"{jax.device_count()} x {device.device_kind} ({device.platform})"
    used = ", ".join(f"{name} {version}" for name, version in versions().items())
    return [
        Check("device", True, found),
        Check("versions", True, used),
        _random_bits(),
        _pair_sum(),
        *_linear_example(),
    ]


def _run(model: Linear, method: CAEA, dim: int, seed: int) -> Result:
    start = np.ones(dim, np.float32)
    return estimate(model, lambda x: x[0] ** 2, method, x0=start, key=jax.random.key(seed))


def _random_bits() -> Check:
    key, counter, expected = np.array(_THREEFRY_VECTOR, np.uint32)
    right = np.array_equal(jax.jit(threefry)(key, *counter), expected)
    return Check("random bits", right, "against Threefry's published answer")


def _pair_sum() -> Check:
    points = np.random.default_rng(0).normal(size=(203, 3)).astype(np.float32)
    gaps = (points[:, None] - points[None]).astype(np.float64)
    expected = (gaps * np.exp(-(gaps**2).sum(-1, keepdims=True) / 2)).mean(1)
    kernel, setting = GaussianAggregation().kernel, Placement().setting(1)
    found = jax.jit(lambda x: pair_mean(kernel, x, x, setting=setting))(points)
    error = float(np.abs(found - expected).max())
    return Check("pair sum", error < 1e-5, f"largest error {error:.1e} against NumPy in float64")


def _linear_example() -> list[Check]:
    dt, particles = 0.05, 64
    method = CAEA(horizon=120, dt=dt, particles=particles, clouds=64, burn_in=20)
    exact = (1 - 1 / particles) / (2 - dt) + 1 / particles / (0.5 * (2 - 0.5 * dt))

    def second_moment(sigma: float) -> tuple[jax.Array, jax.Array]:
        result = _run(Linear(alpha=1.0, beta=0.5, sigma=sigma), method, 1, 0)
        return result.value, result.stderr

    value, stderr = second_moment(1.0)
    slope, _ = jax.grad(second_moment, has_aux=True)(1.0)
    return [
        Check(
            name,
            bool(abs(found - power * exact) < 4 * power * stderr),
            f"{found:.4f}, exactly {power * exact:.4f}",
        )
        for name, found, power in (("average", value, 1), ("gradient", slope, 2))
    ]
