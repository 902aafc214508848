"""One axis, cut into elements. On each, a function is the polynomial through its Gauss nodes."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre
from scipy import sparse


class Element(NamedTuple):
    """The unit interval, with so many nodes."""

    nodes: Float[np.ndarray, " order"]
    weights: Float[np.ndarray, " order"]
    modes: Float[np.ndarray, "order order"]  # orthonormal polynomials, by degree and node
    slopes: Float[np.ndarray, "order order"]  # from a function's values to its derivative's
    powers: Float[np.ndarray, "order order"]  # of 2t - 1, in each node's Lagrange polynomial

    def basis(self, places: Float[np.ndarray, "*s"]) -> Float[np.ndarray, "*s order"]:
        """What each node's value adds to the value at these places."""
        centred, order = 2 * places.ravel() - 1, len(self.nodes)
        powers = np.ones((order, len(centred)))
        for degree in range(1, order):
            np.multiply(powers[degree - 1], centred, out=powers[degree])
        return (powers.T @ self.powers).reshape(*places.shape, order)


@functools.cache
def element(order: int) -> Element:
    centred, weights = legendre.leggauss(order)
    values = legendre.legvander(centred, order - 1)
    slopes = 2 * legendre.legval(centred, legendre.legder(np.eye(order))).T @ np.linalg.inv(values)
    # So that a constant has no slope, to the last bit that can be had.
    slopes -= np.diag(slopes.sum(1))
    modes = (values * np.sqrt(2 * np.arange(order) + 1)).T
    powers = np.linalg.inv(np.vander(centred, increasing=True))
    return Element((centred + 1) / 2, weights / 2, modes, slopes, powers)


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    edges: Float[np.ndarray, " elements+1"]
    order: int  # the nodes of an element
    wraps: bool

    @property
    def element(self) -> Element:
        return element(self.order)

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.count * self.order

    @functools.cached_property
    def widths(self) -> Float[np.ndarray, " elements"]:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, " size"]:
        return (self.edges[:-1, None] + np.outer(self.widths, self.element.nodes)).ravel()

    @functools.cached_property
    def volumes(self) -> Float[np.ndarray, " size"]:
        return np.outer(self.widths, self.element.weights).ravel()

    def with_edges(self, edges: Float[np.ndarray, " _"]) -> "Axis":
        return Axis(edges, self.order, self.wraps)

    def owners(self, places: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.searchsorted(self.edges[1:-1], places, "right")

    def located(
        self, places: Float[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, "n order"], Float[np.ndarray, "n order"]]:
        """The nodes that give a value there, and their shares. Beyond an end it is the end's."""
        owners = self.owners(places)
        within = np.clip((places - self.edges[owners]) / self.widths[owners], 0, 1)
        return owners[:, None] * self.order + np.arange(self.order), self.element.basis(within)

    def carried_to(self, other: "Axis") -> sparse.csr_array:
        """From weights here to those there, with the same moments on each element there."""
        low, high = max(self.edges[0], other.edges[0]), min(self.edges[-1], other.edges[-1])
        cuts = np.unique(np.clip(np.concatenate([self.edges, other.edges]), low, high))
        both = Axis(cuts, max(self.order, other.order), False)
        (columns, mine), (rows, theirs) = self.located(both.nodes), other.located(both.nodes)
        mine *= both.volumes[:, None] / self.volumes[columns]
        return sparse.csr_array(
            rows_with(rows, theirs, other.size).T @ rows_with(columns, mine, self.size)
        )


def rows_with(
    columns: Int[np.ndarray, "rows each"], values: Float[np.ndarray, "rows each"], size: int
) -> sparse.csr_array:
    """A matrix with equally many entries in each row."""
    rows, each = columns.shape
    parts = np.broadcast_to(values, columns.shape).flatten(), columns.flatten()
    return sparse.csr_array((*parts, np.arange(rows + 1) * each), shape=(rows, size))
