"""The Fokker-Planck operator on a mesh, by discontinuous Galerkin elements.

The diffusion takes the mean of the two local (one-sided) forms. The drift's flux is central where
the noise resolves it, and upwind elsewhere. So mass is conserved, a coordinate may lack noise, and
a mirror symmetry is kept. It acts on the products of coefficients and weights: a flux made of their
separate values at a face would let a coarse tail grow.
"""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from .axis import Axis, rows_with
from .mesh import Mesh, Weights

# The drift along each axis; half of the noise's variance along each; half of their covariance.
Coefficients = Float[np.ndarray, "columns nodes"]
Matrix = sparse.csr_array


class End(enum.Enum):
    WALL = enum.auto()  # noise is mirrored along its normal
    POLE = enum.auto()  # of a sphere, where the axis ends but the domain does not
    STOP = enum.auto()  # what the drift carries there stays in the last element
    BOUNCE = enum.auto()  # it comes back with the other coordinate's sign changed


class _Line(NamedTuple):
    """The matrices of one axis. Unless it says otherwise, each acts on a function's values."""

    slope: Matrix  # with the jumps between elements
    second: Matrix
    mixed: Matrix  # the outer one of two slopes along different axes
    push: Matrix  # the slope at each wall, inwards
    jump: Matrix  # at each face, from below to above
    mirrored: Matrix  # the part of that which is taken at the other coordinate's mirror image
    within: Matrix  # the slope without the jumps
    mean: Matrix  # from weights to the mean of the densities on both sides of each face
    gap: Matrix  # and to half of their difference
    at_walls: Matrix  # and to the density at each wall
    on_walls: Matrix  # a function's value there
    drift: Matrix  # its value beside each face, times the nodes' distance there
    noise: Matrix  # its value beside each inner face


class Stencil:
    """The operator is `outer` times terms that are local: products, upwind fluxes, and pushes."""

    def __init__(self, mesh: Mesh, ends: Sequence[tuple[End, End]], columns: int):
        lines = [_line(axis, end) for axis, end in zip(mesh.axes, ends, strict=True)]
        self.mesh, axes, size = mesh, len(lines), mesh.size

        def whole(place: int, matrix: Matrix, other: Matrix | None = None) -> Matrix:
            if axes == 1:
                return matrix
            pair = matrix, sparse.eye_array(mesh.shape[1 - place]) if other is None else other
            return Matrix(sparse.kron(pair[place], pair[1 - place], "csr"))

        def of_each(name: str) -> list[Matrix]:
            return [whole(place, getattr(line, name)) for place, line in enumerate(lines)]

        def on_columns(name: str, first: int) -> Matrix:
            """Each axis's acts on a column of its own, of coefficients or products laid flat."""
            blocks = [
                Matrix(
                    (m.data, m.indices + n * size, m.indptr), (len(m.indptr) - 1, columns * size)
                )
                for n, m in enumerate(of_each(name), first)
            ]
            return _stacked(blocks)

        jumps = of_each("jump")
        for place in (n for n, end in enumerate(ends) if End.BOUNCE in end):
            flip = Matrix(sparse.eye_array(mesh.shape[1 - place], format="csr"))[::-1]
            jumps[place] = jumps[place] + whole(place, lines[place].mirrored, flip)
        central = zip(of_each("within"), of_each("mean"), jumps, strict=True)
        terms = [*(slope + mean.T @ jump for slope, mean, jump in central), *of_each("second")]
        if columns > len(terms):
            first, second = (whole(n, lines[n].mixed, lines[1 - n].slope) for n in (0, 1))
            terms.append(first + second)
        self.outer = sparse.csc_array(_stacked([*terms, *jumps, *of_each("push")]).T)
        self._gap, self._at_walls = on_columns("gap", 0), _stacked(of_each("at_walls"))
        self._on_walls = on_columns("on_walls", axes)
        self._at_faces = _stacked(
            [on_columns("drift", 0), on_columns("noise", axes), self._on_walls]
        )
        # The terms' entries, by the weight and by the product that each multiplies.
        self._products = _stacked([Matrix(sparse.eye_array(columns * size)), self._gap])
        same = self._products.data, self._products.indices % size, self._products.indptr
        self._terms = _stacked([Matrix(same, (len(same[2]) - 1, size)), self._at_walls])

    def change(self, coefficients: Coefficients, weights: Weights) -> Weights:
        """The weights' derivative in time."""
        (upwind, pushes), products = self._rates(coefficients), (coefficients * weights).ravel()
        terms = products, upwind * (self._gap @ products), pushes * (self._at_walls @ weights)
        return self.outer @ np.concatenate(terms)

    def terms(self, coefficients: Coefficients) -> Matrix:
        """From the weights."""
        upwind, pushes = self._rates(coefficients)
        matrix = _by_row(self._terms, np.concatenate([np.ones(coefficients.size), upwind, pushes]))
        matrix.data[: self._products.nnz] *= coefficients.ravel()[self._products.indices]
        return matrix

    def linearised(self, coefficients: Coefficients, weights: Weights) -> Matrix:
        """The terms from a small change in the coefficients, laid flat, with the upwinding held."""
        upwind, pushes = self._rates(coefficients)
        products = _by_row(self._products, np.append(np.ones(coefficients.size), upwind))
        products.data *= weights[products.indices % len(weights)]
        return _stacked(
            [products, _by_row(self._on_walls, (pushes > 0) * (self._at_walls @ weights))]
        )

    def _rates(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """At each face, how far its flux is taken from below, from -1 to 1; and a wall's noise."""
        drift, noise, on_walls = (self._at_faces @ coefficients.ravel()).reshape(3, -1)
        excess = np.maximum(np.abs(drift) - noise, 0)
        return np.copysign(excess / (np.maximum(excess, noise) + 1e-300), drift), np.maximum(
            on_walls, 0
        )

    @functools.cached_property
    def identity(self) -> sparse.csc_array:
        return sparse.csc_array(sparse.eye_array(self.mesh.size))

    @functools.cached_property
    def fluxes(self) -> sparse.csc_array:
        """On one axis, `outer` summed up to each node: the flux that passes there.

        In this form rounding makes no mass, however rarely a barrier is crossed.
        """
        outer, size = self.outer, self.mesh.size
        columns = np.repeat(np.arange(len(outer.indptr) - 1), np.diff(outer.indptr))
        anchors = np.append(outer.indices, 0)[outer.indptr[:-1]]
        offsets = outer.indices - anchors[columns]
        offsets = (offsets + size // 2) % size - size // 2 if self.mesh.axes[0].wraps else offsets
        first, last = np.zeros((2, len(anchors)), int)
        np.minimum.at(first, columns, offsets)
        np.maximum.at(last, columns, offsets)
        band = np.zeros((len(anchors), (last - first).max() + 1))
        np.add.at(band, (columns, offsets - first[columns]), outer.data)
        steps = np.arange(band.shape[1])
        sums = np.where(steps < (last - first)[:, None], band.cumsum(1), 0)
        matrix = rows_with(((anchors + first)[:, None] + steps) % size, sums, size)
        matrix.eliminate_zeros()
        return sparse.csc_array(matrix.T)


def _stacked(matrices: Sequence[Matrix]) -> Matrix:
    return Matrix(sparse.vstack(matrices, "csr")) if matrices[1:] else matrices[0]


def _by_row(matrix: Matrix, factors: np.ndarray) -> Matrix:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return Matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def _line(axis: Axis, ends: tuple[End, End]) -> _Line:
    """Face n lies below element n. On a ring, the last face is the first, and is left empty."""
    unit, count, size, volumes = axis.element, axis.count, axis.size, axis.volumes
    nodes, faces = np.arange(size).reshape(count, -1), np.arange(count + 1)
    (low_end, high_end), outer = unit.basis(np.array([0.0, 1.0])), np.array([0, count])
    lower, upper = nodes[(faces - 1) % count], nodes[faces % count]
    both = np.hstack([lower, upper])

    def at(kinds: tuple[End, ...]) -> np.ndarray:
        """For each of the outer faces, a column that marks it if it is of such a kind."""
        marks = [(faces == face) * (end in kinds) for face, end in zip(outer, ends, strict=True)]
        return np.array(marks)[:, :, None] * (not axis.wraps)

    def on_faces(below: np.ndarray, above: np.ndarray) -> Matrix:
        values = np.hstack([np.broadcast_to(side, lower.shape) for side in (below, above)])
        matrix = rows_with(both, values, size)
        matrix.eliminate_zeros()
        return matrix

    inside = ((faces < count) & ((faces > 0) | axis.wraps))[:, None]
    (first, last), stops, bounces = at((End.STOP, End.BOUNCE)), at((End.STOP,)), at((End.BOUNCE,))
    has_below, has_above = inside | last, inside | first
    below, above = high_end * has_below / volumes[lower], low_end * has_above / volumes[upper]
    slopes = (unit.slopes / axis.widths[:, None, None]).reshape(size, -1)
    within = rows_with(np.repeat(nodes, axis.order, 0), slopes, size)
    leap, mean, gap = (
        on_faces(-high_end * inside, low_end * inside),
        *(on_faces(below / 2, sign * above / 2) for sign in (1, -1)),
    )
    # The two one-sided slopes are this one, plus and minus the other.
    slope, aside = Matrix(within + mean.T @ leap), Matrix(gap.T @ leap)
    outer_slope, outer_aside = (
        _by_row(Matrix(_by_row(each, volumes).T), -1 / volumes) for each in (slope, aside)
    )
    # A wall pushes with the noise that there is on it, and along its normal. So that push is taken
    # out of the second derivatives, where it would stay if the noise fades, and go aslant.
    floor, ceiling = at((End.WALL,))
    normal = on_faces(high_end * ceiling, -low_end * floor)
    at_walls = on_faces(high_end * ceiling / volumes[lower], low_end * floor / volumes[upper])
    mixed = Matrix(outer_slope + at_walls.T @ normal)
    nearest = np.eye(axis.order)[[-1, 0], None] / 2
    reach = np.minimum(axis.widths[(faces - 1) % count], axis.widths[faces % count]) / axis.order
    return _Line(
        slope,
        Matrix(mixed @ slope + outer_aside @ aside),
        mixed,
        Matrix(-normal @ slope),
        on_faces(
            unit.weights * stops[1] - high_end * has_below,
            low_end * has_above - unit.weights * stops[0],
        ),
        on_faces(high_end * bounces[1], -low_end * bounces[0]),
        within,
        mean,
        gap,
        at_walls,
        on_faces(high_end * ceiling, low_end * floor),
        on_faces(nearest[0] * has_below * reach[:, None], nearest[1] * has_above * reach[:, None]),
        on_faces(nearest[0] * inside, nearest[1] * inside),
    )
