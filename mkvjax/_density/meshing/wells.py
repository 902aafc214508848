"""Wells that lie beyond the box, or behind a barrier at which the density all but vanishes."""

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.field import Field, Law
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Places, Weights, product

from .box import is_closed
from .needs import Need

_BEYOND = np.geomspace(1e-3, 1e5, 400)  # in widths of the box
_LIGHTEST = 35  # e-folds: a well that is lighter by more counts for nothing
_HIGHEST = 300  # e-folds, of which the square is still a number
_STEEPEST = 3.0  # e-folds of the density on one element, which its polynomial follows closely
_STARTS = np.sinh(np.linspace(-4.5, 4.5, 24)) / 2  # in widths of the box, up to 22
_NEWTON_STEPS = 40


def need_of_wells(field: Field, weights: Weights, law: Law, fineness: float) -> Need:
    """On a line, the mesh must span all wells that count, and follow the density between them."""
    (axis,), nothing = field.mesh.axes, np.zeros(field.mesh.axes[0].count)
    no_need = Need(nothing, nothing, nothing, np.zeros(2), np.zeros(2))
    x, slope, noise, own = _along_the_line(field, law, int(np.abs(weights).argmax()))
    if len(x) < 2:
        return no_need
    # The stationary density's logarithm, but for the noise's own part.
    rises = np.diff(x) * (slope[1:] + slope[:-1]) / 2
    height = np.concatenate([-np.cumsum(rises[:own][::-1])[::-1], [0], np.cumsum(rises[own:])])
    low, high = field.system.sides[0].kind.bounds
    ends = [x[0] < low + axis.widths[0]], [x[-1] < high - axis.widths[-1]]
    climbs = np.concatenate(
        [[False], slope > 0, [True]] if axis.wraps else [ends[0], slope > 0, ends[1]]
    )
    tops = np.minimum(np.flatnonzero(climbs[:-1] & ~climbs[1:]), len(x) - 1)
    masses = height - np.log(noise)
    if axis.wraps:  # Its two ends are the heaviest well.
        others = tops[(masses[tops] >= masses[[0, -1]].min() - _LIGHTEST) & _is_apart(height)[tops]]
        first, last = (0, len(x) - 1) if len(others) else (0, 0)
    else:
        wells = tops[masses[tops] >= masses[tops].max(initial=-np.inf) - _LIGHTEST]
        first, last = wells.min(initial=own), wells.max(initial=own)
    span = height[first : last + 1]
    level = np.minimum(np.maximum.accumulate(span), np.maximum.accumulate(span[::-1])[::-1])
    if (barrier := (level - span).max()) > _HIGHEST:
        raise Unsolved(
            f"a barrier of {barrier:.0f} times the noise's strength parts the wells, and no "
            "particle ever crosses it. Put a wall on it, or ask mkvjax.evolve for a finite time."
        )
    if barrier < 1:
        return no_need
    is_between = ((axis.edges[1:] >= x[first]) & (axis.edges[:-1] <= x[last])) | axis.wraps
    slopes = np.interp(axis.nodes, x, np.abs(slope), period=1.0 if axis.wraps else None)
    steepness = slopes.reshape(axis.count, -1).max(1) * axis.widths
    left = fineness * np.minimum(steepness / _STEEPEST, 4) ** axis.order * is_between
    rims = np.array([x[first] < axis.edges[0], x[last] > axis.edges[-1]]) * (1.0 - axis.wraps)
    return Need(left, nothing, 1.0 * is_between, rims, rims)


def well_beyond(field: Field, weights: Weights, law: Law) -> Float[np.ndarray, "2"] | None:
    """In a plane, a place outside the box that the drift attracts to, unless it is far lighter."""
    mesh, system = field.mesh, field.system
    if system.axes < 2 or system.frozen is not None:
        return None
    box = np.array([axis.edges[[0, -1]] for axis in mesh.axes]).T
    widths, reach = box[1] - box[0], box.copy()
    for n, side in np.ndindex(2, 2):
        reach[side, n] = box[side, n] if is_closed(field, law, n, side) else (2 * side - 1) * np.inf
    places = np.clip(box.mean(0) + product([_STARTS] * 2) * widths, reach[0], reach[1])
    attracts = np.zeros(len(places), bool)
    for _ in range(_NEWTON_STEPS):
        here, *beside = (
            field.coefficients(law, places + n)[:2] for n in [0, *np.diag(1e-6 * widths)]
        )
        (a, c), (b, d) = ((each - here) / 1e-6 for each in beside)
        steps = (
            np.stack([d * here[0] - b * here[1], a * here[1] - c * here[0]], 1)
            / (a * d - b * c)[:, None]
        )
        places = np.clip(
            places - np.nan_to_num(steps, posinf=0, neginf=0) * widths, reach[0], reach[1]
        )
        attracts = (
            (a * d > b * c) & (a / widths[0] + d / widths[1] < 0) & (np.abs(steps).max(1) < 1e-6)
        )
    found = places[attracts & ((places < box[0]) | (places > box[1])).any(1)]
    centre = mesh.nodes[np.abs(weights).argmax()]
    distinct = found[np.unique((found / widths).round(2), axis=0, return_index=True)[1]]
    return next((at for at in distinct if not _rise(field, law, centre, at) < -_LIGHTEST / 2), None)


def _rise(field: Field, law: Law, start: np.ndarray, end: np.ndarray) -> float:
    """Of the log density, if the drift is a gradient. It is NaN where an axis has no noise."""
    way: Places = np.linspace(start, end, 400)
    coefficients = field.coefficients(law, way)
    slopes = np.where(coefficients[2:4] > 0, coefficients[:2] / coefficients[2:4], np.nan)
    return float(slopes.mean(1) @ (end - start))


def _along_the_line(
    field: Field, law: Law, mode: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Places, the drift over the noise there, and the noise; and which of them is the mode.

    They reach far beyond the box, or once around a ring from the mode.
    """
    (axis,), (low, high) = field.mesh.axes, field.system.sides[0].kind.bounds
    reach = axis.widths.sum() * _BEYOND
    below, above = (
        each[(each > low) & (each < high) & (not is_closed(field, law, 0, side))]
        for side, each in enumerate((axis.edges[0] - reach[::-1], axis.edges[-1] + reach))
    )
    x, own = np.concatenate([below, axis.nodes, above]), len(below) + mode
    if axis.wraps:
        x, own = np.append(x[mode:], x[: mode + 1] + 1), 0
    drift, noise = field.coefficients(law, (x % 1 if axis.wraps else x)[:, None])
    gaps = np.cumsum(~np.isfinite(slope := drift / noise))
    is_joined = (gaps == gaps[own]) & np.isfinite(slope)
    return x[is_joined], slope[is_joined], noise[is_joined], int(is_joined[:own].sum())


def _is_apart(height: np.ndarray) -> np.ndarray:
    """Whether a barrier parts each place from both ends."""
    dips = np.minimum.accumulate(height), np.minimum.accumulate(height[::-1])[::-1]
    return height - np.maximum(*dips) > 1
