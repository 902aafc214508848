"""Pictures of one run: how its estimate settles, and its stationary density."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mkvjax._averages.result import Result
from mkvjax._studies.store import SweepResult
from mkvjax._studies.sweep.outcome import estimates_of
from mkvjax.domains._space import Domain, Space

from ._common import NINETY_FIVE_PERCENT, canvas, chosen, estimates_in, legend_entry, title_of

_MOST_DENSITIES = 12


def running(
    result: Result | SweepResult,
    observable: str | None = None,
    *,
    index: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """The estimate had the run ended at each time, with its 95% band.

    Args:
        result: What `estimate` returns, or a stored run.
        observable: A name in the output; by default the first.
        index: Which of its numbers, counted in row-major order.
    """
    is_stored = not isinstance(result, Result)
    estimates = estimates_in(result) if is_stored else estimates_of(result, with_running=True)
    name, label = chosen(estimates, observable, index)
    if (history := estimates[name].running) is None:
        raise ValueError("A sweep keeps no running estimate. Run one of its points on its own.")
    times = history.times
    value, stderr = (a.reshape(len(times), -1)[:, index] for a in (history.value, history.stderr))
    figure, ax = canvas(ax)
    (line,) = ax.plot(times, value, marker="." if len(times) < 4 else "", label="estimate")
    _band(ax, times, value, stderr, line.get_color(), "95% band, sampling error only")
    ax.axhline(estimates[name].value.flat[index], color="0.4", ls=":", lw=1, label="final value")
    ax.set(xlabel="time", ylabel=label, title=title_of(result) if is_stored else "")
    ax.legend()
    return figure


def density(
    source: SweepResult | Float[ArrayLike, "clouds *draws d"],
    *,
    coordinate: int = 0,
    bins: int = 64,
    domain: Domain | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The stationary density of one coordinate, with its 95% band.

    Args:
        source: What `simulate` returns, whose clouds' spread gives the band; or the stored
            results of a config with the observable "density", which has its own bins.
        coordinate: Which coordinate of the samples.
        bins: How many bins for the samples.
        domain: That of the samples, as `model.domain()`. The bins then end at its bounds.
    """
    title = ""
    if isinstance(source, SweepResult):
        curves, title = _stored_densities(source), title_of(source)
        coordinate = source.header.config["density"]["coordinate"]
    else:
        curves = {"estimate": _histogram(np.asarray(source), coordinate, bins, domain)}
    figure, ax = canvas(ax)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves))) if len(curves) > 1 else ["C0"]
    for (label, (positions, value, stderr)), colour in zip(curves.items(), colours, strict=True):
        ax.plot(positions, value, color=colour, label=label)
        _band(
            ax,
            positions,
            value,
            stderr,
            colour,
            "95% band, sampling error only" * (len(curves) == 1),
        )
    ax.set(xlabel=f"x[{coordinate}]", ylabel="density", title=title)
    # No margin, which would reach beyond a wall or a period.
    ends = [1.5 * x[[0, -1]] - 0.5 * x[[1, -2]] for x, _, _ in curves.values() if len(x) > 1]
    ax.set(xlim=(np.min(ends), np.max(ends)) if ends else None, ylim=(0, None))
    ax.legend()
    return figure


def _stored_densities(results: SweepResult) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    estimates_in(results)
    curves = {
        legend_entry(point.parameters) or "estimate": (each.positions, each.value, each.stderr)
        for point in results.points
        if (each := point.estimates.get("density")) and each.positions is not None
    }
    if not curves:
        raise ValueError('These results have no density. Add "density" to the observables.')
    if len(curves) > _MOST_DENSITIES:
        raise ValueError(f"{len(curves)} densities do not fit one picture; {_MOST_DENSITIES} do.")
    return curves


def _histogram(
    samples: Float[np.ndarray, "clouds *draws d"], coordinate: int, bins: int, domain: Domain | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if samples.ndim < 3 or not 0 <= coordinate < samples.shape[-1]:
        raise ValueError(
            f"Samples must have shape (clouds, ..., particles, d), as simulate gives them, with "
            f"d above coordinate = {coordinate}; got {samples.shape}."
        )
    clouds = samples[..., coordinate].reshape(len(samples), -1).astype(float)
    span = np.array([clouds.min(), clouds.max()])
    if domain is not None:
        bounds = Space.of(domain, samples.shape[-1], float).bounds_of(coordinate)
        span = np.where(np.isfinite(bounds), bounds, span)
    edges = np.histogram_bin_edges(clouds, bins, tuple(span))
    each = np.array([np.histogram(cloud, edges, density=True)[0] for cloud in clouds])
    spread = each.std(0, ddof=1) if len(each) > 1 else np.full(bins, math.nan)
    return (edges[1:] + edges[:-1]) / 2, each.mean(0), spread / math.sqrt(len(each))


def _band(
    ax: Axes, x: np.ndarray, value: np.ndarray, stderr: np.ndarray, colour: Any, label: str
) -> None:
    if np.isfinite(stderr).any():
        margin = NINETY_FIVE_PERCENT * stderr
        style = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": label or None}
        ax.fill_between(x, value - margin, value + margin, **style)
