"""On a line, the stationary density's logarithm is an integral. It shows wells beyond any box."""

import numpy as np

from mkvjax._density.equation.field import Field, Law
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Weights

from .box import is_closed
from .needs import Need

_BEYOND = np.geomspace(1e-3, 1e5, 400)  # in widths of the box
_LIGHTEST = 35  # e-folds: a well that is lighter by more counts for nothing
_HIGHEST = 300  # e-folds, of which the square is still a number
_STEEPEST = 3.0  # e-folds of the density on one element, which its polynomial follows closely


def need_of_wells(field: Field, weights: Weights, law: Law, fineness: float) -> Need:
    """The mesh must span all wells that count, and follow the density over their barriers."""
    (axis,), (low, high) = field.mesh.axes, field.system.sides[0].kind.bounds
    reach = axis.widths.sum() * _BEYOND
    below, above = axis.edges[0] - reach[::-1], axis.edges[-1] + reach
    below, above = (
        each[(each > low) & (each < high) & (not is_closed(field, law, 0, side))]
        for side, each in enumerate((below, above))
    )
    x = np.concatenate([below, axis.nodes, above])
    drift, noise = field.coefficients(law, x[:, None])
    slope, here = drift / noise, len(below) + np.abs(weights).argmax()
    gaps = np.cumsum(~np.isfinite(slope))
    is_joined = (gaps == gaps[here]) & np.isfinite(slope)
    x, slope, noise, nothing = x[is_joined], slope[is_joined], noise[is_joined], 0 * axis.widths
    if len(x) < 2:
        return Need(nothing, nothing, nothing, np.zeros(2), np.zeros(2))
    own = np.abs(x - axis.nodes[np.abs(weights).argmax()]).argmin()
    rises = np.diff(x) * (slope[1:] + slope[:-1]) / 2
    height = np.concatenate([-np.cumsum(rises[:own][::-1])[::-1], [0], np.cumsum(rises[own:])])
    rises = np.concatenate(
        [[x[0] < low + axis.widths[0]], slope > 0, [x[-1] < high - axis.widths[-1]]]
    )
    tops = np.minimum(np.flatnonzero(rises[:-1] & ~rises[1:]), len(x) - 1)
    masses = (height - np.log(noise))[tops]
    wells = tops[masses >= masses.max(initial=-np.inf) - _LIGHTEST]
    if len(tops) < 2:
        return Need(nothing, nothing, nothing, np.zeros(2), np.zeros(2))
    first, last = (0, len(x) - 1) if axis.wraps else (min(wells[0], own), max(wells[-1], own))
    span = height[first : last + 1]
    level = np.minimum(np.maximum.accumulate(span), np.maximum.accumulate(span[::-1])[::-1])
    if (barrier := (level - span).max()) > _HIGHEST:
        raise Unsolved(
            f"a barrier of {barrier:.0f} times the noise's strength parts the wells, and no "
            "particle ever crosses it. Put a wall on it, or ask mkvjax.evolve for a finite time."
        )
    if barrier < 1:
        return Need(nothing, nothing, nothing, np.zeros(2), np.zeros(2))
    is_between = (axis.edges[1:] >= x[first]) & (axis.edges[:-1] <= x[last])
    steepness = np.abs(np.interp(axis.nodes, x, slope)).reshape(axis.count, -1).max(1) * axis.widths
    left = fineness * np.minimum(steepness / _STEEPEST, 4) ** axis.order * is_between
    rims = 1.0 * np.array([x[first] < axis.edges[0], x[last] > axis.edges[-1]])
    return Need(left, nothing, 1.0 * is_between, rims, rims)
