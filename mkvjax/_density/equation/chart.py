"""The axes of a domain. One with two ends runs from 0 to 1, and one with a wall starts from it.

So a mesh keeps its meaning when a parameter moves the domain's bounds.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.numerics import EXACT
from mkvjax.domains._space import Space


class Kind(enum.Enum):
    FREE = enum.auto()
    ABOVE = enum.auto()  # a wall
    BELOW = enum.auto()
    BETWEEN = enum.auto()
    RING = enum.auto()
    REPEATING = enum.auto()  # free, but all that the user wrote is periodic in it
    CIRCLE = enum.auto()
    POLAR = enum.auto()
    AZIMUTH = enum.auto()

    @property
    def wraps(self) -> bool:
        return self in (Kind.RING, Kind.REPEATING, Kind.CIRCLE, Kind.AZIMUTH)

    @property
    def bounds(self) -> tuple[float, float]:
        is_open = self in (Kind.FREE, Kind.ABOVE, Kind.BELOW)
        return -math.inf if self is Kind.FREE else 0.0, math.inf if is_open else 1.0


class Side(NamedTuple):
    """An axis."""

    kind: Kind
    coordinate: int  # the first of the particle's that it stands for


Sides = tuple[Side, ...]


class Shear(NamedTuple):
    """One axis is measured from a cubic in the other."""

    axis: int
    centre: float  # along the other
    linear: float
    square: float
    cube: float

    def at(self, place: Float[Array, "2"]) -> tuple[Array, Array, Array]:
        """The cubic, and its first two derivatives."""
        along = place[1 - self.axis] - self.centre
        height = along * (self.linear + along * (self.square + along * self.cube))
        slope = self.linear + along * (2 * self.square + 3 * along * self.cube)
        return height, slope, 2 * self.square + 6 * along * self.cube


def axes_in(space: Space) -> int:
    return len(space.free) - sum(part._is_curved for part in space.parts)


def sides_of(space: Space, low: np.ndarray, high: np.ndarray) -> Sides:
    sides, first = [], 0
    for part in space.parts:
        own = range(first, first := first + (part.size or 0))
        if part._is_curved:
            kinds = [Kind.CIRCLE] if len(own) == 2 else [Kind.POLAR, Kind.AZIMUTH]
            sides += [Side(kind, own[0]) for kind in kinds]
            continue
        for n in own:
            walled = [[Kind.FREE, Kind.BELOW], [Kind.ABOVE, Kind.BETWEEN]]
            kind = walled[math.isfinite(low[n])][math.isfinite(high[n])]
            sides.append(Side(Kind.RING if part._wraps else kind, n))
    return tuple(sides)


class Chart:
    """Its methods take one place, or one point."""

    def __init__(
        self, sides: Sides, space: Space, periods: Float[Array, " axes"], shear: Shear | None
    ):
        self._shear = shear
        self._sides, (low, high) = sides, space.extent(jnp.zeros(len(space.free)))
        self._is_globe = sides[0].kind is Kind.POLAR

        def span(kind: Kind, n: int, period: Array) -> tuple:
            match kind:
                case Kind.FREE:
                    return 0.0, 1.0
                case Kind.ABOVE:
                    return low[n], 1.0
                case Kind.BELOW:
                    return high[n], -1.0
                case Kind.BETWEEN | Kind.RING:
                    return low[n], high[n] - low[n]
                case Kind.REPEATING:
                    return -period / 2, period
            return (0.0, math.pi) if kind is Kind.POLAR else (-math.pi, 2 * math.pi)

        spans = [span(*side, periods[n]) for n, side in enumerate(sides)]
        self._origins, self._lengths = (jnp.array(each) for each in zip(*spans, strict=True))

    def point(self, place: Float[Array, " axes"]) -> Float[Array, " d"]:
        return self._point(self._sheared(place, 1))

    def volume(self, place: Float[Array, " axes"]) -> Float[Array, ""]:
        """Of a unit of the axes there."""
        return jnp.sqrt(jnp.sum(self._tangents(place) ** 2, 1)).prod()

    def _tangents(self, place: Float[Array, " axes"]) -> Float[Array, "axes d"]:
        """Those of the axes without their shear, which are orthogonal."""
        return jax.jacfwd(self._point)(self._sheared(place, 1)).T

    def _sheared(self, place: Float[Array, " axes"], sign: int) -> Float[Array, " axes"]:
        shear = self._shear
        return place if shear is None else place.at[shear.axis].add(sign * shear.at(place)[0])

    def _point(self, place: Float[Array, " axes"]) -> Float[Array, " d"]:
        at = self._origins + self._lengths * place
        if self._is_globe:
            return jnp.append(jnp.sin(at[0]) * _phasor(at[1]), jnp.cos(at[0]))
        kinds = enumerate(side.kind for side in self._sides)
        return jnp.hstack([_phasor(at[n]) if kind is Kind.CIRCLE else at[n] for n, kind in kinds])

    def place(self, x: Float[Array, " d"]) -> Float[Array, " axes"]:
        def along(kind: Kind, n: int) -> Array:
            if kind is Kind.POLAR:
                return jnp.arctan2(jnp.hypot(x[0], x[1]), x[2])
            return jnp.arctan2(x[n + 1], x[n]) if kind in (Kind.CIRCLE, Kind.AZIMUTH) else x[n]

        place = (jnp.stack([along(*side) for side in self._sides]) - self._origins) / self._lengths
        wraps = np.array([side.kind.wraps for side in self._sides])
        return self._sheared(jnp.where(wraps, place % 1, place), -1)

    def coefficients(
        self, place: Float[Array, " axes"], drift: Float[Array, " d"], noise: Float[Array, "..."]
    ) -> Float[Array, " columns"]:
        """Those of the place, by Ito's formula. The drift is the tangent part of a point's."""
        tangents, shear = self._tangents(place), self._shear
        frame = tangents / jnp.sum(tangents**2, 1, keepdims=True)
        if shear is not None:
            frame = frame.at[shear.axis].add(-shear.at(place)[1] * frame[1 - shear.axis])
        spread = (
            jnp.dot(frame, noise, precision=EXACT)
            if noise.ndim == 2
            else frame * jnp.broadcast_to(noise, frame.shape)
        )
        halves = jnp.sum(spread[:, None] * spread[None], 2) / 2
        # A coordinate that the frame ignores must not bring its NaN or infinity in.
        speeds = jnp.sum(jnp.where(frame == 0, 0, frame * drift[None]), 1)
        if self._is_globe:
            sine, cosine = jnp.sin(math.pi * place[0]), jnp.cos(math.pi * place[0])
            bends = 4 * sine * cosine * halves[1, 1], -2 * cosine / sine * halves[0, 1]
            speeds += math.pi * jnp.stack(bends)
        if shear is not None:
            bend = shear.at(place)[2] * halves[1 - shear.axis, 1 - shear.axis]
            speeds = speeds.at[shear.axis].add(-bend)
        return jnp.concatenate([speeds, jnp.diagonal(halves), halves[0, 1:]])


def _phasor(angle: Array) -> Float[Array, "2"]:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])
