"""The picture of a bifurcation diagram."""

import itertools
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mkvjax._states import Diagram
from mkvjax._states.results import BranchPoint, SpecialPoint

from ._common import NINETY_FIVE_PERCENT, canvas, chosen, literal

_LINES: dict[bool | None, dict[str, Any]] = {
    True: {"ls": "-", "color": "C0", "label": "stable"},
    False: {"ls": "--", "color": "C3", "label": "unstable"},
    None: {"ls": ":", "color": "0.5", "label": "undecided"},
}
_MARKS = {"fold": ("o", "fold"), "branch": ("s", "branch point"), "hopf": ("D", "Hopf point")}

Stop = BranchPoint | SpecialPoint


def branches(
    diagram: Diagram, observable: str | None = None, *, index: int = 0, ax: Axes | None = None
) -> Figure:
    """Stable branches are solid, unstable ones dashed, and special points marked.

    Args:
        observable: A name in the output; by default the first.
        index: Which of its numbers, counted in row-major order.
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(f"This draws what mkvjax.branches returns, got {diagram!r:.60}.")
    if not diagram.branches:
        raise ValueError("There is nothing to draw: the diagram has no branch.")
    name, label = chosen(diagram.branches[0][0].value, observable, index)

    def place(stop: Stop) -> tuple[float, float]:
        return stop.parameter, stop.value[name].item(index)

    figure, ax = canvas(ax)
    kinds = set()
    for number, points in enumerate(diagram.branches):
        stops = _with_special(points, [p for p in diagram.special if number in p.branches])
        for stable, run in itertools.groupby(itertools.pairwise(stops), key=_stability):
            pairs = list(run)
            line = [pairs[0][0], *(end for _, end in pairs)]
            ax.plot(*zip(*map(place, line), strict=True), **_LINES[stable])
            kinds.add(stable)
        margins = [NINETY_FIVE_PERCENT * point.rmse[name].item(index) for point in points]
        x, y = zip(*map(place, points), strict=True)
        ax.errorbar(x, y, margins, ls="", marker=".", ms=2, color="0.3", lw=0.8)
    handles = [Line2D([], [], **style) for stable, style in _LINES.items() if stable in kinds]
    for kind, (marker, words) in _MARKS.items():
        if points := [place(point) for point in diagram.special if point.kind == kind]:
            x, y = zip(*points, strict=True)
            handles += ax.plot(x, y, ls="", marker=marker, color="k", mfc="white", label=words)
    ax.set(xlabel=literal(diagram.parameter), ylabel=f"{label}  (bars: 1.96 rmse)")
    ax.set_title("" if diagram.converged else "not converged", loc="right")
    ax.grid(alpha=0.25)
    if handles:
        ax.legend(handles=handles)
    return figure


def _with_special(points: tuple[BranchPoint, ...], special: list[SpecialPoint]) -> list[Stop]:
    """Each goes where it lengthens the line least."""
    stops: list[Stop] = [*points]
    reach = max(abs(a.parameter - b.parameter) for a in points for b in [*points, *special]) or 1

    def distance(a: Stop, b: Stop) -> float:
        gaps = [abs(a.features[name] - b.features[name]).max() for name in a.features]
        return math.hypot((a.parameter - b.parameter) / reach, *gaps)

    for point in special:
        within = [
            distance(a, point) + distance(point, b) - distance(a, b)
            for a, b in itertools.pairwise(stops)
        ]
        detours = [distance(point, stops[0]), *within, distance(stops[-1], point)]
        stops.insert(detours.index(min(detours)), point)
    return stops


def _stability(pair: tuple[Stop, Stop]) -> bool | None:
    """Of the line between two stops."""
    known = {stop.stable for stop in pair if isinstance(stop, BranchPoint)}
    return known.pop() if len(known) == 1 else None
