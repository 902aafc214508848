"""The picture of averages in time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mkvjax._api.sensitivity import SensitivityResult
from mkvjax._averages.result import Result
from mkvjax._studies.store import Estimate, Point, SweepResult
from mkvjax._studies.sweep.outcome import derivatives_of, estimates_of

from ._common import (
    MOST_IN_A_LEGEND,
    NINETY_FIVE_PERCENT,
    band,
    canvas,
    chosen,
    colours_in_order,
    estimates_in,
    legend_entry,
    literal,
    output_of,
    spread_over,
    title_of,
)

_MOST_MARKED_TIMES = 25


class _Line(NamedTuple):
    label: str
    remark: str  # what is amiss with it
    value: Float[np.ndarray, " times"]
    error: Float[np.ndarray, " times"]


def curve(
    result: Result | SensitivityResult | SweepResult,
    observable: str | None = None,
    *,
    index: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """An average against time, within a band of 1.96 `rmse`, or else of 1.96 standard errors.

    A sweep gives a line for each point. One that has a warning, or did not converge, is dashed.

    Args:
        result: What `evolve` returns, or `sensitivity`, `sweep` or `load` with times.
        observable: A name in the output, or that of a derivative, as "d mean / d sigma". By
            default it is the first, and for what `sensitivity` returns the first derivative.
        index: Which of its numbers, counted in row-major order. By default one run shows them all,
            and a sweep the first.
    """
    times, estimates = _times_of(result), _estimates_of(result)
    name, label = chosen(estimates, observable, index or 0, len(times))
    if isinstance(result, SweepResult) and result.header.grid:
        lines = [_of_a_point(point, name, index or 0, len(times)) for point in result.points]
    else:
        remark = _remark_on(result[0] if isinstance(result, SweepResult) else result)
        indices = range(estimates[name].value.size // len(times)) if index is None else [index]
        has_several = len(indices) > 1
        label = literal(name) if has_several else label
        lines = [
            _Line(f"{label}[{n}]" * has_several, remark, *output_of(estimates[name], n, len(times)))
            for n in indices
        ]
    figure, ax = canvas(ax)
    _draw(ax, times, lines)
    bands = "95%, sampling error only" if estimates[name].rmse is None else "1.96 rmse"
    title = title_of(result) if isinstance(result, SweepResult) else ""
    ax.set(xlabel="time", ylabel=f"{label}  (bands: {bands})", title=title)
    ax.grid(alpha=0.25)
    return figure


def _times_of(result: Any) -> Float[np.ndarray, " times"]:
    if not isinstance(result, Result | SensitivityResult | SweepResult):
        raise TypeError(
            f"This draws what mkvjax.evolve returns, or a sweep of it, got {result!r:.60}."
        )
    times = result.header.times if isinstance(result, SweepResult) else result.times
    if times is None:
        raise ValueError(
            "This result is stationary, and has no times. Get a curve from mkvjax.evolve, or give "
            "times to the sensitivity, the sweep or the config."
        )
    if np.ndim(times) > 1:
        raise ValueError(
            "This result holds several runs, from vmap. Draw one of them, as "
            "jax.tree.map(lambda leaf: leaf[0], result)."
        )
    return np.asarray(times, float)


def _estimates_of(result: Result | SensitivityResult | SweepResult) -> dict[str, Estimate]:
    if isinstance(result, SensitivityResult):
        return derivatives_of(result) | _estimates_of(result.average)
    if isinstance(result, Result):
        return estimates_of(result, with_running=False)
    return estimates_in(result)


def _of_a_point(point: Point, name: str, index: int, times: int) -> _Line:
    label, estimate = legend_entry(point.parameters), point.estimates.get(name)
    if estimate is None or index >= estimate.value.size // times:
        remark = "has no such output" if point.estimates else point.status
        return _Line(label, remark, *np.full((2, times), np.nan))
    return _Line(label, _remark_on(point), *output_of(estimate, index, times))


def _remark_on(run: Result | SensitivityResult | Point) -> str:
    if getattr(run, "converged", None) is False:
        return "not converged"
    return "has a warning" if run.warnings else ""


def _draw(ax: Axes, times: Float[np.ndarray, " times"], lines: list[_Line]) -> None:
    """Of many lines the legend names some, between whose colours the others lie."""
    named = spread_over(len(lines), MOST_IN_A_LEGEND)
    marker = "o" * (len(times) <= _MOST_MARKED_TIMES)
    handles = []
    for place, (line, colour) in enumerate(zip(lines, colours_in_order(len(lines)), strict=True)):
        label = ": ".join(filter(None, [line.label, line.remark]))
        style = {"color": colour, "ls": "--" if line.remark else "-", "marker": marker, "ms": 4}
        drawn = ax.plot(times, line.value, label=label or None, **style)
        if len(times) > 1:
            band(ax, times, line.value, line.error, colour)
        elif np.isfinite(line.error).all():  # A band at one time has no width.
            margin = NINETY_FIVE_PERCENT * line.error
            ax.vlines(times, line.value - margin, line.value + margin, color=colour)
        # A point without values would else go unseen.
        if label and (place in named or np.isnan(line.value).all()):
            handles += drawn
    if handles:
        ax.legend(handles=handles)
