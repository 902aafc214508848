"""The Fokker-Planck operator on a mesh, by discontinuous Galerkin elements.

The drift is upwinded between elements, and the diffusion takes the mean of the two local
(one-sided) forms. So mass is conserved, a coordinate may lack noise, and a mirror symmetry is kept.
The operator is `outer @ diag(rates) @ inner`, and only the rates depend on the coefficients.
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
    """The matrices of one axis. They act on a function's values at the nodes."""

    slope: Matrix  # within the elements
    second: Matrix
    across: Matrix  # the slope with the jumps between elements
    mixed: Matrix  # the outer one of two such slopes
    jump: Matrix  # at each face, from below to above
    mirrored: Matrix  # the part of that which is taken at the other coordinate's mirror image
    below: Matrix  # from weights to the density on this side of each face
    above: Matrix
    mean: Matrix  # a drift's value at each face
    push: Matrix  # the slope at each wall, inwards
    at_walls: Matrix  # from weights to the density there
    on_walls: Matrix


class Stencil:
    def __init__(self, mesh: Mesh, ends: Sequence[tuple[End, End]], columns: int):
        lines = [_line(axis, end) for axis, end in zip(mesh.axes, ends, strict=True)]
        self.mesh, self._axes = mesh, len(lines)

        def whole(place: int, matrix: Matrix, other: Matrix | None = None) -> Matrix:
            if self._axes == 1:
                return matrix
            size = mesh.shape[1 - place]
            pair = matrix, sparse.eye_array(size) if other is None else other
            return Matrix(sparse.kron(pair[place], pair[1 - place], "csr"))

        def of_each(name: str) -> list[Matrix]:
            return [whole(place, getattr(line, name)) for place, line in enumerate(lines)]

        terms, jumps = [*of_each("slope"), *of_each("second")], of_each("jump")
        if columns > len(terms):
            first, second = (whole(n, lines[n].mixed, lines[1 - n].across) for n in (0, 1))
            terms.append(first + second)
        for place in (n for n, end in enumerate(ends) if End.BOUNCE in end):
            flip = Matrix(sparse.eye_array(mesh.shape[1 - place], format="csr"))[::-1]
            jumps[place] = jumps[place] + whole(place, lines[place].mirrored, flip)
        same = rows_with(np.tile(np.arange(mesh.size), columns)[:, None], np.ones(1), mesh.size)
        self.outer = sparse.csc_array(_stacked([*terms, *jumps, *jumps, *of_each("push")]).T)
        self.inner = _stacked([same, *of_each("below"), *of_each("above"), *of_each("at_walls")])
        self._entries = np.diff(self.inner.indptr)
        # At each face: the drift if it goes up, the drift if it goes down, the noise at a wall.
        drift, noise = (Matrix(sparse.block_diag(of_each(n), "csr")) for n in ("mean", "on_walls"))
        noise.indices += self._axes * mesh.size
        shape = len(drift.indptr) - 1, columns * mesh.size
        parts = [Matrix((m.data, m.indices, m.indptr), shape) for m in (drift, drift, noise)]
        self._at_faces, self._signs = _stacked(parts), np.repeat([1.0, -1.0, 1.0], shape[0])

    def rates(self, coefficients: Coefficients) -> Float[np.ndarray, " terms"]:
        flat = coefficients.ravel()
        at_faces = self._at_faces @ flat
        return np.concatenate([flat, at_faces * (at_faces * self._signs > 0)])

    def change(self, coefficients: Coefficients, weights: Weights) -> Weights:
        """The weights' derivative in time."""
        return self.outer @ (self.rates(coefficients) * (self.inner @ weights))

    def scaled(self, coefficients: Coefficients) -> Matrix:
        inner, rates = self.inner, np.repeat(self.rates(coefficients), self._entries)
        return Matrix((inner.data * rates, inner.indices, inner.indptr), shape=inner.shape)

    def linearised(self, coefficients: Coefficients, weights: Weights) -> Matrix:
        """From a small change in the coefficients, laid flat, to what `outer` acts on."""
        at_faces, size = self._at_faces @ coefficients.ravel(), coefficients.size
        sides = np.concatenate([np.ones(size), (at_faces > 0) == (self._signs > 0)])
        matrix = _stacked([Matrix(sparse.eye_array(size, format="csr")), self._at_faces])
        matrix.data *= np.repeat(sides * (self.inner @ weights), np.diff(matrix.indptr))
        return matrix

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
    return Matrix(sparse.vstack(matrices, "csr"))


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
    leap = on_faces(-high_end * inside, low_end * inside)
    from_below = on_faces(high_end * (inside | last) / volumes[lower], np.zeros(1))
    from_above = on_faces(np.zeros(1), low_end * (inside | first) / volumes[upper])
    slopes = (unit.slopes / axis.widths[:, None, None]).reshape(size, -1)
    slope = rows_with(np.repeat(nodes, axis.order, 0), slopes, size)
    forward, backward = (Matrix(slope + side.T @ leap) for side in (from_below, from_above))
    mass, inverse = sparse.diags_array(volumes), sparse.diags_array(-0.5 / volumes)
    across = (forward + backward) / 2
    # A wall pushes with the noise that there is on it, and along its normal. So that push is taken
    # out of the second derivatives, where it would stay if the noise fades, and go aslant.
    floor, ceiling = at((End.WALL,))
    normal = on_faces(high_end * ceiling, -low_end * floor)
    at_walls = on_faces(high_end * ceiling / volumes[lower], low_end * floor / volumes[upper])
    opened = at_walls.T @ normal
    second = inverse @ (forward.T @ mass @ forward + backward.T @ mass @ backward)
    # A drift is singular at a pole, where its product with the sine is smooth.
    weigh = np.sin(np.pi * axis.nodes) if End.POLE in ends else np.ones(size)
    shares = high_end * (inside | last) * weigh[lower], low_end * (inside | first) * weigh[upper]
    total = sum(share.sum(1, keepdims=True) for share in shares) + ~(inside | first | last)
    return _Line(
        slope,
        Matrix(second + opened @ across),
        across,
        Matrix(2 * inverse @ across.T @ mass + opened),
        on_faces(
            unit.weights * stops[1] - high_end * (inside | last),
            low_end * (inside | first) - unit.weights * stops[0],
        ),
        on_faces(high_end * bounces[1], -low_end * bounces[0]),
        from_below,
        from_above,
        on_faces(shares[0] / total, shares[1] / total),
        Matrix(-normal @ across),
        at_walls,
        on_faces(high_end * ceiling, low_end * floor),
    )
