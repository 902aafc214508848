from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._base import AbstractDomain, Point

# A start may be off by as much as typing it to three digits leaves.
_SLACK = 2e-3


class Sphere(AbstractDomain):
    """The unit sphere. Drift and noise are projected on its tangent plane, in Stratonovich's sense.

    `size` counts the coordinates, so that 2 is the unit circle.
    """

    _is_curved: ClassVar[bool] = True

    def _over(self, size: int, dtype: Any) -> Self:
        if size < 2:
            raise ValueError(
                "A Sphere needs 2 or more coordinates. In a list, give their number as size=."
            )
        return super()._over(size, dtype)

    def _fold(self, x: Point) -> Point:
        return x / jnp.sqrt(jnp.sum(x * x))

    def _tangent(self, x: Point, vector: Point) -> Point:
        return vector - x * jnp.sum(x * vector)

    def _unfolded(self, x: Point, y: Point) -> tuple[Point, Point]:
        cosine = jnp.sum(x * y)
        return y / cosine, jnp.full_like(y, -jnp.log(cosine))

    def _excludes(self, x: Point) -> Bool[Array, " size"]:
        return jnp.broadcast_to(~(jnp.abs(jnp.sqrt(jnp.sum(x * x)) - 1) <= _SLACK), x.shape)

    def _extent(self, x: Point) -> tuple[Point, Point]:
        return -jnp.ones_like(x), jnp.ones_like(x)

    def _taper(self, x: Point) -> tuple[Point, Point]:
        return jnp.ones_like(x), (1 - len(x)) * x
