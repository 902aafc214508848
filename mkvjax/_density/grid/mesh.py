"""The product of one or two axes. A law on it is a weight for each node: its share of the mass.

Where a law is finer than the grid, some weights are negative. They then still give the averages
of smooth functions, so a point is a law as well.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .axis import Axis, rows_with

Weights = Float[np.ndarray, " nodes"]
Places = Float[np.ndarray, "n axes"]

_PLACES_AT_ONCE = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    axes: tuple[Axis, ...]
    # What has been worked out for this mesh, for as long as it lives.
    kept: dict[Any, Any] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def nodes(self) -> Places:
        return product([axis.nodes for axis in self.axes])

    @functools.cached_property
    def volumes(self) -> Weights:
        return product([axis.volumes for axis in self.axes]).prod(1)

    @functools.cached_property
    def element_widths(self) -> Float[np.ndarray, "axes nodes"]:
        return product([np.repeat(axis.widths, axis.order) for axis in self.axes]).T

    def with_edges(self, edges: Sequence[np.ndarray]) -> "Mesh":
        pairs = [*zip(self.axes, edges, strict=True)]
        if all(np.array_equal(axis.edges, new) for axis, new in pairs):
            return self
        return Mesh(tuple(axis.with_edges(new) for axis, new in pairs))

    def lowered(self, by: int) -> "Mesh":
        """With fewer nodes in each element."""
        if by and ("lowered", by) not in self.kept:
            axes = (Axis(axis.edges, axis.order - by, axis.wraps) for axis in self.axes)
            self.kept["lowered", by] = Mesh(tuple(axes))
        return self.kept["lowered", by] if by else self

    def basis(self, places: Places) -> sparse.csr_array:
        """From a function's values at the nodes to those at the places."""
        nodes, shares = np.zeros((len(places), 1), int), np.ones((len(places), 1))
        for axis, along in zip(self.axes, places.T, strict=True):
            own, share = axis.located(along)
            nodes = (nodes[:, :, None] * axis.size + own[:, None]).reshape(len(places), -1)
            shares = (shares[:, :, None] * share[:, None]).reshape(len(places), -1)
        return rows_with(nodes, shares, self.size)

    def law_of(self, places: Places) -> Weights:
        pieces = np.array_split(places, math.ceil(len(places) / _PLACES_AT_ONCE))
        return np.sum([self.basis(piece).sum(0) for piece in pieces], 0) / len(places)

    def carried_to(self, other: "Mesh", weights: Float[np.ndarray, "nodes *more"]) -> np.ndarray:
        if other is self:
            return weights
        table = weights.reshape(*self.shape, -1)
        for place, (mine, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            ahead = np.moveaxis(table, place, 0)
            moved = mine.carried_to(theirs) @ ahead.reshape(mine.size, -1)
            table = np.moveaxis(moved.reshape(-1, *ahead.shape[1:]), 0, place)
        return table.reshape(other.size, *weights.shape[1:])

    def along(self, place: int, values: Weights) -> Float[np.ndarray, "elements order across"]:
        axis = self.axes[place]
        return np.moveaxis(values.reshape(self.shape), place, 0).reshape(axis.count, axis.order, -1)

    def marginal(self, place: int, weights: Weights) -> Float[np.ndarray, " size"]:
        return weights if len(self.axes) == 1 else weights.reshape(self.shape).sum(1 - place)

    def by_element(self, values: Weights, reduce: Any) -> Weights:
        """At each node, the sum or the maximum over its element."""
        table = values.reshape([n for axis in self.axes for n in (axis.count, axis.order)])
        reduced = reduce(table, tuple(range(1, table.ndim, 2)), keepdims=True)
        return np.broadcast_to(reduced, table.shape).ravel()

    def levelled(self, place: int, values: Float[np.ndarray, "*some nodes"]) -> np.ndarray:
        """Their mean along one axis, over each element."""
        table = values.reshape(-1, *(n for axis in self.axes for n in (axis.count, axis.order)))
        return np.broadcast_to(table.mean(2 * place + 2, keepdims=True), table.shape).reshape(
            values.shape
        )

    def spreads(self, weights: Weights) -> Float[np.ndarray, " axes"]:
        """Between the quartiles. It is not below the nodes' distance there."""
        found = []
        for place, axis in enumerate(self.axes):
            mass = np.abs(self.marginal(place, weights))
            low, high = np.searchsorted(np.cumsum(mass), np.array([0.25, 0.75]) * mass.sum())
            found.append(axis.nodes[high] - axis.nodes[low] + axis.volumes[[low, high]].mean())
        return np.array(found)

    def typical(self, weights: Weights, count: int, tails: float) -> Int[np.ndarray, " count"]:
        """Nodes that are spread as the law is, but for this share at each end of an axis."""
        chances = np.maximum(weights, 0).reshape(self.shape)
        for place, axis in enumerate(self.axes):
            mass = self.marginal(place, np.maximum(weights, 0))
            is_outer = (mass.cumsum() < tails) | (mass[::-1].cumsum()[::-1] < tails)
            np.moveaxis(chances, place, 0)[is_outer & (not axis.wraps)] = 0
        return np.searchsorted(chances.cumsum(), (np.arange(count) + 0.5) / count * chances.sum())

    def distance(self, change: Weights, spreads: Float[np.ndarray, " axes"]) -> float:
        """How far this change moves the mass along an axis, in units of the spread."""
        found = 0.0
        for place, axis in enumerate(self.axes):
            mass = self.marginal(place, change)
            passed = np.cumsum(mass)
            # Each tail is summed from its own end, where rounding would else outweigh it.
            half = int(np.abs(mass).argmax())
            passed[half:] = mass[half:] - np.cumsum(mass[::-1])[::-1][half:]
            passed -= passed @ axis.volumes / axis.widths.sum() if axis.wraps else 0
            found = max(found, float(np.abs(passed) @ axis.volumes / spreads[place]))
        return found


def product(values: Sequence[Float[np.ndarray, " _"]]) -> Places:
    return np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(-1, len(values))
