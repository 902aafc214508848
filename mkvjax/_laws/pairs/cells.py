"""Sorts particles into cells, so that a particle's neighbours lie in a few runs of the order.

Cells lie in rows. A row is a radius wide or more, and is cut finely along its length. Every axis
wraps around: on a torus at the box, and elsewhere at a length that holds most of the cloud. Far
particles then share cells with near ones, which costs time and never loses a pair.

XLA may compute one value in several loops, and fuse a product with a sum in some of them only. All
must agree on a particle's cell. So no sum here takes a product of reals, and places are integers.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import IN_BOUNDS, at, ceil_div

Positions = Float[Array, "axes n"]
Interval = tuple[Float[Array, ""], Float[Array, ""]]

_FEWEST_IN_A_ROW = 32  # particles, on average, beside which the padding of its last tile is little
_SPAN = 5  # mean deviations, which hold all of a uniform cloud and 95% of a normal one
_ROUNDINGS = 16  # of a coordinate, by which a distance or a cell may come out wrong
_FINE = 2  # A place is this many bits finer than a cell.
_FARTHEST = 2.0**30  # places, beyond which particles share the last


class Cells(NamedTuple):
    """The first axis runs along the rows. There are no more cells than sources."""

    origins: list[Float[Array, ""]]
    scales: list[Float[Array, ""]]  # places in a unit of length
    counts: list[Int[Array, ""]]
    reach: Int[Array, ""]  # the radius, in places along a row
    is_finite: Bool[Array, ""]  # whether the cloud's extent is


class Sorted(NamedTuple):
    """Particles in the order of their cells, in slots."""

    points: Positions
    members: Int[Array, " slots"]
    starts: Int[Array, " cells+1"]  # each cell's first slot, but for the padding
    # Where targets come in tiles, each row fills whole ones, and an empty slot has the member -1.
    slots: Int[Array, " n"] | None = None
    padding: Int[Array, " rows+1"] | None = None  # the empty slots before each row

    def in_tiles(self, tile: int) -> Int[Array, "tiles tile"]:
        """An empty slot repeats its tile's first particle. Single targets keep their order."""
        if self.slots is None:
            return _counting(self.points.shape[1])[:, None]
        members = self.members.reshape(-1, tile)
        return jnp.maximum(jnp.where(members < 0, members[:, :1], members), 0)


class Runs(NamedTuple):
    """The sources near each tile of targets, as if the runs of slots were laid end to end."""

    ends: list[Int[Array, "*tiles"]]
    offsets: list[Int[Array, "*tiles"]]  # from a place among those to its slot


def cells_for(sources: Positions, radius: Array, box: list[Interval | None]) -> Cells:
    """`box` has the bounds of each axis that is periodic."""
    count, limits = sources.shape[1], np.finfo(sources.dtype)
    origins, periods, sizes = [], [], []
    for axis, bounds in zip(sources, box, strict=True):
        origins.append(_rounded(axis.mean()) if bounds is None else bounds[0])
        gaps = jnp.abs(axis - origins[-1])
        period = _rounded(_SPAN * gaps.mean()) + radius if bounds is None else bounds[1] - bounds[0]
        periods.append(jnp.minimum(period, limits.max))
        sizes.append(jnp.abs(origins[-1]) + (gaps.max() if bounds is None else period))
    radius = radius + _ROUNDINGS * limits.eps * sum(sizes)
    most = _most_rows(count)
    rows = [jnp.fmin(jnp.fmax(each / radius, 1), most).astype(np.int32) for each in periods[1:]]
    if len(rows) == 2:  # Neither axis takes more than its share.
        rows[0] = jnp.minimum(rows[0], jnp.maximum(int(most**0.5), _over(most, rows[1])))
        rows[1] = jnp.minimum(rows[1], _over(most, rows[0]))
    length = _over(count, functools.reduce(jnp.multiply, rows, jnp.int32(1)))
    places = [(each << _FINE).astype(sources.dtype) for each in (length, *rows)]
    reach = (jnp.fmin(radius / periods[0], 1) * places[0]).astype(np.int32) + 1
    scales = [each / period for each, period in zip(places, periods, strict=True)]
    return Cells(origins, scales, [length, *rows], reach, jnp.isfinite(sum(sizes)))


def by_counting(cells: Cells, points: Positions, sources: int, tile: int) -> Sorted:
    """For a CPU, on which XLA makes native code of a loop over scalars, and sorts slowly."""

    def count(counts: Array, key: Array) -> tuple[Array, Array]:
        def own(counts: Array) -> Array:
            return jax.lax.dynamic_slice(counts, (key,), (1,), allow_negative_indices=False)

        # It is read after it is written, or XLA would copy the array.
        counts = jax.lax.dynamic_update_slice(
            counts, own(counts) + 1, (key,), allow_negative_indices=False
        )
        return counts, own(counts)[0] - 1

    (keys, rows), most = _keys(cells, points), _most_rows(sources) if len(points) > 1 else 1
    counts, ranks = jax.lax.scan(count, jnp.zeros(sources, np.int32), keys)
    total, before = jax.lax.scan(lambda total, more: (total + more, total), np.int32(0), counts)
    starts, length = jnp.append(before, total), cells.counts[0]
    edges = jnp.minimum(_counting(most + 1), _over(sources, length)) * length
    padding = jnp.pad(jnp.cumsum(-jnp.diff(at(starts, edges)) % tile), (1, 0))
    slots = at(starts, keys) + ranks + at(padding, rows)
    members = jnp.full(ceil_div(len(keys) + (tile - 1) * most, tile) * tile, -1, np.int32)
    members = members.at[slots].set(_counting(len(keys)), unique_indices=True, **IN_BOUNDS)
    return Sorted(points, members, starts, slots, padding)


def by_sorting(cells: Cells, points: Positions, sources: int, tile: int) -> Sorted:
    """A mark for each cell is sorted along, which finds the starts in the same few launches."""
    keys, marks = _keys(cells, points)[0], sources + 1
    items = _counting(len(keys) + marks) - marks
    codes = jnp.where(items < 0, 2 * (items + marks), jnp.pad(2 * keys + 1, (marks, 0)))
    codes, items = jax.lax.sort_key_val(codes.astype(np.uint32), items, is_stable=True)
    cell = (codes >> 1).astype(np.int32)
    before = _counting(len(items)) - cell
    places = jnp.where(items < 0, cell, marks + before - 1)
    entries = jnp.where(items < 0, marks + before, items)
    found = jnp.zeros_like(items).at[places].set(entries, unique_indices=True, **IN_BOUNDS)
    return Sorted(points, found, found)  # The starts come first, as slots in which no run lies.


def runs_near(cells: Cells, targets: Sorted, sources: Sorted, tile: int) -> Runs:
    """Two in each row around a tile, since a stretch of cells may wrap around."""
    length, members = cells.counts[0], targets.in_tiles(tile).T
    points = at(targets.points, members) if tile > 1 else targets.points[:, None]
    along, *across = _places(cells, points, members)
    first, last = (along.min(0) - cells.reach) >> _FINE, (along.max(0) + cells.reach) >> _FINE
    counts = cells.is_finite & (targets.members[::tile] >= 0 if tile > 1 else True)
    span = jnp.where(counts, jnp.minimum(last - first + 1, length), 0)
    first = jnp.where(counts & (span < length), _wrapped(first, length), 0)
    stretches = (
        (first, jnp.minimum(first + span, length)),
        (0, jnp.maximum(first + span - length, 0)),
    )
    across = [own[0] >> _FINE for own in across]
    ends, offsets = [0 * first], []
    for moves in itertools.product((0, 1, -1), repeat=len(across)):
        axes = list(zip(across, moves, cells.counts[1:], strict=True))
        row = _row_of(cells, [_wrapped(own + move, count) for own, move, count in axes], 0 * first)
        # With fewer than three rows on an axis, a move may lead to one that is taken already.
        is_new = functools.reduce(jnp.logical_and, (n > move % 3 for _, move, n in axes), True)
        padding = 0 if sources.padding is None else at(sources.padding, row)
        for stretch in stretches:
            begin, end = (at(sources.starts, row * length + edge) for edge in stretch)
            offsets.append(begin + padding - ends[-1])
            ends.append(ends[-1] + jnp.where(is_new, end - begin, 0))
    return Runs(ends[1:], offsets)


def _places(
    cells: Cells, points: Float[Array, "axes *n"], numbers: Int[Array, "*n"]
) -> list[Int[Array, "*n"]]:
    """Particles that are not finite are strewn about, or they would all meet."""
    found = []
    for axis, origin, scale, count in zip(points, *cells[:3], strict=True):
        place = jnp.floor((axis - origin) * scale)
        whole = jnp.clip(place, -_FARTHEST, _FARTHEST).astype(np.int32)
        whole = jax.lax.rem(jnp.where(jnp.isfinite(place), whole, numbers), count << _FINE)
        found.append(_wrapped(whole, count << _FINE))
    return found


def _keys(cells: Cells, points: Positions) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Each particle's cell, and its row."""
    column, *across = (each >> _FINE for each in _places(cells, points, _counting(points.shape[1])))
    rows = _row_of(cells, across, 0 * column)
    return rows * cells.counts[0] + column, rows


def _rounded(product: Float[Array, ""]) -> Float[Array, ""]:
    """By one more bit, which keeps it from being fused with a sum."""
    limits = np.finfo(product.dtype)
    return jax.lax.reduce_precision(product, limits.nexp, limits.nmant - 1)


def _row_of(cells: Cells, across: list[Array], row: Array) -> Array:
    for place, count in zip(across, cells.counts[1:], strict=True):
        row = row * count + place
    return row


def _wrapped(place: Int[Array, "*n"], count: Int[Array, ""]) -> Int[Array, "*n"]:
    """From one period to either side."""
    return jnp.where(place < 0, place + count, jnp.where(place < count, place, place - count))


def _most_rows(sources: int) -> int:
    return max(1, sources // _FEWEST_IN_A_ROW)


def _over(whole: int, part: Int[Array, ""]) -> Int[Array, ""]:
    return jax.lax.div(np.int32(whole), part)


def _counting(count: int) -> Int[Array, " count"]:
    return jax.lax.iota(np.int32, count)
