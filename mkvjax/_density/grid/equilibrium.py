"""The stationary law of fixed coefficients, and how it answers a change in them."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import linalg

from .mesh import Weights
from .stencil import Coefficients, Stencil

Changes = Float[np.ndarray, "nodes some"]

# A pinned node that is this much lighter than another has cost as many digits.
_TOO_LIGHT = 1e3


class Singular(Exception):
    """The grid has no single stationary law."""


def factored(matrix: Any, axes: int) -> linalg.SuperLU:
    """On two axes, pivots off the diagonal would undo the ordering that keeps the fill small."""
    options: Any = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
    try:
        if axes == 1:
            return linalg.splu(sparse.csc_array(matrix), "NATURAL")
        return linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options)
    except RuntimeError as error:
        raise Singular from error


class Equilibrium:
    """Nothing moves along a `frozen` axis, so each of its nodes keeps the mass of `guess` there."""

    def __init__(
        self, stencil: Stencil, coefficients: Coefficients, guess: Weights, frozen: int | None
    ):
        self._stencil, self._coefficients, mesh = stencil, coefficients, stencil.mesh
        self._is_line = len(mesh.axes) == 1
        self._outer = stencil.fluxes if self._is_line else stencil.outer
        nodes = np.arange(mesh.size).reshape(mesh.shape)
        self._classes = nodes.reshape(1, -1) if frozen is None else np.moveaxis(nodes, frozen, 0)
        matrix = self._outer @ stencil.terms(coefficients)
        laws = self._pinned(matrix, np.abs(guess))
        if not np.abs(laws).max() < _TOO_LIGHT:
            laws = self._pinned(matrix, np.nan_to_num(np.abs(laws)))
        self._laws = laws / self._totals(laws)
        self.weights = self._laws * (1 if frozen is None else self._totals(guess))
        if not np.isfinite(self.weights).all():
            raise Singular

    def moved(self, changes: Float[np.ndarray, "columns nodes some"]) -> Changes:
        """The change in the weights, for each of these small changes in the coefficients."""
        return self._solved(self._outer @ (self._linear @ changes.reshape(-1, changes.shape[-1])))

    def pulled_back(self, slopes: Changes) -> Float[np.ndarray, "columns nodes some"]:
        """The transpose of `moved`: from slopes in the weights to slopes in the coefficients."""
        centred = slopes - self._totals(self._laws[:, None] * slopes)
        dual = -self._factors.solve(self._padded(centred), "T")[: len(slopes)]
        return (self._linear.T @ (self._outer.T @ dual)).reshape(*self._coefficients.shape, -1)

    def lingering(self, changes: Changes) -> Changes:
        """The integral over all time of what is left of these changes, which have no net mass."""
        return self._solved(changes.cumsum(0) if self._is_line else changes)

    def centred(self, changes: Changes) -> Changes:
        return changes - self._laws[:, None] * self._totals(changes)

    @functools.cached_property
    def _linear(self) -> sparse.csr_array:
        return self._stencil.linearised(self._coefficients, self.weights)

    def _pinned(self, matrix: Any, sizes: Weights) -> Weights:
        """The laws, each with 1 at its heaviest node. That also makes the matrix regular."""
        size = len(sizes)
        pins = self._classes[np.arange(len(self._classes)), sizes[self._classes].argmax(1)]
        matrix, source = sparse.coo_array(matrix), np.zeros(size + self._is_line)
        if self._is_line:
            # One more unknown: the flux around a ring, which on a line is that through its end.
            flux = np.arange(size) if self._stencil.mesh.axes[0].wraps else np.array([size - 1])
            rows, columns = np.append(flux, size), np.append(np.full(len(flux), size), pins)
            values, source[size] = np.ones(len(rows)), 1
        else:
            rows = columns = pins
            values = source[pins] = -np.abs(matrix.data).mean() * np.ones(len(pins))
        places = np.append(matrix.row, rows), np.append(matrix.col, columns)
        whole = sparse.coo_array((np.append(matrix.data, values), places), (len(source),) * 2)
        self._factors = factored(whole, 2 - self._is_line)
        return self._factors.solve(source)[:size]

    def _solved(self, sources: Changes) -> Changes:
        return self.centred(-self._factors.solve(self._padded(sources))[: len(sources)])

    def _padded(self, sources: Changes) -> Changes:
        return np.vstack([sources, np.zeros_like(sources[:1])]) if self._is_line else sources

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """At each node, the sum over its class."""
        if len(self._classes) == 1:
            return values.sum(0)
        totals = np.empty_like(values)
        totals[self._classes] = values[self._classes].sum(1, keepdims=True)
        return totals
