"""What all the pictures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mkvjax._base.errors import one_of
from mkvjax._studies.store import Estimate, SweepResult

NINETY_FIVE_PERCENT = 1.96
MOST_IN_A_LEGEND = 12


def canvas(ax: Axes | None) -> tuple[Figure, Axes]:
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, which a given `ax` has no need of.

        return pyplot.subplots(layout="constrained")
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def band(
    ax: Axes, x: np.ndarray, value: np.ndarray, error: np.ndarray, colour: Any, label: str = ""
) -> None:
    """It has a gap wherever the error is unknown."""
    if np.isfinite(error).any():
        margin = NINETY_FIVE_PERCENT * np.where(np.isfinite(error), error, np.nan)
        style = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": label or None}
        ax.fill_between(x, value - margin, value + margin, **style)


def colours_in_order(count: int) -> list[Any]:
    return [*colormaps["viridis"](np.linspace(0, 0.85, count))] if count > 1 else ["C0"]


def spread_over(count: int, most: int) -> list[int]:
    """Evenly spaced places among `count`, of which the last is one."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)[::-1].tolist()


def estimates_in(results: SweepResult) -> dict[str, Estimate]:
    """Those of the first point that has any, in the config's order."""
    if not isinstance(results, SweepResult):
        raise TypeError(
            f"This draws what mkvjax.sweep or mkvjax.load returns, got {results!r:.60}."
        )
    for point in results.points:
        if point.estimates:
            return point.estimates
    raise ValueError("There is nothing to draw: no point has finished with a value.")


def chosen(
    estimates: Mapping[str, Estimate | np.ndarray],
    observable: str | None,
    index: int,
    times: int = 1,
) -> tuple[str, str]:
    """An observable's name, and a label for one of the outputs that it has at each time."""
    name = next(iter(estimates)) if observable is None else observable
    name = name if name in estimates else one_of("observable", name, estimates)
    found = estimates[name]
    size = (found.value if isinstance(found, Estimate) else found).size // times
    if not 0 <= index < size:
        raise ValueError(f"index must be from 0 to {size - 1} for {name}, got {index}.")
    return name, literal(name if size == 1 else f"{name}[{index}]")


def output_of(
    estimate: Estimate, index: int, times: int
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"]]:
    """Its value, and its rmse or else its standard error."""
    error = estimate.stderr if estimate.rmse is None else estimate.rmse
    return estimate.value.reshape(times, -1)[:, index], error.reshape(times, -1)[:, index]


def literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def short(key: str) -> str:
    return literal(key.removeprefix("model.").removeprefix("method."))


def legend_entry(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{short(k)} = {literal(str(bare(v)))}" for k, v in parameters.items())


def bare(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def title_of(results: SweepResult) -> str:
    config, grid = results.header.config, results.header.grid
    names = [config[key]["name"] for key in ("model", "method") if f"{key}.name" not in grid]
    return literal(", ".join(str(name).rpartition(":")[2] for name in names))
