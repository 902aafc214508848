"""Values at the nodes that integrate as a function does, also if it jumps between them.

They are those of its projection on each element's polynomials. The integrals for that are taken on
panels, which are split until a panel's own nodes foretell the function at its edges.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .mesh import Mesh, Places

# From which of several functions is meant at each place, and the places, to their values.
Functions = Callable[[Int[np.ndarray, " n"], Places], Float[np.ndarray, "n outputs"]]

_INSET = 1e-10  # of a panel, so that a jump on its very edge is none
_VALUES_AT_ONCE = 2**17
_SMOOTH = 1e-3  # a smaller miss is taken for that of a smooth function
_BLURRED = 1e-7  # of a centre's size: nearer to it, rounding blurs the distance
_A_ROUND = 0.3
_SPLIT = {1: 4, 2: 2}  # by the number of axes


class Projection(NamedTuple):
    values: Float[np.ndarray, "functions nodes outputs"]
    depth: float  # the halvings that the finest panel took


class _Panels(NamedTuple):
    """Boxes within the unit element, in the order of their slots: by function, then element."""

    slots: Int[np.ndarray, " panels"]
    low: Float[np.ndarray, "panels axes"]
    width: Float[np.ndarray, "panels axes"]

    def at(self, chosen: np.ndarray | slice) -> "_Panels":
        return _Panels(*(each[chosen] for each in self))

    def split(self, pieces: Int[np.ndarray, "panels axes"]) -> "_Panels":
        counts = pieces.prod(1)
        parents = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        (slots, low, width), pieces = self.at(parents), pieces[parents]
        steps = np.stack([ranks % pieces[:, 0], ranks // pieces[:, 0]], 1)[:, : pieces.shape[1]]
        return _Panels(slots, low + steps * width / pieces, width / pieces)


def projected(
    functions: Functions,
    mesh: Mesh,
    outputs: int,
    tolerance: float,
    most_values: float,
    *,
    pieces: int = 1,
    centres: Places | None = None,
    parts: bool = False,
) -> Projection:
    """To a tolerance relative to each output's size on each element, if the work allows.

    It begins with so many `pieces` of an element along each axis. There is one function, or one
    for each of the `centres`, at which it may be singular. If it `parts`, panels end there.
    """
    axes, order = len(mesh.axes), mesh.axes[0].order
    counts = [axis.count for axis in mesh.axes]
    slots = math.prod(counts) * (1 if centres is None else len(centres))
    panels = _Panels(np.arange(slots), np.zeros((slots, axes)), np.ones((slots, axes)))
    panels = panels.split(np.full((slots, axes), pieces))
    if centres is not None and parts:
        panels = _parted_at(centres, panels, mesh)
    found, sizes = np.zeros((slots, order**axes, outputs)), np.zeros((slots, outputs))
    each, rounds = (order + 2) ** axes * outputs, 0
    while len(panels.slots):
        most_values -= len(panels.slots) * each * (rounds > 0)
        step, rounds = max(1, _VALUES_AT_ONCE // each), rounds + 1
        batches = [panels.at(slice(n, n + step)) for n in range(0, len(panels.slots), step)]
        moments, misses, largest = map(
            np.concatenate, zip(*(_measured(functions, mesh, p) for p in batches), strict=True)
        )
        # The first size that is seen stays, as those beside a pole would grow without end.
        own = panels.slots[firsts := _firsts(panels.slots)]
        sizes[own] = np.where(sizes[own] > 0, sizes[own], np.maximum.reduceat(largest, firsts))
        if centres is not None and rounds == 1:
            sizes = _no_less_than_near(centres, sizes, mesh)
        share = panels.width.prod(1)[:, None]
        relative = np.nan_to_num(misses / sizes[panels.slots, None], nan=0, posinf=1).max(2)
        # Gauss's rule has twice the order of the polynomial whose miss this is.
        errors = share * np.minimum(relative, 1) * np.minimum(relative / _SMOOTH, 1)
        splits = np.where(errors > tolerance, _SPLIT[axes], 1)
        if centres is not None and axes == 1:
            owners, own = np.divmod(panels.slots, counts[0])
            axis, at = mesh.axes[0], centres[owners, 0]
            middles = axis.edges[own] + axis.widths[own] * (panels.low + panels.width / 2)[:, 0]
            splits[np.abs(middles - at) < _BLURRED * np.abs(at)] = 1
        is_open = splits.max(1) > 1
        # A share of the work that is left goes to the worst panels.
        order_of_need = np.argsort(-errors.max(1) * is_open)
        spent = np.cumsum(splits[order_of_need].prod(1)) * each
        is_open[order_of_need[spent > _A_ROUND * most_values]] = False
        if len(done := panels.slots[~is_open]):
            firsts = _firsts(done)
            found[done[firsts]] += np.add.reduceat(moments[~is_open], firsts)
        panels = panels.at(is_open).split(splits[is_open])
    table = found.reshape(-1, *counts, *[order] * axes, outputs)
    table = table.swapaxes(2, 3) if axes == 2 else table
    return Projection(table.reshape(-1, mesh.size, outputs), (rounds - 1) * math.log2(_SPLIT[axes]))


def _firsts(slots: Int[np.ndarray, " panels"]) -> Int[np.ndarray, " slots"]:
    return np.flatnonzero(np.diff(slots, prepend=-1))


def _no_less_than_near(centres: Places, sizes: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A tail that has died away needs no panels of its own."""
    owners = [axis.owners(along) for axis, along in zip(mesh.axes, centres.T, strict=True)]
    table = sizes.reshape(len(centres), *(axis.count for axis in mesh.axes), -1)
    near = np.expand_dims(table[np.arange(len(centres)), *owners], tuple(range(1, table.ndim - 1)))
    return np.maximum(table, near / 100).reshape(sizes.shape)


def _parted_at(centres: Places, panels: _Panels, mesh: Mesh) -> _Panels:
    """With equal panels on all sides of each centre, so that the sides of a pole cancel."""
    own, lows, widths = np.arange(len(centres)), [], []
    for axis, along in zip(mesh.axes, centres.T, strict=True):
        owners = axis.owners(along)
        at = (along - axis.edges[owners]) / axis.widths[owners]
        own, reach = own * axis.count + owners, np.minimum(at, 1 - at)
        lows.append(np.stack([at - reach, at, np.where(at < 0.5, 2 * at, 0)]))
        widths.append(np.stack([reach, reach, 1 - 2 * reach]))
    choices = [*itertools.product(range(3), repeat=len(mesh.axes))]
    low, width = (
        np.vstack([np.stack([table[n][c] for n, c in enumerate(each)], 1) for each in choices])
        for table in (lows, widths)
    )
    added = _Panels(np.tile(own, len(choices)), low, width).at(width.min(1) > 0)
    kept = panels.at(~np.isin(panels.slots, own))
    joined = _Panels(*map(np.concatenate, zip(kept, added, strict=True)))
    return joined.at(np.argsort(joined.slots, kind="stable"))


def _measured(functions: Functions, mesh: Mesh, panels: _Panels) -> tuple[np.ndarray, ...]:
    """What each panel adds to its element's nodes, its miss along each axis, and its size."""
    unit, count, axes = mesh.axes[0].element, len(panels.slots), len(mesh.axes)
    order, marks = len(unit.nodes), np.append(unit.nodes, [_INSET, 1 - _INSET])
    owners, element = np.divmod(panels.slots, math.prod(axis.count for axis in mesh.axes))
    elements = np.unravel_index(element, [axis.count for axis in mesh.axes])
    within = panels.low[:, :, None] + panels.width[:, :, None] * marks
    places = np.empty((count, *[len(marks)] * axes, axes))
    for n, (axis, own) in enumerate(zip(mesh.axes, elements, strict=True)):
        along = axis.edges[own, None] + axis.widths[own, None] * within[:, n]
        places[..., n] = along if axes == 1 else np.expand_dims(along, 2 - n)
    values = functions(np.repeat(owners, len(marks) ** axes), places.reshape(-1, axes))
    # With the panels last, each step below is one product of matrices.
    values = np.moveaxis(values.reshape(*places.shape[:-1], -1), 0, -1).copy()
    foretell, misses = np.hstack([unit.basis(marks[order:]), -np.eye(2)]), []
    finite = values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0)
    for n in range(axes):
        misses.append(np.abs(np.tensordot(foretell, finite, (1, n))).max(tuple(range(axes))).T)
    moments = values[(slice(order),) * axes]
    low, high = (extreme(moments, tuple(range(axes))).T for extreme in (np.min, np.max))
    largest = high - low + _SMOOTH * np.abs(high)
    moments = np.moveaxis(moments, -1, 0).copy()
    for n in range(axes):
        if len(part := np.flatnonzero(panels.width[:, n] < 1)):
            shares = unit.basis(within[part, n, :order]) * (unit.weights[:, None] / unit.weights)
            shares *= panels.width[part, n, None, None]
            ahead = np.moveaxis(moments[part], 1 + n, 1)
            added = shares.swapaxes(1, 2) @ ahead.reshape(len(part), order, -1)
            moments[part] = np.moveaxis(added.reshape(ahead.shape), 1, 1 + n)
    return moments.reshape(count, order**axes, -1), np.stack(misses, 1), largest
