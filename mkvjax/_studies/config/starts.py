"""The starts that a config can give: a point, particles, a distribution, or a user's function."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._base.errors import one_of, spelling
from mkvjax._problem.start import Start

from .fields import checked, constructed, resolved
from .particles import SUFFIXES, ParticleFile
from .user_code import UserCode, is_reference

Resolved = list[float] | list[list[float]] | dict[str, Any] | str


class Normal(eqx.Module):
    mean: Float[np.ndarray, " d"]
    std: Float[np.ndarray, " d"]

    def __check_init__(self) -> None:
        if (self.std < 0).any():
            raise ValueError(f"x0.std must not be negative, got {self.std}.")

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return jax.random.normal(key, self.mean.shape, self.mean.dtype) * self.std + self.mean


class Uniform(eqx.Module):
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]

    def __check_init__(self) -> None:
        if (self.low > self.high).any():
            raise ValueError(f"x0.low = {self.low} must not be above x0.high = {self.high}.")

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return jax.random.uniform(key, self.low.shape, self.low.dtype, self.low, self.high)


DISTRIBUTIONS: dict[str, type] = {"normal": Normal, "uniform": Uniform}


def resolved_start(value: Any) -> Resolved:
    if is_reference(value):
        return value.strip()
    if isinstance(value, str) and value.strip().lower().endswith(SUFFIXES):
        value = {"file": value}
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        return checked(value, Float[np.ndarray, "n d"], "x0")
    if not isinstance(value, dict):
        return _point(value, "x0")
    if "file" in map(spelling, value):
        return resolved(ParticleFile, value, "x0")
    names = [key for key in value if spelling(key) == "distribution"]
    if len(names) != 1:
        raise ValueError(
            f"A random x0 needs one distribution, {' or '.join(DISTRIBUTIONS)}, or a file."
        )
    name = one_of("x0.distribution", value[names[0]], DISTRIBUTIONS)
    given = resolved(DISTRIBUTIONS[name], {k: v for k, v in value.items() if k not in names}, "x0")
    points = {key: _point(each, f"x0.{key}") for key, each in given.items()}
    if len(set(map(len, points.values())) - {1}) > 1:
        raise ValueError(f"x0.{' and x0.'.join(points)} differ in length.")
    return {"distribution": name, **points}


def start_of(value: Resolved, precision: str, code: UserCode) -> Start:
    if isinstance(value, str):
        start: Start = code.find(value)
        return start if callable(start) else np.asarray(start, precision)
    if isinstance(value, list):
        return np.asarray(value, precision)
    if "file" in value:
        return code.particles(constructed(ParticleFile, value, code)).astype(precision)
    points = {key: np.asarray(v, precision) for key, v in value.items() if key != "distribution"}
    full = (point.copy() for point in np.broadcast_arrays(*points.values()))
    return DISTRIBUTIONS[value["distribution"]](**dict(zip(points, full, strict=True)))


def _point(value: Any, name: str) -> list[float]:
    point = checked(value, list[float], name)
    if not isinstance(point, list) or not point or any(isinstance(each, str) for each in point):
        raise ValueError(f"{name} must be a number or a list of numbers, got {value!r:.80}.")
    return point
