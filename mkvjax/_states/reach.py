"""How far a search must reach. The noise shows only where particles are, and states lie elsewhere.

So the map is asked along rays, at ever greater distances. Where it turns from pointing inward to
pointing outward, or where its far images come to rest, there is more to search.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from .maps import AbstractMap, Features, Lost

_EXTREMES = 6  # far samples to start from: both ends of three directions
_INNER = 0.4  # a second start on the way to each, since a mean lies well inside its samples
_RADII = 4.0 ** np.arange(1, 7)  # in spreads. The first is beyond the samples.
_BISECTIONS, _MOST_LEAPS = 3, 4
_AT_REST = 0.02  # of its distance, by which an image still moves
_WIDEST = 8  # in the features' units, which are enlarged until all that is searched lies within it
_IN_A_RANGE = 16  # starts, for each of up to three features
_ALIKE = 0.9  # the cosine between two rays, of which one then serves


class Reach(NamedTuple):
    starts: list[Features]
    is_inward: bool  # whether the map points inward far from them, so that states can be counted


def reach_of(map: AbstractMap, parameters: Sequence[float], known: Sequence[Features]) -> Reach:
    """It takes in the `known` places, and may enlarge the map's units."""
    assert map.samples is not None
    centre, is_inward = map.samples.mean(0), True
    far = [*known, *_within(map.range, map.scale)]
    for parameter in parameters:
        for direction in [] if map.is_covered else _rays(map.samples):
            ray = _Ray(map, parameter, centre, direction)
            far += ray.findings()
            is_inward &= ray.is_inward
    starts = np.array([*known, map.start, *_spread_over(map.samples), *far[len(known) :]])
    factors = np.maximum(np.abs(np.array([centre, *far]) - centre).max(0) / _WIDEST, 1)
    if not map.keeps_units and np.any(factors > 1):
        map.enlarge_units(factors)
        starts = starts / factors
    return Reach([*starts], is_inward)


def scattered_among(places: Sequence[Features], count: int) -> Float[np.ndarray, "count features"]:
    """Evenly, in the box that holds them."""
    low, high = np.min(places, 0), np.max(places, 0)
    return low + (high - low) * scipy.stats.qmc.Halton(len(low), scramble=False).random(count)


def with_range(map: AbstractMap, given: Any) -> AbstractMap:
    if given is None:
        return map
    count = map.own_features.size
    words = "search must be the lowest and the highest features, as (0, 5)"
    if not count:
        raise ValueError("search is a range of law.features, which this model does not read.")
    if not isinstance(given, tuple | list | np.ndarray | jax.Array) or len(given) != 2:
        raise ValueError(f"{words}, got {given!r}.")
    try:
        ends = [np.concatenate([*(np.ravel(a) for a in jax.tree.leaves(end))]) for end in given]
        ends = np.array([np.broadcast_to(end.astype(float, casting="safe"), count) for end in ends])
    except (TypeError, ValueError):
        raise ValueError(
            f"{words}. Each is one real number, or one for each of the {count} features; got "
            f"{given!r}."
        ) from None
    if not (np.isfinite(ends).all() and np.all(ends[0] <= ends[1])):
        raise ValueError(f"{words}. They must be finite, and in that order; got {given!r}.")
    map.range = ends
    return map


class _Ray:
    def __init__(self, map: AbstractMap, parameter: float, centre: Features, direction: Features):
        self._map, self._parameter = map, parameter
        self._centre, self._direction, self.is_inward = centre, direction, False

    def findings(self) -> list[Features]:
        """It ends where the map has no value."""
        found, last = [], None
        with contextlib.suppress(Lost):
            for radius in _RADII:
                is_inward, image = self._at(radius)
                if last is not None and is_inward != self.is_inward:
                    found.append(self._turn(radius / 4, radius, is_inward))
                self.is_inward, last = is_inward, image
        with contextlib.suppress(Lost):
            found += self._rest(last) if last is not None and self.is_inward else []
        return found

    def _image(self, features: Features) -> Features:
        return self._map.image(np.append(features, self._parameter))

    def _at(self, radius: float) -> tuple[bool, Features]:
        image = self._image(self._centre + radius * self._direction)
        return bool((image - self._centre) @ self._direction < radius), image

    def _turn(self, near: float, far: float, is_inward_there: bool) -> Features:
        for _ in range(_BISECTIONS):
            middle = (near * far) ** 0.5
            near, far = (near, middle) if self._at(middle)[0] == is_inward_there else (middle, far)
        return self._centre + (near * far) ** 0.5 * self._direction

    def _rest(self, place: Features) -> Iterator[Features]:
        """Where the images of a place lead, by Steffensen's leaps, unless that is near."""
        for _ in range(_MOST_LEAPS):
            if (distance := np.linalg.norm(place - self._centre)) < _RADII[0]:
                return
            first = self._image(place) - place
            second = self._image(place + first) - place - first
            ratio = np.nan_to_num(second @ first / (first @ first))
            leap = first + second / (1 - ratio if ratio < 1 else 1)
            place = place + leap
            if np.linalg.norm(leap) < _AT_REST * distance:
                yield place
                return


def _within(ends: Float[np.ndarray, "2 own"] | None, scale: Any) -> list[Features]:
    if ends is None:
        return []
    low, high = np.pad(ends, [(0, 0), (0, len(scale) - ends.shape[1])]) / scale
    return [high, *scattered_among([low, high], _IN_A_RANGE * min(ends.shape[1], 3))]


def _rays(samples: Float[np.ndarray, "n features"]) -> list[Features]:
    found: list[Features] = []
    for way in _extremes(samples) - samples.mean(0):
        way = way / (np.linalg.norm(way) or np.inf)
        if way.any() and all(way @ other < _ALIKE for other in found):
            found.append(way)
    return found


def _extremes(samples: Float[np.ndarray, "n features"]) -> Float[np.ndarray, "few features"]:
    """Each sample that is farthest from their mean and from all before it."""
    centre, axes = samples.mean(0), np.eye(samples.shape[1])
    if not samples.std(0).any():  # Without noise, the particles show no range.
        samples = centre + 2 * np.vstack([axes, -axes])
    far = [centre]
    for _ in range(min(_EXTREMES, len(samples))):
        distances = np.linalg.norm(samples[:, None] - np.array(far)[None], axis=2).min(1)
        far.append(samples[distances.argmax()])
    return np.array(far[1:])


def _spread_over(samples: Float[np.ndarray, "n features"]) -> list[Features]:
    centre, far = samples.mean(0), _extremes(samples)
    return [centre, *far, *(centre + _INNER * (far - centre))]
