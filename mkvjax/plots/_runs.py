"""Pictures of one run: how its estimate settles, and its density."""

import math

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mkvjax._averages.result import Result
from mkvjax._density import DensityResult
from mkvjax._studies.store import SweepResult
from mkvjax._studies.sweep.outcome import density_in, estimates_of
from mkvjax.domains._space import Domain, Space

from ._common import (
    MOST_IN_A_LEGEND,
    band,
    canvas,
    chosen,
    colours_in_order,
    estimates_in,
    legend_entry,
    spread_over,
    title_of,
)
from ._solved import draw_solved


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
    if (result.header if is_stored else result).times is not None:
        raise ValueError("A curve has no running estimate. Draw it with `curve`.")
    if getattr(result[0] if is_stored else result, "density", None) is not None:
        raise ValueError(
            "A density that was solved for has no running estimate. Draw it with `density`."
        )
    name, label = chosen(estimates, observable, index)
    if (history := estimates[name].running) is None:
        raise ValueError("A sweep keeps no running estimate. Run one of its points on its own.")
    times = history.times
    value, stderr = (a.reshape(len(times), -1)[:, index] for a in (history.value, history.stderr))
    figure, ax = canvas(ax)
    (line,) = ax.plot(times, value, marker="." if len(times) < 4 else "", label="estimate")
    band(ax, times, value, stderr, line.get_color(), "95% band, sampling error only")
    ax.axhline(estimates[name].value.flat[index], color="0.4", ls=":", lw=1, label="final value")
    ax.set(xlabel="time", ylabel=label, title=title_of(result) if is_stored else "")
    ax.legend()
    return figure


class _Unnamed(int):
    """The first coordinate, where the caller named none."""


_FIRST = _Unnamed(0)


def density(
    source: DensityResult | SweepResult | Float[ArrayLike, "clouds *draws d"],
    *,
    coordinate: int = _FIRST,
    bins: int = 64,
    domain: Domain | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The density of one coordinate, with its 95% band.

    Args:
        source: What `simulate` returns, whose clouds' spread gives the band; or the stored
            results of a config with the observable "density", which has its own bins. Samples
            are pooled over time. Results with times give a density at each, or at as many as fit.
            Or a result of `FokkerPlanck`, or a stored lone run of it, which has no band.
        coordinate: Which one; by default the first, or both axes of a stationary grid.
        bins: How many bins for the samples.
        domain: That of the samples, as `model.domain()`. The bins then end at its bounds.
    """
    named = None if coordinate is _FIRST else coordinate
    if isinstance(source, DensityResult):
        if (solved := density_in(source)) is None:
            raise ValueError(f"There is nothing to draw. {source.reason}")
        return draw_solved(solved, source.times, named, "", ax)  # pyright: ignore[reportArgumentType]
    if isinstance(source, SweepResult) and source.points and (solved := source.points[0].density):
        return draw_solved(solved, None, named, title_of(source), ax)
    title = ""
    if isinstance(source, SweepResult):
        curves, title = _stored_densities(source), title_of(source)
        coordinate = source.header.config["density"]["coordinate"]
    elif isinstance(source, Result):
        raise TypeError(
            "This draws samples, stored densities, or what FokkerPlanck gives in a plain call. Get "
            "samples from mkvjax.simulate."
        )
    else:
        curves = {"estimate": _histogram(np.asarray(source), coordinate, bins, domain)}
    figure, ax = canvas(ax)
    colours = colours_in_order(len(curves))
    for (label, (positions, value, stderr)), colour in zip(curves.items(), colours, strict=True):
        ax.plot(positions, value, color=colour, label=label)
        band(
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
    found = [
        (point.parameters, each.positions, each)
        for point in results.points
        if (each := point.estimates.get("density")) and each.positions is not None
    ]
    if not found:
        raise ValueError('These results have no density. Add "density" to the observables.')
    if len(found) > MOST_IN_A_LEGEND:
        raise ValueError(f"{len(found)} densities do not fit one picture; {MOST_IN_A_LEGEND} do.")
    if not (times := results.header.times):
        return {
            legend_entry(at) or "estimate": (x, each.value, each.stderr) for at, x, each in found
        }
    return {
        legend_entry(at | {"time": f"{times[place]:g}"}): (x, each.value[place], each.stderr[place])
        for at, x, each in found
        for place in spread_over(len(times), MOST_IN_A_LEGEND // len(found))
    }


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
