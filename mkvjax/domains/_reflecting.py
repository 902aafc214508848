import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mkvjax._trace.sines import of_any_angle

from ._base import AbstractBox, Point, as_bound


class Reflecting(AbstractBox):
    """Walls, which mirror a step that crosses them. A bound may be infinite.

    The model is never evaluated outside. A position that has no noise, and whose drift is a
    velocity, bounces: that velocity changes its sign.
    """

    low: Float[ArrayLike, "*size"] = eqx.field(converter=as_bound, default=-math.inf)
    high: Float[ArrayLike, "*size"] = eqx.field(converter=as_bound, default=math.inf)
    _has_walls: ClassVar[bool] = True

    def _fold(self, x: Point) -> Point:
        low, high = self._extent(x)
        x = jnp.where(x < low, 2 * low - x, x)
        # A long step may cross the box there and back.
        closed = jnp.isfinite(high - low)
        period = jnp.where(closed, 2 * (high - low), 1)
        x = x - period * jnp.where(closed, jnp.floor((x - low) / period), 0)
        x = jnp.where(x > high, 2 * high - x, x)
        return jnp.where(x < low, low, x)

    def _images(self, y: Point) -> tuple[Point, Point]:
        low, high = self._extent(y)
        return 2 * low - y, 2 * high - y

    def _excludes(self, x: Point) -> Bool[Array, " size"]:
        return (x < self.low) | (x > self.high)

    def _chart(self, x: Point) -> Point:
        low, high = self._extent(x)
        closed, is_open = jnp.isfinite(high - low), jnp.isinf(low) & jnp.isinf(high)
        gap = x - jnp.where(is_open, 0, jnp.where(jnp.isinf(low), high, low))
        wave = of_any_angle(math.pi * gap / jnp.where(closed, high - low, 1))[1]
        return jnp.where(closed, wave, jnp.where(is_open, x, gap**2))

    def _taper(self, x: Point) -> tuple[Point, Point]:
        def rise(gap: Point) -> Point:
            return jnp.where(jnp.isinf(gap), 1, jnp.tanh(jnp.where(jnp.isinf(gap), 0, gap)))

        low, high = self._extent(x)
        lower, upper = rise(x - low), rise(high - x)
        return lower * upper, (1 - lower**2) * upper - lower * (1 - upper**2)
