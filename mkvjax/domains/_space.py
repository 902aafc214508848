"""Domains laid end to end, over all of a particle's coordinates."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._base import AbstractDomain, Point

Domain = AbstractDomain | Sequence[AbstractDomain]


def is_domain(value: Any) -> bool:
    """Whether it is meant to be one."""
    return any(
        isinstance(part, AbstractDomain)
        or (isinstance(part, type) and issubclass(part, AbstractDomain))
        for part in (value if isinstance(value, list | tuple) else [value])
    )


class Space(eqx.Module):
    """Its methods are those of an `AbstractDomain`, for whole points."""

    parts: tuple[AbstractDomain, ...]

    @classmethod
    def of(cls, domain: Any, dim: int, dtype: Any) -> "Space":
        is_list = isinstance(domain, list | tuple)
        parts = list(domain) if is_list else [domain]
        if not all(isinstance(part, AbstractDomain) for part in parts):
            raise TypeError(
                f"A domain is an object such as mkvjax.domains.Sphere(), or a list of them, got "
                f"{domain!r}."
            )
        sizes = [part._own_size() or (1 if is_list else dim) for part in parts]
        laid = tuple(part._over(size, dtype) for part, size in zip(parts, sizes, strict=True))
        if sum(sizes) != dim:
            raise ValueError(
                f"The domain covers {' + '.join(map(str, sizes))} coordinates, but x0 has {dim}. "
                "Each part of a list covers size= of them, by default 1; Free() leaves some free."
            )
        return cls(laid)

    @property
    def walled(self) -> Bool[np.ndarray, " d"]:
        return self._marked([part._has_walls for part in self.parts])

    @property
    def periodic(self) -> Bool[np.ndarray, " d"]:
        return self._marked([part._wraps for part in self.parts])

    @property
    def curved(self) -> Bool[np.ndarray, " d"]:
        return self._marked([part._is_curved for part in self.parts])

    @property
    def free(self) -> Bool[np.ndarray, " d"]:
        return ~(self.walled | self.periodic | self.curved)

    def fold(self, x: Point) -> Point:
        return self._by_part("_fold", x)

    def tangent(self, x: Point, vector: Point) -> Point:
        return self._by_part("_tangent", x, vector) if self.curved.any() else vector

    def nearest(self, x: Point, y: Point) -> Point:
        return self._by_part("_nearest", x, y) if self.periodic.any() else y

    def unfolded(self, x: Point, y: Point) -> tuple[Point, Point]:
        return self._by_part("_unfolded", x, y)

    def images(self, y: Point) -> tuple[Point, Point]:
        return self._by_part("_images", y)

    def excludes(self, x: Point) -> Bool[Array, " d"]:
        return self._by_part("_excludes", x)

    def extent(self, x: Point) -> tuple[Point, Point]:
        return self._by_part("_extent", x)

    def bounds_of(self, coordinate: int) -> tuple[float, float]:
        low, high = self.extent(jnp.zeros(len(self.free)))
        return float(low[coordinate]), float(high[coordinate])

    def chart(self, x: Point) -> Float[Array, " chart"]:
        return self._by_part("_chart", x)

    def taper(self, x: Point) -> tuple[Point, Point]:
        return self._by_part("_taper", x)

    def _marked(self, flags: list[bool]) -> Bool[np.ndarray, " d"]:
        return np.repeat(flags, [part.size or 0 for part in self.parts])

    def _by_part(self, method: str, *vectors: Point) -> Any:
        results, first = [], 0
        for part in self.parts:
            last = first + (part.size or 0)
            results.append(getattr(part, method)(*(vector[first:last] for vector in vectors)))
            first = last
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *results)
