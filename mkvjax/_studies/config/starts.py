"""The starts that a config can give: a point, a distribution, or a user's function."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._base.errors import one_of, spelling
from mkvjax._problem.start import Start

from .fields import checked, resolved
from .user_code import UserCode, is_reference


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


def resolved_start(value: Any) -> list[float] | dict[str, Any] | str:
    if is_reference(value):
        return value.strip()
    if not isinstance(value, dict):
        return _point(value, "x0")
    names = [key for key in value if spelling(key) == "distribution"]
    if len(names) != 1:
        raise ValueError(f"A random x0 needs one distribution: {' or '.join(DISTRIBUTIONS)}.")
    name = one_of("x0.distribution", value[names[0]], DISTRIBUTIONS)
    given = resolved(DISTRIBUTIONS[name], {k: v for k, v in value.items() if k not in names}, "x0")
    points = {key: _point(each, f"x0.{key}") for key, each in given.items()}
    if len(set(map(len, points.values())) - {1}) > 1:
        raise ValueError(f"x0.{' and x0.'.join(points)} differ in length.")
    return {"distribution": name, **points}


def start_of(value: list[float] | dict[str, Any] | str, precision: str, code: UserCode) -> Start:
    if isinstance(value, str):
        start: Start = code.find(value)
        return start if callable(start) else np.asarray(start, precision)
    if isinstance(value, list):
        return np.asarray(value, precision)
    points = {key: np.asarray(v, precision) for key, v in value.items() if key != "distribution"}
    full = (point.copy() for point in np.broadcast_arrays(*points.values()))
    return DISTRIBUTIONS[value["distribution"]](**dict(zip(points, full, strict=True)))


def _point(value: Any, name: str) -> list[float]:
    point = checked(value, list[float], name)
    if not isinstance(point, list) or not point or any(isinstance(each, str) for each in point):
        raise ValueError(f"{name} must be a number or a list of numbers, got {value!r:.80}.")
    return point
