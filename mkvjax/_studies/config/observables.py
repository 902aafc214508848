"""The observables that a config can name."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.errors import one_of
from mkvjax._base.numerics import weighted_sum
from mkvjax._problem.geometry import space_of
from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.start import Start, checked_start

from .user_code import UserCode, is_reference

MOST_BINS = 10_000


def mean(x: Float[Array, " d"]) -> Float[Array, " d"]:
    """Each coordinate."""
    return x


def second_moment(x: Float[Array, " d"]) -> Float[Array, " d"]:
    """Each coordinate's square."""
    return x**2


def fourth_moment(x: Float[Array, " d"]) -> Float[Array, " d"]:
    """Each coordinate's fourth power."""
    return x**4


def abs_mean(x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
    """The size of the law's mean, which does not cancel between clouds in opposite phases."""
    return jnp.abs(weighted_sum(law.weights, law.particles))


def variance(x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
    """Each coordinate's squared distance from the mean of the particle's own law."""
    return (x - weighted_sum(law.weights, law.particles)) ** 2


def covariance(x: Float[Array, " d"], law: Law) -> Float[Array, "d d"]:
    """`(x - m)(x - m)^T`, where m is the mean of the particle's own law."""
    centred = x - weighted_sum(law.weights, law.particles)
    return centred[:, None] * centred[None, :]


def order_parameter(x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
    """Kuramoto's `|E exp(iY)|`, for each coordinate."""
    parts = (weighted_sum(law.weights, part(law.particles)) for part in (jnp.cos, jnp.sin))
    return jnp.hypot(*parts)


class Density(eqx.Module):
    """A histogram of one coordinate, scaled as a density. If `periodic`, the range wraps."""

    low: float = -4.0
    high: float = 4.0
    bins: int = eqx.field(static=True, default=64)
    coordinate: int = eqx.field(static=True, default=0)
    periodic: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"density.low = {self.low} must be below density.high = {self.high}.")
        if not 2 <= self.bins <= MOST_BINS:
            raise ValueError(f"density.bins must be from 2 to {MOST_BINS:,}, got {self.bins}.")

    @classmethod
    def on(cls, model: AbstractModel, x0: Start, given: dict[str, Any]) -> "Density":
        """Where no range is given, it spans the model's domain, or starts from its wall."""
        if not given or {"low", "high", "periodic"} <= given.keys():
            return cls(**given)
        _, dtype, layout = checked_start(x0)
        dim = layout.size
        if not layout.is_plain:
            return cls(**given)
        space, place = (
            space_of(model, dim + model._hidden_coordinates(dim), dtype),
            given["coordinate"],
        )
        if space is None or not 0 <= place < dim:
            return cls(**given)
        low, high = space.bounds_of(place)
        usual = cls()
        span = usual.high - usual.low
        low = low if np.isfinite(low) else min(usual.low, given.get("high", high) - span)
        high = high if np.isfinite(high) else max(usual.high, given.get("low", low) + span)
        wraps = bool(space.periodic[place]) and not {"low", "high"} & given.keys()
        return cls(**{"low": low, "high": high, "periodic": wraps} | given)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " bins"]:
        if not 0 <= self.coordinate < len(x):
            raise ValueError(
                f"density.coordinate must be from 0 to {len(x) - 1}, got {self.coordinate}."
            )
        width = (self.high - self.low) / self.bins
        place = jnp.floor((x[self.coordinate] - self.low) / width)
        place = place % self.bins if self.periodic else place
        return jnp.where(place == jnp.arange(self.bins, dtype=x.dtype), 1 / width, 0)

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        return np.linspace(self.low, self.high, 2 * self.bins + 1)[1::2].round(12)


_FUNCTIONS = (mean, second_moment, fourth_moment, abs_mean, variance, covariance, order_parameter)
BUILT_IN: dict[str, Callable[..., Any]] = {f.__name__: f for f in _FUNCTIONS}


def proper_names(names: Any, model: type) -> list[str]:
    names = names.split(",") if isinstance(names, str) else names
    if not isinstance(names, list) or not names:
        raise TypeError(f'observables must be a list of names, as ["mean"], got {names!r:.80}.')
    known = list(dict.fromkeys([*BUILT_IN, "density", *offered_by(model)]))
    found = [n.strip() if is_reference(n) else one_of("observable", n, known) for n in names]
    labels = list(map(_label, found))
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"observables has {repeated[0]!r} twice.")
    return found


def observables_of(
    names: list[str], model: type, density: Density | None, code: UserCode
) -> dict[str, Any]:
    known = BUILT_IN | {"density": density} | offered_by(model)
    return {_label(n): code.find(n) if is_reference(n) else known[n] for n in names}


def _label(name: str) -> str:
    return name.rpartition(":")[2].strip()


@functools.cache
def offered_by(model: type) -> dict[str, Callable[..., Any]]:
    """A model's static methods of `x`, such as Kuramoto's `order_parameter`."""
    return {
        name: member.__func__
        for name, member in inspect.getmembers_static(model)
        if isinstance(member, staticmethod)
        and not name.startswith("_")
        and list(inspect.signature(member.__func__).parameters)[:1] == ["x"]
    }
