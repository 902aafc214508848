"""Pictures of a sweep: curves, a heat map and a phase diagram."""

import dataclasses
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from mkvjax._base.errors import one_of
from mkvjax._studies.store import SweepResult

from ._common import NINETY_FIVE_PERCENT, canvas, legend_entry, literal, short, title_of
from ._surface import Surface

_MOST_CURVES, _CURVES_BEFORE_A_MAP = 10, 4
_ORDERED_SHARE = 0.25
_WARNED: dict[str, Any] = {"marker": "o", "ls": "", "color": "0.2", "mfc": "white", "ms": 5}
_UNCONVERGED: dict[str, Any] = _WARNED | {"marker": "^", "mfc": "gold", "ms": 8}
_BROKEN: dict[str, Any] = {"marker": "x", "ls": "", "color": "crimson"}


def sweep(
    results: SweepResult,
    observable: str | None = None,
    *,
    index: int = 0,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Curves with 95% error bars, or a heat map above a map of its errors.

    Seeds are averaged. Points with a warning are hollow, those that did not converge are triangles,
    and diverged ones are crosses. In results with times, "time" counts as one more swept key.

    Args:
        observable: A name in the output; by default the first.
        index: Which of its numbers, counted in row-major order.
        x: The swept key along the x axis; by default the one with the most values.
        y: The key along a heat map's y axis. Without it, other keys give a curve for each
            value, unless one has more than four.
    """
    surface, x, y = _arranged(Surface.of(results, observable, index), x, y, _CURVES_BEFORE_A_MAP)
    figure, ax = canvas(ax)
    if y is None:
        _curves(ax, surface, x)
    else:
        errors = _lower_half(figure, ax)
        _map(ax, surface, surface.value, surface.label, "viridis")
        _map(
            errors,
            surface,
            surface.error,
            "rmse" if surface.includes_bias else "stderr, sampling only",
            "magma",
        )
        ax.set_xlabel("")
        _legend(ax, surface, [], is_map=True)
    ax.set_title(title_of(results), loc="left")
    return figure


def phase(
    results: SweepResult,
    observable: str | None = None,
    *,
    index: int = 0,
    x: str | None = None,
    y: str | None = None,
    threshold: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The size of an order parameter over two swept keys, and the line where it sets in.

    Args:
        threshold: The size at which the line is drawn; by default a quarter of the largest.
            With N particles an order parameter is not quite zero where there is no order.

    The other arguments are those of `sweep`.
    """
    surface = Surface.of(results, observable, index)
    label = f"|{surface.label}|" if (surface.value < 0).any() else surface.label
    # Before seeds are averaged, since they may settle in opposite phases.
    surface, x, y = _arranged(dataclasses.replace(surface, value=abs(surface.value)), x, y, 1)
    if y is None or min(surface.value.shape) < 2:
        raise ValueError("A phase diagram needs two swept keys, each with at least two values.")
    size = np.ma.masked_invalid(surface.value)
    threshold = _ORDERED_SHARE * float(size.max()) if threshold is None else threshold
    figure, ax = canvas(ax)
    places = _map(ax, surface, surface.value, label, "Blues")
    lines = []
    if size.min() < threshold < size.max():
        ax.contour(*places, size, levels=[threshold], colors="darkorange", linewidths=2)
        lines.append(Line2D([], [], color="darkorange", lw=2, label=f"{label} = {threshold:.2g}"))
    _legend(ax, surface, lines, is_map=True)
    ax.set_title(title_of(results), loc="left")
    return figure


def _arranged(
    surface: Surface, x: str | None, y: str | None, most_curves: int
) -> tuple[Surface, str, str | None]:
    def known(key: str) -> str:
        names = {short(name): name for name in surface.axes} | {name: name for name in surface.axes}
        return names.get(key) or one_of("swept key", key, surface.axes)

    x, y = x and known(x), y and known(y)
    if x is not None and x == y:
        raise ValueError(f"x and y are both {x}.")
    varied = [key for key, values in surface.axes.items() if len(values) > 1 and key != "seed"]
    if "seed" in surface.axes and "seed" not in (x, y) and varied:
        surface = surface.pooled("seed")
    free = [key for key in surface.axes if key not in (x, y)]
    free.sort(key=lambda key: -len(surface.axes[key]))
    if x is None and not free:
        raise ValueError("A heat map needs two swept keys.")
    x = x or free.pop(0)
    free = [key for key in free if len(surface.axes[key]) > 1]
    if y is None and len(free) == 1 and len(surface.axes[free[0]]) > most_curves:
        y = free.pop()
    curves = math.prod(len(surface.axes[key]) for key in free)
    if curves > (1 if y else _MOST_CURVES):
        raise ValueError(
            f"One picture cannot also show the {curves} values of {' and '.join(free)}. "
            "Sweep fewer keys, or draw from the table."
        )
    return surface.ending_with(*([y, x] if y else [x])), x, y


def _lower_half(figure: Figure, ax: Axes) -> Axes:
    """New axes, for which `ax` makes room."""
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("A heat map needs axes that are a subplot, so that they can be split.")
    halves = place.subgridspec(2, 1)
    ax.set_subplotspec(halves[0])
    return figure.add_subplot(halves[1])


def _curves(ax: Axes, surface: Surface, x: str) -> None:
    places = _scale(ax, "x", surface, x)
    others = {key: values for key, values in surface.axes.items() if key != x}
    joined = "-" if surface.is_numeric(x) and x != "seed" else ""
    handles = []
    for at in np.ndindex(surface.value.shape[:-1]):
        value = surface.value[at]
        margin = NINETY_FIVE_PERCENT * surface.error[at]
        margin = np.where(np.isfinite(margin), margin, math.nan)
        label = legend_entry({key: others[key][i] for key, i in zip(others, at, strict=True)})
        bars = ax.errorbar(
            places, value, margin, marker="o", ms=4, ls=joined, capsize=2, label=label
        )
        for flags, style in (
            (surface.warned[at], _WARNED),
            (surface.unconverged[at], _UNCONVERGED),
        ):
            ax.plot(
                places[flags], value[flags], **style | {"mec": bars[0].get_color(), "zorder": 3}
            )
        broken = places[surface.broken[at]]
        if len(broken):
            ax.plot(
                broken, np.full(len(broken), 0.03), transform=ax.get_xaxis_transform(), **_BROKEN
            )
        handles += [bars] if label else []
    bars_are = "1.96 rmse" if surface.includes_bias else "95%, sampling error only"
    ax.set_ylabel(f"{surface.label}  (bars: {bars_are})")
    ax.grid(alpha=0.25)
    _legend(ax, surface, handles, is_map=False)


def _map(
    ax: Axes, surface: Surface, heights: np.ndarray, label: str, colours: str
) -> tuple[np.ndarray, np.ndarray]:
    y, x = surface.axes
    across, up = _scale(ax, "x", surface, x), _scale(ax, "y", surface, y)
    edges = _edges(across, ax.get_xscale()), _edges(up, ax.get_yscale())
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(heights), cmap=colours)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    for flags, style, _ in _marks(surface):
        rows, columns = np.nonzero(flags)
        ax.plot(across[columns], up[rows], **style)
    return across, up


def _scale(ax: Axes, direction: str, surface: Surface, key: str) -> np.ndarray:
    """Labels an axis, and gives the places of the key's values on it."""
    values, axis = surface.axes[key], ax.xaxis if direction == "x" else ax.yaxis
    axis.set_label_text(short(key))
    if not surface.is_numeric(key) or key == "seed":
        axis.set_ticks(range(len(values)), [literal(str(value)) for value in values])
        return np.arange(len(values), dtype=float)
    places = np.array(values, float)
    is_wide = len(places) > 2 and places[0] > 0 and places[-1] >= 8 * places[0]
    if is_wide and _unevenness(np.log(places)) < _unevenness(places):
        ax.set(**{f"{direction}scale": "log"})
        if len(values) <= _MOST_CURVES:
            axis.set_ticks(places, [f"{value:.4g}" for value in values])
            axis.set_minor_formatter(NullFormatter())
    return places


def _unevenness(places: np.ndarray) -> float:
    gaps = np.diff(places)
    return float(gaps.std() / gaps.mean())


def _edges(places: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.exp(_edges(np.log(places), "linear"))
    if len(places) == 1:
        return places[0] + np.array([-0.5, 0.5])
    padded = np.pad(places, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _marks(surface: Surface) -> list[tuple[np.ndarray, dict[str, Any], str]]:
    return [
        (surface.warned, _WARNED, "has a warning"),
        (surface.unconverged, _UNCONVERGED, "not converged"),
        (surface.broken, _BROKEN, "diverged or failed"),
    ]


def _legend(ax: Axes, surface: Surface, handles: list[Any], is_map: bool) -> None:
    marks = _marks(surface)
    handles += [
        Line2D([], [], label=label, **style) for flags, style, label in marks if flags.any()
    ]
    if handles and is_map:  # It has no free corner.
        ax.legend(
            handles=handles,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
        )
    elif handles:
        ax.legend(handles=handles)
