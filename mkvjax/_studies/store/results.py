"""The results of a run or a sweep. A run is a sweep of one point."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mkvjax._base.tables import SAMPLING_ONLY, WITH_BIAS, Row, Tabular, in_words

from .dataset import dataset_of_points
from .records import Header, Point
from .table import frame_of, rows_of

if TYPE_CHECKING:
    import pandas
    import xarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult(Tabular, Sequence[Point]):
    """The points of a run or a sweep, as a sequence in the grid's order.

    Attributes:
        header: The resolved `config`, the `grid`, the `seed`, the `versions` and the `device`.
        points: Each has `parameters`, `status`, `reason`, `warnings`, `cost` and `estimates`,
            which maps an observable's name to its `value` and `stderr`. A curve also has `times`,
            which are the first axis of those.
    """

    header: Header
    points: list[Point]

    def __bool__(self) -> bool:
        return True  # also without points, which are not all that it holds

    @property
    def missing(self) -> list[int]:
        """The numbers of the grid's points that are not here."""
        return sorted(set(range(self.header.size)) - {point.number for point in self.points})

    def table(self) -> "pandas.DataFrame":
        """The contents of results.csv: a row for each point and output, at each time of a curve."""
        return frame_of(self.header, self.points)

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each output and each of its errors, along the swept keys and `time`.

        Where a point has no value it is NaN, and `status` says why.
        """
        return dataset_of_points(self.header, self.points)

    def as_json(self) -> dict[str, Any]:
        header = self.header.model_dump(exclude_none=True)
        if not self.header.grid and self.points:
            return self.points[0].as_json() | header
        return header | {"points": [point.as_json() for point in self.points]}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "SweepResult":
        header, points = Header.model_validate(document), document.get("points", [document])
        return cls(header, [Point.model_validate(point).stored_under(header) for point in points])

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> Any:
        return self.points[index]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each once, with the points that it is about."""
        places = collections.defaultdict(list)
        for point in self.points:
            for warning in point.warnings:
                places[warning].append(in_words(point.parameters))

        def where(points: list[str]) -> str:
            more = f"; and {len(points) - 3} more" if len(points) > 3 else ""
            return f" (At {'; '.join(points[:3])}{more}.)" if self.header.grid else ""

        return tuple(warning + where(points) for warning, points in places.items())

    def _rows(self) -> list[Row]:
        shown = [*self.header.grid, "observable", "index", "time"]
        shown += ["value", "stderr", "rmse", "converged"]
        shown += ["status"] * any(point.status != "ok" for point in self.points)
        return [{c: row[c] for c in shown if c in row} for row in rows_of(self.header, self.points)]

    def _notes_shown(self) -> list[str]:
        is_adaptive = any(point.converged is not None for point in self.points)
        errors = WITH_BIAS if is_adaptive else SAMPLING_ONLY
        return [f"{len(self)} of {self.header.size} points. {errors}"]
