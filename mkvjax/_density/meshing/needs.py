"""What a mesh lacks, and the mesh that has it. It steers the work, and certifies nothing."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.grid.axis import Axis

ByElement = Float[np.ndarray, " elements"]

_PIECES = 0.6, 4.0  # that one element may become, at once
_FEWEST = {1: 6, 2: 3}  # elements on an axis, by the number of axes
_NARROWEST = 1e-10  # of an element's distance from 0, where rounding begins to blur its nodes


class Need(NamedTuple):
    """Along one axis. All are shares of the mass, weighed by how much it counts there."""

    smooth: ByElement  # what the polynomials leave out, where that falls at their full order
    rough: ByElement  # and where it does not
    mass: ByElement
    rims: Float[np.ndarray, "2"]  # in the outer halves of the first and the last element
    # The same, but unweighed where the element is too coarse for its small weights to be believed.
    sure_rims: Float[np.ndarray, "2"]

    @property
    def worst(self) -> float:
        return float(max(self.smooth.max(), self.rough.max()))

    def mirrored(self) -> "Need":
        return joined([self, Need(*(each[::-1] for each in self))])


def joined(needs: Sequence[Need]) -> Need:
    return Need(*(functools.reduce(np.maximum, each) for each in zip(*needs, strict=True)))


def pieces_for(axis: Axis, need: Need, fineness: float) -> ByElement:
    """How many elements each should become, for all to leave out about `fineness`."""
    pieces = (np.maximum(need.smooth, need.rough) / fineness) ** (1 / axis.order)
    pieces = np.clip(np.maximum(pieces, np.sqrt(need.rough / fineness)), *_PIECES)
    far = np.maximum(np.abs(axis.edges[1:]), np.abs(axis.edges[:-1]))
    sizes = np.maximum(axis.widths / pieces, _NARROWEST * far)
    # An element is no larger than its distance from a small one.
    centres = axis.edges[:-1] + axis.widths / 2
    gaps = np.abs(centres[:, None] - centres)
    gaps = np.minimum(gaps, axis.widths.sum() - gaps) if axis.wraps else gaps
    return axis.widths / (sizes + gaps).min(1)


def kept_of(need: Need, floor: float, is_cut: Sequence[bool]) -> slice:
    """The elements that stay: all that count, and one more at each end."""
    counts = np.flatnonzero(need.mass >= min(floor, need.mass.max()))
    first, last = max(0, counts[0] - 1), min(len(need.mass), counts[-1] + 2)
    return slice(first if is_cut[0] else 0, last if is_cut[1] else len(need.mass))


def spread_evenly(edges: np.ndarray, pieces: ByElement, axes: int) -> Float[np.ndarray, " _"]:
    counts = np.append(0, np.cumsum(pieces))
    total = max(_FEWEST[axes], math.ceil(counts[-1] - 1e-6))
    return np.interp(np.linspace(0, counts[-1], total + 1), counts, edges)


def added_for(need: Need, side: int, floor: float) -> int:
    """The elements that the tail seems to need at this end, each twice as wide as the last."""
    outer, inner = need.mass[[-side, 1 - 3 * side]]
    if not outer < inner:
        return 2
    decay = math.log(inner / max(outer, 1e-300))
    return max(1, math.ceil(math.log(max(need.sure_rims[side], floor) / floor) / decay / 2))
