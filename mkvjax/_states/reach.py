"""How far a search must reach. The noise shows only where particles are, and states lie elsewhere.

So the map is asked along rays, at ever greater distances. Where it turns from pointing inward to
pointing outward, or where its far images come to rest, there is more to search.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from .maps import AbstractMap, Features, Lost

_EXTREMES = 6  # far samples to start from: both ends of three directions
_INNER = 0.4  # a second start on the way to each, since a mean lies well inside its samples
_FACTORS = 2 * 4.0 ** np.arange(6)  # on a particle's distance from the others' mean
_PARTS = 4.0 ** np.arange(10, 0, -1)  # of the way to the first of those places
_STRIDES = 2.0 ** np.arange(-1, 12)  # from a state, in the features' units
_NEAR = 4  # in spreads, within which the samples show the way
_EDGE = 1e-3
_DIP = 0.95  # of the pull on either side. Noise makes none so deep.
_BISECTIONS, _MOST_LEAPS = 8, 4
_AT_REST = 0.02  # of its distance, by which an image still moves
_WIDEST = 8  # in the features' units, which are enlarged until all that is searched lies within it
_IN_A_RANGE = 16  # starts, for each of up to three features
_ALIKE = 0.9  # the cosine between two rays, of which one then serves


class Reach(NamedTuple):
    starts: list[Features]
    is_inward: bool  # whether the map points inward far from them, so that states can be counted


def reach_of(map: AbstractMap, parameters: Sequence[float]) -> Reach:
    """It takes in the states to which x0 leads, and may enlarge the map's units."""
    assert map.samples is not None
    centre, is_inward, far = map.samples.mean(0), True, _within(map.range, map.scale)
    for parameter in parameters if map.reaches_soon or not map.sweep else ():
        with contextlib.suppress(Lost):
            far.append(map.reached(parameter, np.inf).features)
    for places, parameter in itertools.product(
        [] if map.is_covered else _rays(map, centre), parameters
    ):
        ray = _Ray(map, parameter, centre)
        far += ray.findings(places)
        is_inward &= ray.is_inward
    starts = np.array([map.start, *_spread_over(map.samples), *far])
    factors = np.maximum(np.abs(np.array([centre, *far]) - centre).max(0) / _WIDEST, 1)
    map.samples = np.vstack([map.samples, *far])
    if not map.keeps_units and np.any(factors > 1):
        map.enlarge_units(factors)
        starts = starts / factors
    return Reach([*starts], is_inward)


def turn_between(
    map: AbstractMap, parameter: float, a: Features, b: Features, returns_to_a: bool
) -> Features:
    """Where the map points neither way along their line. Halving finds that, however steep."""
    way = b - a
    for _ in range(_BISECTIONS):
        middle = (a + b) / 2
        is_backward = _points_back(map, parameter, middle, way)
        a, b = (middle, b) if is_backward == returns_to_a else (a, middle)
    return (a + b) / 2


def turn_beyond(map: AbstractMap, parameter: float, state: Features, way: Features) -> Features:
    """The map points away from this state. Going that way, it is where it first points back."""
    near = state
    for far in state + np.outer(_STRIDES, way):
        if _points_back(map, parameter, far, way):
            return turn_between(map, parameter, near, far, returns_to_a=False)
        near = far
    return near


def _points_back(map: AbstractMap, parameter: float, place: Features, way: Features) -> bool:
    return bool((map.image(np.append(place, parameter)) - place) @ way < 0)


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


class _Probe(NamedTuple):
    distance: float
    pull: float  # the share of its distance by which the map draws it inward
    place: Features
    image: Features


class _Ray:
    def __init__(self, map: AbstractMap, parameter: float, centre: Features):
        self._map, self._parameter, self._centre, self.is_inward = map, parameter, centre, False

    def findings(self, places: Sequence[Features]) -> list[Features]:
        """They lie ever farther out. It ends where the map has no value."""
        probes, found, overshoots = [], [], False
        with contextlib.suppress(Lost):
            for place in places:
                probes.append(last := self._probe(place))
                self.is_inward = last.pull > 0
                if overshoots := self.is_inward and self._distance(last.image) > 2 * last.distance:
                    break  # Farther out it only does more so.
        with contextlib.suppress(Lost):
            probes = sorted([*probes, *self._weakest(probes)], key=lambda each: each.distance)
        for a, b in itertools.pairwise(probes):
            with contextlib.suppress(Lost):
                if (a.pull > 0) != (b.pull > 0):
                    ends = a.place, b.place, a.pull > 0
                    found.append(turn_between(self._map, self._parameter, *ends))
        with contextlib.suppress(Lost):
            found += self._rest(probes[-1].image) if self.is_inward and not overshoots else []
        return found

    def _weakest(self, probes: Sequence[_Probe]) -> Iterator[_Probe]:
        """Where the pull dips, it may turn outward between two probes."""
        distances = [0, *(each.distance for each in probes)]
        places = np.transpose([self._centre, *(each.place for each in probes)])

        def at(log: float) -> _Probe:
            return self._probe(np.array([np.interp(np.exp(log), distances, a) for a in places]))

        for n, (here, after) in enumerate(itertools.pairwise(probes)):
            if not 0 < here.pull < _DIP * after.pull:
                continue
            before = probes[n - 1] if n else at(np.log(here.distance / _NEAR))
            if here.pull < _DIP * before.pull:
                bounds = np.log([before.distance, after.distance])
                least: Any = scipy.optimize.minimize_scalar(
                    lambda log: at(log).pull, bounds=bounds, options={"maxiter": _BISECTIONS}
                )
                yield at(least.x)

    def _distance(self, features: Features) -> float:
        return float(np.linalg.norm(features - self._centre))

    def _image(self, features: Features) -> Features:
        return self._map.image(np.append(features, self._parameter))

    def _probe(self, place: Features) -> _Probe:
        """At the edge of what features can be, the image may be that place itself."""
        image, way = self._image(place), place - self._centre
        pull = _EDGE + float((place - image) @ way / (way @ way))
        return _Probe(self._distance(place), pull, place, image)

    def _rest(self, place: Features) -> Iterator[Features]:
        """Where the images of a place lead, by Steffensen's leaps, unless that is near."""
        for _ in range(_MOST_LEAPS):
            if (distance := self._distance(place)) < _NEAR:
                return
            first = self._image(place) - place
            if np.linalg.norm(first) > 2 * distance:  # Such images only fly apart.
                return
            second = self._image(place + first) - place - first
            ratio = np.nan_to_num(second @ first / (first @ first))
            leap = first + second / (1 - ratio if ratio < 1 else 1)
            place = place + leap
            if np.linalg.norm([first, leap]) < _AT_REST * distance:
                yield place
                return


def _within(ends: Float[np.ndarray, "2 own"] | None, scale: Any) -> list[Features]:
    if ends is None:
        return []
    low, high = np.pad(ends, [(0, 0), (0, len(scale) - ends.shape[1])]) / scale
    return [high, *scattered_among([low, high], _IN_A_RANGE * min(ends.shape[1], 3))]


def _rays(map: AbstractMap, centre: Features) -> list[list[Features]]:
    """The features of a few particles, as each is moved ever farther out."""
    tables, rays = np.array([map.farther(factor) - centre for factor in _FACTORS]), []
    for particle in _extremes(np.nan_to_num(tables[0], posinf=0, neginf=0)):
        ray, least = [], _NEAR
        for way in tables[:, particle]:
            if least <= (distance := np.linalg.norm(way)) < np.inf:
                ray, least = [*ray, way], 2 * distance
        if ray and not any(_cosine(ray[-1], other[-1]) > _ALIKE for other in rays):
            # A particle's first move may be long beside the spread, and nothing nearer is skipped.
            nearer = [ray[0] / part for part in _PARTS if np.linalg.norm(ray[0]) >= part * _NEAR]
            rays.append(nearer + ray)
    return [[centre + way for way in ray] for ray in rays]


def _cosine(a: Features, b: Features) -> float:
    return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def _extremes(samples: Float[np.ndarray, "n features"]) -> list[int]:
    """Each sample that is farthest from their mean and from all before it."""
    found, distances = [], np.linalg.norm(samples - samples.mean(0), axis=1)
    for _ in range(min(_EXTREMES, len(samples))):
        found.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(samples - samples[found[-1]], axis=1))
    return found


def _spread_over(samples: Float[np.ndarray, "n features"]) -> list[Features]:
    centre, axes = samples.mean(0), np.eye(samples.shape[1])
    if not samples.std(0).any():  # Without noise, the particles show no range.
        samples = centre + 2 * np.vstack([axes, -axes])
    far = samples[_extremes(samples)]
    return [centre, *far, *(centre + _INNER * (far - centre))]
