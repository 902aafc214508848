from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mkvjax._base.leaves import is_traced
from mkvjax._trace.sines import of_any_angle

from ._base import AbstractBox, Point, as_bound


class Periodic(AbstractBox):
    """A circle or a torus: positions stay in `[low, high)`, and a start is wrapped into it.

    `kernel(x, y)` is given the image of y that is nearest to x, which may lie outside the box.
    """

    low: Float[ArrayLike, "*size"] = eqx.field(converter=as_bound)
    high: Float[ArrayLike, "*size"] = eqx.field(converter=as_bound)
    _wraps: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if any(not is_traced(bound) and np.isinf(bound).any() for bound in (self.low, self.high)):
            raise ValueError(f"Periodic needs finite bounds, got {self.low} and {self.high}.")

    def _fold(self, x: Point) -> Point:
        low, high = self._extent(x)
        x = x - (high - low) * jnp.floor((x - low) / (high - low))
        # Rounding can leave it just outside.
        return jnp.maximum(jnp.where(x >= high, x - (high - low), x), low)

    def _nearest(self, x: Point, y: Point) -> Point:
        low, high = self._extent(x)
        return y - (high - low) * jnp.floor((y - x) * (1 / (high - low)) + 0.5)

    def _images(self, y: Point) -> tuple[Point, Point]:
        low, high = self._extent(y)
        return y - (high - low), y + (high - low)

    def _chart(self, x: Point) -> Float[Array, " 2*size"]:
        low, high = self._extent(x)
        return jnp.concatenate(of_any_angle(2 * np.pi * (x - low) / (high - low)))
