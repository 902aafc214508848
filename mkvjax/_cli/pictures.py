"""Draws a stored result into a file."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from mkvjax import plots
from mkvjax._states import Diagram
from mkvjax._studies.store import SweepResult, load


def draw(
    stored: Path,
    kind: str | None,
    observable: str | None,
    index: int,
    x: str | None,
    y: str | None,
    threshold: float | None,
    out: Path | None,
) -> Path:
    results = load(stored)
    # A figure of its own needs no display, whatever Matplotlib's backend is.
    ax = Figure(layout="constrained").subplots()
    if isinstance(results, Diagram):
        if kind:
            raise ValueError(f"{stored} holds a diagram, which has one picture. Leave out --kind.")
        kind, figure = "branches", plots.branches(results, observable, index=index, ax=ax)
    elif (kind := kind or _kind_for(results, observable, bool(x or y))) == "running":
        figure = plots.running(results, observable, index=index, ax=ax)
    elif kind == "curve":
        figure = plots.curve(results, observable, index=index, ax=ax)
    elif kind == "density":
        figure = plots.density(results, ax=ax)
    elif kind == "sweep":
        figure = plots.sweep(results, observable, index=index, x=x, y=y, ax=ax)
    else:
        figure = plots.phase(results, observable, index=index, x=x, y=y, threshold=threshold, ax=ax)
    folder = stored if stored.is_dir() else stored.parent
    name = "-".join(str(part) for part in dict.fromkeys([kind, observable, index]) if part)
    # A name is text, and no path.
    out = out or folder / (re.sub(r"[^\w.+= -]", "_", name)[:60] + ".png")
    out = out if out.suffix else out.with_suffix(".png")
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=130)
    return out


def _kind_for(results: SweepResult, observable: str | None, has_axes: bool) -> str:
    if (observable or results.header.config["observables"][0]) == "density":
        return "density"
    if results.points and results.points[0].density:
        return "density"
    if results.header.times:
        return "sweep" if has_axes else "curve"
    return "sweep" if results.header.grid else "running"
