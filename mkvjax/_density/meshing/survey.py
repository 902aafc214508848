"""Looks at laws on a mesh for what it lacks, and makes the next mesh."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.field import Field, Law, Table
from mkvjax._density.grid.mesh import Mesh, Weights

from .box import further, is_closed
from .defects import defects_of
from .jumps import jumps_along, with_edges_at
from .needs import Need, added_for, joined, kept_of, pieces_for, spread_evenly
from .wells import need_of_wells

# By the number of axes. The box ends where the mass is this share of the fineness, or of what the
# polynomials leave out: an unresolved law spills into its neighbours, however far the box reaches.
_BOX = {1: 1e-5, 2: 1e-3}
_SPILLS = {1: 1e-7, 2: 1e-2}
_TAILS = {1: 0.2, 2: 0.4}  # the power of its mass by which a coarse tail's roughness is divided
_WIDENING = {1: 2.0, 2: 1.3}  # from the last element to a new one
_MOST_ADDED = {1: 8, 2: 1}  # elements at an end, at once
_RESOLVED = 0.1  # of an element's mass
_SLOWEST_TAIL = 0.1  # the least share by which a tail is taken to fall from element to element
_MOMENTS = 32  # in a curve
_SLOW = 0.2  # of the middle modes: if the last are larger, the law is not smooth there


class Sight(NamedTuple):
    """A law that the mesh must hold."""

    weights: Weights
    share: float = 1.0  # how much its details count
    table: Table | None = None  # of the outputs that are read from it


@dataclasses.dataclass(frozen=True)
class Survey:
    field: Field
    law: Law
    needs: list[Need]
    defect: float = 0.0  # in spreads, what the coefficients do between the nodes may change
    others: tuple[tuple[Field, Law], ...] = ()  # with other parameters, on the same mesh

    @classmethod
    def of(
        cls, field: Field, sights: Sequence[Sight], least: float, law: Law | None = None
    ) -> "Survey":
        """Of the laws alone. An output's spread counts as `least` if it is less."""
        each = []
        for sight in sights:
            counts = _importance(field, sight, least)
            each.append([_need(field.mesh, n, sight, counts) for n in range(field.system.axes)])
        law = law or field.driven_by(sights[-1].weights)[0]
        return cls(field, law, [*map(joined, zip(*each, strict=True))])

    def with_coefficients(self, weights: Weights, law: Law) -> "Survey":
        """Also of the drift and the noise, whose narrow features no node may have met."""
        if self.field.system.is_polynomial("drift", "diffusion"):
            return self
        defects = defects_of(self.field, weights, law)
        needs = [
            need._replace(rough=np.maximum(need.rough, own))
            for need, own in zip(self.needs, defects, strict=True)
        ]
        defect = max(self.defect, sum(float(own.sum()) for own in defects))
        return dataclasses.replace(self, needs=needs, defect=defect)

    def with_wells(self, weights: Weights, fineness: float) -> "Survey":
        if self.field.system.axes > 1:
            return self
        wells = need_of_wells(self.field, weights, self.law, fineness)
        return dataclasses.replace(self, needs=[joined([self.needs[0], wells])])

    def joined(self, other: "Survey") -> "Survey":
        needs = [*map(joined, zip(self.needs, other.needs, strict=True))]
        defect, others = max(self.defect, other.defect), (*self.others, (other.field, other.law))
        return dataclasses.replace(self, needs=needs, defect=defect, others=others)

    @property
    def worst(self) -> float:
        return max(need.worst for need in self.needs)

    @property
    def rims(self) -> Float[np.ndarray, "axes 2"]:
        return np.where(self._is_open, [need.rims for need in self.needs], 0)

    @property
    def beyond(self) -> float:
        """The weighed mass that the box leaves out, if its tails go on as they end."""
        ratios = np.array(
            [need.mass[[0, -1]] / (need.mass[[1, -2]] + 1e-300) for need in self.needs]
        )
        return float(np.sum(4 * self.rims / np.maximum(1 - ratios, _SLOWEST_TAIL)))

    @property
    def sure_rims(self) -> Float[np.ndarray, "axes 2"]:
        return np.where(self._is_open, [need.sure_rims for need in self.needs], 0)

    @functools.cached_property
    def _is_open(self) -> list[list[bool]]:
        axes = range(len(self.needs))
        return [[not is_closed(self.field, self.law, n, side) for side in (0, 1)] for n in axes]

    def widened(self, fineness: float) -> Mesh:
        """With more elements at each end that needs and allows them, and no other change."""
        return self._finished([axis.edges for axis in self.field.mesh.axes], fineness)

    def next_mesh(self, fineness: float, most_nodes: int, coarsens: bool = True) -> Mesh:
        mesh, system, floor = self.field.mesh, self.field.system, _BOX[len(self.needs)] * fineness
        cuts, pieces = [], []
        for n, (axis, need) in enumerate(zip(mesh.axes, self._symmetric, strict=True)):
            is_cut = [coarsens and math.isinf(bound) for bound in system.sides[n].kind.bounds]
            kept, own = kept_of(need, floor, is_cut), pieces_for(axis, need, fineness)
            cuts.append(axis.edges[kept.start : kept.stop + 1])
            pieces.append(np.maximum(own[kept], 1 - coarsens))
        size = math.prod((own.sum() + 1) * mesh.axes[0].order for own in pieces)
        thinning = min(1, most_nodes / size) ** (1 / system.axes)
        pairs = zip(cuts, pieces, strict=True)
        edges = [spread_evenly(own, thinning * each, system.axes) for own, each in pairs]
        through = np.array([[np.quantile(own, share) for own in cuts] for share in (0.37, 0.61)])
        jumps = [np.zeros(0)] * system.axes
        for n, (field, law) in itertools.product(
            range(system.axes), [(self.field, self.law), *self.others]
        ):
            jumps[n] = np.append(jumps[n], jumps_along(field, law, n, through))
        edges = [*map(with_edges_at, edges, jumps)]
        return self._finished(edges, fineness)

    @property
    def _symmetric(self) -> list[Need]:
        """A velocity that bounces needs each node's mirror image."""
        bouncing = self.field.system.bouncing
        return [n.mirrored() if bouncing == 1 - axis else n for axis, n in enumerate(self.needs)]

    def _finished(self, edges: list[np.ndarray], fineness: float) -> Mesh:
        system = self.field.system
        for n, need in enumerate(self._symmetric):
            # Nothing spills along a frozen axis, which so is as easily widened as a line.
            axes = 1 if n == system.frozen else system.axes
            floor = max(_BOX[system.axes] * fineness, _SPILLS[axes] * min(self.worst, 1))
            is_mirrored = system.bouncing == 1 - n
            for side in (0, 1):
                if self.sure_rims[n, [0, 1] if is_mirrored else side].max() > floor:
                    count = min(added_for(need, side, floor), _MOST_ADDED[axes])
                    edges[n] = further(
                        self.field, self.law, n, side, edges[n], [_WIDENING[axes]] * count
                    )
            if is_mirrored and np.abs(edges[n] + edges[n][::-1]).max() > 0:
                upper = edges[n][edges[n] > 1e-9 * np.diff(edges[n]).min()]
                edges[n] = np.concatenate([-upper[::-1], [0] * (len(edges[n]) % 2), upper])
        return self.field.mesh.with_edges(edges)


def spreads_of(weights: Weights, table: Table) -> Float[np.ndarray, " outputs"]:
    return np.abs(weights) @ np.abs(table - weights @ table)


def _importance(field: Field, sight: Sight, least: float) -> Weights:
    """By how many of its spreads an output or a feature stands out, on each element."""
    found, weights = np.ones(field.mesh.size), sight.weights
    for table, floor in ((field.features, 0), (sight.table, least)):
        if table is not None and table.size:
            means = weights @ table
            spreads = spreads_of(weights, table) + floor + 1e-9 * np.abs(means) + 1e-300
            found = np.maximum(found, (np.abs(table - means) / spreads).max(1))
    return found


def _need(mesh: Mesh, place: int, sight: Sight, importance: Weights) -> Need:
    axis, table = mesh.axes[place], mesh.along(place, sight.weights)
    counts = mesh.along(place, importance)
    modes = (np.abs(axis.element.modes @ table) * counts.max(1, keepdims=True)).sum(2)
    left = np.hypot(modes[:, -1], modes[:, -2] / 2)
    is_slow = left > _SLOW * modes[:, -5:-3].max(1)
    coarseness = np.minimum(left / (_RESOLVED * modes[:, 0] + 1e-300), 1)
    is_sure = (coarseness < 1)[[0, -1]] & (table.sum((1, 2))[[0, -1]] > 0)
    # Between two wells the mass is small, but its relative error sets how much each well gets.
    mass = np.abs(table).sum((1, 2))
    level = np.minimum(np.maximum.accumulate(mass), np.maximum.accumulate(mass[::-1])[::-1])
    left *= sight.share * np.maximum(level / np.maximum(mass, 1e-300), 1)
    # What a tail's elements leave out spills further, and would make the box grow.
    spills = coarseness / np.clip(level / level.max(), 1e-12, 1) ** _TAILS[len(mesh.axes)]
    left *= np.maximum(spills, 1)
    weighed, half = (np.abs(table) * counts).sum(2), axis.order // 2
    rims, bare = (np.array([t[0, :half].sum(), t[-1, -half:].sum()]) for t in (weighed, abs(table)))
    # What lies at the end of the box for a mere moment, as a point's ripples do, does no harm.
    rims, bare = (min(1, _MOMENTS * sight.share) * each for each in (rims, bare))
    return Need(left, left * is_slow, weighed.sum(1), rims, np.where(is_sure, rims, bare))
