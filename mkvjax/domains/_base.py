import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mkvjax._base.errors import positive_count
from mkvjax._base.leaves import is_traced

Point = Float[Array, " size"]


class AbstractDomain(eqx.Module):
    """What a domain does not override is as in free space."""

    size: int | None = eqx.field(static=True, default=None, kw_only=True)
    _has_walls: ClassVar[bool] = False
    _wraps: ClassVar[bool] = False
    _is_curved: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.size is not None:
            positive_count("size", self.size)

    def _own_size(self) -> int | None:
        return self.size

    def _over(self, size: int, dtype: Any) -> Self:
        """The same, with a size, and with an array entry for each coordinate."""
        return dataclasses.replace(self, size=size)

    def _fold(self, x: Point) -> Point:
        """The point of the domain that `x` stands for."""
        return x

    def _tangent(self, x: Point, vector: Point) -> Point:
        return vector

    def _nearest(self, x: Point, y: Point) -> Point:
        """The image of y that is nearest to x."""
        return y

    def _unfolded(self, x: Point, y: Point) -> tuple[Point, Point]:
        """The end of a step from x that `_fold` takes to y, and terms of its log Jacobian in y."""
        return y, jnp.zeros_like(y)

    def _images(self, y: Point) -> tuple[Point, Point]:
        """The next points on each side that `_fold` takes to the same place; infinite if none."""
        return jnp.full_like(y, -np.inf), jnp.full_like(y, np.inf)

    def _excludes(self, x: Point) -> Bool[Array, " size"]:
        """Where `x` is no fit start."""
        return jnp.zeros(x.shape, bool)

    def _extent(self, x: Point) -> tuple[Point, Point]:
        return jnp.full_like(x, -np.inf), jnp.full_like(x, np.inf)

    def _chart(self, x: Point) -> Float[Array, " chart"]:
        """Coordinates whose smooth functions are smooth on the domain, and level at its walls."""
        return x

    def _taper(self, x: Point) -> tuple[Point, Point]:
        """Weights w such that `tangent(w * v)` has no flux out, and that map's divergence."""
        return jnp.ones_like(x), jnp.zeros_like(x)


class Free(AbstractDomain):
    """No constraint."""


def as_bound(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    return (jnp if is_traced(value) else np).asarray(value, float)


class AbstractBox(AbstractDomain):
    low: eqx.AbstractVar[Float[ArrayLike, "*size"]]
    high: eqx.AbstractVar[Float[ArrayLike, "*size"]]

    def __check_init__(self) -> None:
        name, bounds = type(self).__name__, (self.low, self.high)
        if not all(eqx.is_array_like(bound) and np.ndim(bound) <= 1 for bound in bounds):
            raise TypeError(f"The bounds of {name} must be numbers or vectors, got {bounds}.")
        if len({*map(np.size, bounds), self.size or 1} - {1}) > 1:
            raise ValueError(
                f"{name} has bounds of lengths {np.size(self.low)} and {np.size(self.high)}, and "
                f"size = {self.size}. They must agree."
            )
        if not is_traced(bounds) and not np.all(np.less(*map(np.ravel, bounds))):
            raise ValueError(f"{name} needs low < high, got {self.low} and {self.high}.")

    def _own_size(self) -> int | None:
        length = max(np.size(self.low), np.size(self.high))
        return self.size or (length if length > 1 else None)

    def _over(self, size: int, dtype: Any) -> Self:
        low, high = (jnp.broadcast_to(jnp.asarray(b, dtype), size) for b in (self.low, self.high))
        return dataclasses.replace(self, low=low, high=high, size=size)

    def _extent(self, x: Point) -> tuple[Point, Point]:
        return jnp.asarray(self.low), jnp.asarray(self.high)
