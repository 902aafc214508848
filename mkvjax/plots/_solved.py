"""The picture of a density that was solved for."""

import numpy as np
import scipy
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mkvjax._studies.store import GridDensity

from ._common import MOST_IN_A_LEGEND, canvas, colours_in_order, spread_over

_FAINT = 1e-3  # of the peak: the picture ends where the density is less
_PARTS = 8
_BINS = 40  # each wider than the gaps between nodes, which would show as ripples


def draw_solved(
    density: GridDensity,
    times: np.ndarray | None,
    coordinate: int | None,
    title: str,
    ax: Axes | None,
) -> Figure:
    """On two axes a stationary law is a map, unless one coordinate is asked for."""
    nodes, weights = density.nodes, np.atleast_2d(density.weights)
    if coordinate is not None and not 0 <= coordinate < nodes.shape[1]:
        raise ValueError(f"coordinate must be from 0 to {nodes.shape[1] - 1}, got {coordinate}.")
    labels, places = zip(*(_along(nodes, *axis[:2]) for axis in density.axes), strict=True)
    figure, ax = canvas(ax)
    if density.axes[0][0] == "polar" and coordinate is None and times is None:
        labels, places = labels[::-1], places[::-1]
    if len(places) == 2 and coordinate is None and times is None:
        x, y, values = (
            a.reshape([size for *_, size in density.axes])
            for a in (*places, weights / density.volumes)
        )
        figure.colorbar(ax.pcolormesh(x, y, values, shading="gouraud"), ax=ax, label="density")
        shown = values > _FAINT * values.max()
        limits = {name: (a[shown].min(), a[shown].max()) for name, a in (("xlim", x), ("ylim", y))}
        ax.set(xlabel=labels[0], ylabel=labels[1], title=title, **limits)
        return figure
    label, along = (
        (labels[0], places[0]) if coordinate is None else (f"x[{coordinate}]", nodes[:, coordinate])
    )
    rows, ends = spread_over(len(weights), MOST_IN_A_LEGEND), []
    if times is not None and len(rows) > 1 and times[0] == 0:
        rows = rows[1:]  # The start may be a point.
    for row, colour in zip(rows, colours_in_order(len(rows)), strict=True):
        is_whole = len(places) == 1 and label == labels[0]
        if is_whole:
            x, values, mass = along, weights[row] / density.volumes, weights[row]
        else:
            x, values, mass = _marginal(density, along, weights[row])
        ax.plot(x, values, color=colour, label=None if times is None else f"time = {times[row]:g}")
        ends += [*x[values > _FAINT * np.interp(0.5, *_ranked(values, mass))]]
    ax.set(xlabel=label, ylabel="density", title=title, xlim=(min(ends), max(ends)), ylim=(0, None))
    if times is not None:
        ax.legend()
    return figure


def _along(nodes: Float[np.ndarray, "n d"], kind: str, first: int) -> tuple[str, np.ndarray]:
    if kind == "polar":
        return "latitude", np.arcsin(np.clip(nodes[:, 2], -1, 1))
    if kind in ("azimuth", "circle"):
        label = "longitude" if kind == "azimuth" else f"angle of x[{first}:{first + 2}]"
        return label, np.arctan2(nodes[:, first + 1], nodes[:, first])
    return f"x[{first}]", nodes[:, first]


def _ranked(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the mass below each value, with half of its own; and the values, in order."""
    ordered, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights) / weights.sum()
    return mass.cumsum() - mass / 2, ordered


def _marginal(
    density: GridDensity, along: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, the density there, and their mass. It is binned unless it is along an axis."""
    places, groups = np.unique(along, return_inverse=True)
    kinds = {kind for kind, _, size in density.axes if size == len(places)}
    if kinds - {"circle", "azimuth", "polar"}:
        mass = np.bincount(groups, weights)
        values = mass / np.bincount(groups, density.volumes)
        return places, values / scipy.integrate.simpson(values, x=places), mass
    # Each node's mass is spread over its cell.
    shape, options = [size for *_, size in density.axes], {"grid_mode": True, "mode": "nearest"}
    along, weights = (
        np.ravel(scipy.ndimage.zoom(each.reshape(shape), _PARTS, order=order, **options))
        for each, order in ((along, 1), (weights, 0))
    )
    shares, places = _ranked(along, weights)
    low, high = np.interp([1e-4, 1 - 1e-4], shares, places)
    edges = np.linspace(low, high, _BINS + 1)
    below = scipy.interpolate.PchipInterpolator(places, shares)(edges)
    middles, mass = (edges[1:] + edges[:-1]) / 2, np.diff(below)
    # The line goes on to the ends, where a law on a sphere may be at its highest.
    return np.r_[low, middles, high], np.pad(mass / np.diff(edges), 1, "edge"), np.pad(mass, 1)
