"""Sorts particles into cells, so that a particle's neighbours lie in a few runs of the order.

Cells lie in rows. A row is a radius wide or more, and is cut finely along its length. Every axis
wraps around: on a torus at the box, and elsewhere at a length that holds most of the cloud. Far
particles then share cells with near ones, which costs time and never loses a pair.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import ceil_div

Positions = Float[Array, "axes n"]
# From each particle's cell and the number of cells: the particles before each cell, and before it.
Ranking = Callable[[Int[Array, " n"], int], tuple[Int[Array, " cells+1"], Int[Array, " n"]]]

_FEWEST_IN_A_ROW = 32  # particles, on average, beside which the padding of its last tile is little
_SPAN = 5  # mean deviations, which hold all of a uniform cloud and 95% of a normal one
_ROUNDINGS = 16  # of a coordinate, by which a distance or a cell may come out wrong


class Cells(NamedTuple):
    """The first axis runs along the rows. There are no more cells than sources."""

    origin: Float[Array, " axes"]
    period: Float[Array, " axes"]
    counts: Int[Array, " axes"]
    reach: Float[Array, ""]  # the radius, in cells along a row
    is_finite: Bool[Array, ""]  # whether all particles are


class Sorted(NamedTuple):
    """Particles in the order of their cells, in slots. Each row fills whole tiles of slots."""

    members: Int[Array, " slots"]  # -1 where a slot only pads a row
    slots: Int[Array, " n"]
    starts: Int[Array, " cells+1"]  # the particles before each cell
    padding: Int[Array, " rows+1"]  # the empty slots before each row
    along: Float[Array, " n"]  # a particle's place in its row, in cells
    rows: Int[Array, " n"]


class Runs(NamedTuple):
    """The sources near each tile of targets, as if the runs of slots were laid end to end."""

    ends: Int[Array, "runs tiles"]
    offsets: Int[Array, "runs tiles"]  # from a place among those to its slot


def cells_for(sources: Positions, radius: Array, box: list[Array | None]) -> Cells:
    """`box` has the length of each axis that is periodic."""
    count, eps = sources.shape[1], np.finfo(sources.dtype).eps
    origin = jnp.stack(
        [each.mean() if side is None else 0 * side for each, side in zip(sources, box, strict=True)]
    )
    spans = _SPAN * jnp.abs(sources - origin[:, None]).mean(1) + radius
    period = jnp.stack(
        [span if side is None else side for span, side in zip(spans, box, strict=True)]
    )
    largest = jnp.abs(sources).max()
    period = jnp.minimum(period, np.finfo(sources.dtype).max)
    radius = radius + _ROUNDINGS * eps * (largest + period.max())
    most = _most_rows(count)
    fitting = jnp.clip(jnp.nan_to_num(period[1:] / radius), 1, most).astype(np.int32)
    if len(fitting) == 2:  # Neither axis takes more than its share of the rows.
        first = jnp.minimum(fitting[0], jnp.maximum(int(most**0.5), most // fitting[1]))
        fitting = jnp.stack([first, jnp.minimum(fitting[1], most // first)])
    length = count // fitting.prod(dtype=np.int32)
    reach = jnp.fmin(radius / period[0], 1) * length.astype(sources.dtype)
    return Cells(origin, period, jnp.append(length, fitting), reach, jnp.isfinite(largest))


def sorted_into(cells: Cells, points: Positions, sources: int, tile: int, rank: Ranking) -> Sorted:
    turns = (points - cells.origin[:, None]) / cells.period[:, None]
    places = jnp.nan_to_num(turns - jnp.floor(turns)) * cells.counts[:, None].astype(points.dtype)
    column, *across = jnp.clip(places.astype(np.int32), 0, cells.counts[:, None] - 1)
    rows, length, most = _row_of(cells, across, 0 * column), cells.counts[0], _most_rows(sources)
    starts, slots = rank(rows * length + column, sources)
    padding, room = jnp.zeros(most + 1, np.int32), len(slots)
    if tile > 1:
        edges = jnp.minimum(_counting(most + 1), cells.counts[1:].prod(dtype=np.int32)) * length
        padding = jnp.pad(jnp.cumsum(-jnp.diff(at(starts, edges)) % tile), (1, 0))
        slots, room = slots + at(padding, rows), room + (tile - 1) * (most if across else 1)
    members = jnp.full(ceil_div(room, tile) * tile, -1, np.int32)
    members = members.at[slots].set(_counting(len(slots)), unique_indices=True, **_IN_BOUNDS)
    return Sorted(members, slots, starts, padding, places[0], rows)


def runs_near(cells: Cells, targets: Sorted, sources: Sorted, tile: int) -> Runs:
    """Two in each row around a tile, since a stretch of cells may wrap around."""
    members, length = tiles_of(targets, tile), cells.counts[0]
    along, row = at(targets.along, members), at(targets.rows, members[0])
    first, last = (
        jnp.floor(edge).astype(np.int32)
        for edge in (along.min(0) - cells.reach, along.max(0) + cells.reach)
    )
    span, first = jnp.minimum(last - first + 1, length), first % length
    span = jnp.where((targets.members[::tile] >= 0) & cells.is_finite, span, 0)
    stretches = (
        (first, jnp.minimum(first + span, length)),
        (0, jnp.maximum(first + span - length, 0)),
    )
    across = [row // cells.counts[2], row % cells.counts[2]] if len(cells.counts) == 3 else [row]
    ends, offsets = [0 * row], []
    for moves in itertools.product((0, 1, -1), repeat=len(cells.counts) - 1):
        axes = list(zip(across, moves, cells.counts[1:], strict=False))
        other = _row_of(cells, [(own + move) % count for own, move, count in axes], 0 * row)
        # With fewer than three rows on an axis, a move may lead to one that is taken already.
        is_new = functools.reduce(jnp.logical_and, (n > move % 3 for _, move, n in axes), True)
        for stretch in stretches:
            begin, end = (at(sources.starts, other * length + edge) for edge in stretch)
            offsets.append(begin + at(sources.padding, other) - ends[-1])
            ends.append(ends[-1] + jnp.where(is_new, end - begin, 0))
    return Runs(jnp.stack(ends[1:]), jnp.stack(offsets))


def tiles_of(particles: Sorted, tile: int) -> Int[Array, "tile tiles"]:
    """An empty slot repeats its tile's first particle."""
    members = particles.members.reshape(-1, tile).T
    return jnp.maximum(jnp.where(members < 0, members[:1], members), 0)


def by_counting(keys: Int[Array, " n"], cells: int) -> tuple[Array, Array]:
    """For a CPU, on which XLA makes native code of a loop over scalars, and sorts slowly."""

    def count(counts: Array, key: Array) -> tuple[Array, Array]:
        def own(counts: Array) -> Array:
            return jax.lax.dynamic_slice(counts, (key,), (1,), allow_negative_indices=False)

        # Read after it is written, or XLA would copy the array.
        counts = jax.lax.dynamic_update_slice(
            counts, own(counts) + 1, (key,), allow_negative_indices=False
        )
        return counts, own(counts)[0] - 1

    counts, ranks = jax.lax.scan(count, jnp.zeros(cells, np.int32), keys)
    total, before = jax.lax.scan(lambda total, more: (total + more, total), np.int32(0), counts)
    starts = jnp.append(before, total)
    return starts, at(starts, keys) + ranks


def by_sorting(keys: Int[Array, " n"], cells: int) -> tuple[Array, Array]:
    keys, order = jax.lax.sort_key_val(keys.astype(np.uint32), _counting(len(keys)))
    starts = jnp.searchsorted(keys, jax.lax.iota(np.uint32, cells + 1), method="scan_unrolled")
    slots = jnp.zeros_like(order).at[order].set(_counting(len(keys)), unique_indices=True)
    return starts.astype(np.int32), slots


_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def at(table: Array, places: Int[Array, "*s"]) -> Array:
    """Along its last axis, for places that are known to lie within it."""
    return table.at[..., places].get(**_IN_BOUNDS)


def _most_rows(sources: int) -> int:
    return max(1, sources // _FEWEST_IN_A_ROW)


def _row_of(cells: Cells, across: list[Array], row: Array) -> Array:
    for place, count in zip(across, cells.counts[1:], strict=True):
        row = row * count + place
    return row


def _counting(count: int) -> Int[Array, " count"]:
    return jax.lax.iota(np.int32, count)
