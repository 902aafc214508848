"""The tables that the command prints."""

import collections
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from mkvjax._base.tables import SAMPLING_ONLY, WITH_BIAS, in_words, rounded
from mkvjax._states import Diagram
from mkvjax._studies.store import Estimate, Point, SweepResult

from .failures import say

_MOST_OUTPUTS, _MOST_ROWS, _MOST_WARNINGS = 16, 120, 20


def show_table(columns: Sequence[str], rows: Iterable[Sequence[str]], numeric: int = 0) -> None:
    """The last `numeric` columns are aligned on the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, column in enumerate(columns):
        justify = "right" if place >= len(columns) - numeric else "left"
        table.add_column(column, justify=justify, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # A log has no edge to wrap at.
    console.print(table)


def show_results(results: SweepResult) -> None:
    config, is_adaptive = (
        results.header.config,
        any(p.converged is not None for p in results.points),
    )
    if not results.header.grid:
        for where in ("model", "method"):
            values = {key: value for key, value in config[where].items() if key != "name"}
            print(f"{where}: {config[where]['name']} ({in_words(values):.200})")
        print()
    numbers = ["value", "stderr", "rmse" if is_adaptive else "95% interval, sampling error only"]
    every_row = (
        [*map(str, point.parameters.values()), *row]
        for point in results.points
        for row in _rows(point, is_adaptive)
    )
    rows = list(itertools.islice(every_row, _MOST_ROWS + 1))
    numbers = ["time"] * bool(results.header.times) + numbers
    show_table([*results.header.grid, "observable", *numbers], rows[:_MOST_ROWS], len(numbers))
    if len(rows) > _MOST_ROWS:
        print(f"These are the first {_MOST_ROWS} rows. --out and --json give them all.")
    print(f"\nCost: {sum(point.cost or 0 for point in results.points):,}.", end=" ")
    print(WITH_BIAS if is_adaptive else SAMPLING_ONLY)
    if is_adaptive and not results.header.grid:
        _show_adaptive(results.points[0])


def _rows(point: Point, is_adaptive: bool) -> Iterator[list[str]]:
    """Each output's times follow one another."""
    is_curve = point.times is not None
    no_time = [""] * is_curve
    if not point.estimates:
        yield ["", *no_time, point.status, "", ""]
    for name, estimate in point.estimates.items():
        shape = estimate.value.shape[is_curve:]
        if (size := math.prod(shape)) > _MOST_OUTPUTS:
            yield [name, *no_time, f"({estimate.value.size} values: see --json or plot)", "", ""]
            continue
        for index in np.ndindex(shape):
            label = name if size == 1 else f"{name}{list(index)}"
            if point.times is None:
                yield [label, *_numbers(estimate, index, is_adaptive)]
                continue
            for place, time in enumerate(point.times):
                yield [label, f"{time:g}", *_numbers(estimate, (place, *index), is_adaptive)]


def _numbers(estimate: Estimate, index: tuple[int, ...], is_adaptive: bool) -> list[str]:
    value, stderr = estimate.value.item(index), estimate.stderr.item(index)
    if is_adaptive:
        last = "" if estimate.rmse is None else f"{estimate.rmse[index]:#.2g}"
    else:
        ends = (rounded(value + sign * 1.96 * stderr, stderr) for sign in (-1, 1))
        last = "[{}, {}]".format(*ends) if math.isfinite(stderr) else "none"
    shown = rounded(stderr, stderr) if math.isfinite(stderr) else "none"
    error = estimate.rmse.item(index) if estimate.rmse is not None and not stderr else stderr
    return [rounded(value, error), shown, last]


def _show_adaptive(point: Point) -> None:
    parts = collections.defaultdict(float)
    for estimate in point.estimates.values():
        for part, sizes in (estimate.errors or {}).items():
            parts[part] = max(parts[part], sizes.max())
    print(f"Converged: {'yes' if point.converged else 'NO'}.")
    print("Largest errors: " + ", ".join(f"{part} {size:.2g}" for part, size in parts.items()))
    if point.rate is not None:
        print(f"Rate of the slowest return to this state: {point.rate:.4g}")
    if point.plan and "edges" in point.plan:
        print("Its plan, a fixed grid, is in results.json and in what --json prints.")
    elif point.plan:
        print("\n# Its plan, to paste into a config:\n[method]")
        print("\n".join(f"{key} = {json.dumps(value)}" for key, value in point.plan.items()))


def show_warnings(results: SweepResult | Diagram) -> None:
    warnings = results.warnings
    for warning in warnings[:_MOST_WARNINGS]:
        say(f"Warning: {warning}")
    if len(warnings) > _MOST_WARNINGS:
        say(f"Warning: {len(warnings) - _MOST_WARNINGS} more warnings are in the stored results.")
