"""The tidy table: a row for each point and output, at each time of a curve."""

import csv
import io
import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .files import PLAIN_FORMAT
from .records import Estimate, Header, Point

if TYPE_CHECKING:
    import pandas

# What a spreadsheet or pandas would take for a formula, a number, a date or a missing value.
_NOT_TAKEN_AS_TEXT = re.compile(
    r"\s*[=+\-@]|[\t\r]|\.?\d[\d\s.,:/e%+-]*$|(true|false|n/?a|nan|null|none|inf)$", re.IGNORECASE
)


def frame_of(header: Header, points: list[Point]) -> "pandas.DataFrame":
    import pandas  # Slow to import, and the command needs none of it.

    rows = list(rows_of(header, points))
    return pandas.DataFrame(rows, columns=_columns(header, rows))


def csv_of(header: Header, points: list[Point], version: int = PLAIN_FORMAT) -> bytes:
    rows = list(rows_of(header, points))
    return csv_from(_columns(header, rows), rows, version)


def csv_from(columns: list[str], rows: list[dict[str, Any]], version: int = PLAIN_FORMAT) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow([*columns, "format_version"])
    writer.writerows([*(_cell(row.get(c)) for c in columns), version] for row in rows)
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def is_cut_short(found: bytes, whole: bytes) -> bool:
    """A user's edits do not count. A crash can leave zeros, and a copy other line ends."""
    found, whole = (each.rstrip(b"\0").replace(b"\r", b"") for each in (found, whole))
    return len(found) < len(whole) and whole.startswith(found)


def rows_of(header: Header, points: list[Point]) -> Iterator[dict[str, Any]]:
    """A point without estimates has the rows of the others, with no values."""
    model = next((point.estimates for point in points if point.estimates), {})
    shapes = {name: each.value.shape for name, each in model.items()}
    shapes = shapes or dict.fromkeys(
        header.config["observables"], (len(header.times) if header.times else 1,)
    )
    blank = {name: _blank(shape) for name, shape in shapes.items()}
    for point in points:
        outputs = [
            {"observable": name, **output}
            for name, estimate in (point.estimates or blank).items()
            for output in _outputs(estimate, header.times)
        ]
        swept = {key: as_scalar(value) for key, value in point.parameters.items()}
        remarks = _remarks(point)
        yield from (swept | output | remarks for output in outputs)


def _blank(shape: tuple[int, ...]) -> Estimate:
    unknown = np.full(shape, math.nan)
    return Estimate(value=unknown, stderr=unknown)


def _outputs(estimate: Estimate, times: list[float] | None) -> Iterator[dict[str, Any]]:
    positions = estimate.positions
    arrays = {
        "position": None if positions is None else np.resize(positions, estimate.value.size),
        "value": estimate.value,
        "stderr": estimate.stderr,
        "rmse": estimate.rmse,
        **{f"error_{part}": size for part, size in (estimate.errors or {}).items()},
    }
    moments = [{"time": time} for time in times] if times else [{}]
    places = itertools.product(moments, range(estimate.value.size // len(moments)))
    for place, (moment, index) in enumerate(places):
        numbers = {column: a.item(place) for column, a in arrays.items() if a is not None}
        yield {"index": index} | moment | numbers


def _remarks(point: Point) -> dict[str, Any]:
    adaptive = {"converged": point.converged, "plan": as_scalar(point.plan)}
    return {
        **({} if point.rate is None else {"rate": point.rate}),
        "cost": point.cost,
        "status": point.status,
        "reason": point.reason,
        "warnings": " ".join(point.warnings) or None,
        **({} if point.converged is None else adaptive),
    }


def _columns(header: Header, rows: list[dict[str, Any]]) -> list[str]:
    first = [*header.grid, "observable", "index", *["time"] * bool(header.times), "value", "stderr"]
    return list(dict.fromkeys([*first, *(column for row in rows for column in row)]))


def as_scalar(value: Any) -> Any:
    if isinstance(value, list) and len(value) == 1:
        return as_scalar(value[0])
    return json.dumps(value) if isinstance(value, list | dict) else value


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _NOT_TAKEN_AS_TEXT.match(value):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value
