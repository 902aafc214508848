"""The results of a run or a sweep. A run is a sweep of one point."""

import dataclasses
from typing import TYPE_CHECKING, Any

from .records import Header, Point
from .table import frame_of

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The points of a run or a sweep, in the grid's order.

    Attributes:
        header: The resolved `config`, the `grid`, the `seed`, the `versions` and the `device`.
        points: Each has `parameters`, `status`, `reason`, `warnings`, `cost` and `estimates`,
            which maps an observable's name to its `value` and `stderr`.
    """

    header: Header
    points: list[Point]

    @property
    def missing(self) -> list[int]:
        """The numbers of the grid's points that are not here."""
        return sorted(set(range(self.header.size)) - {point.number for point in self.points})

    def table(self) -> "pandas.DataFrame":
        """The contents of results.csv: a row for each point and output."""
        return frame_of(self.header, self.points)

    def as_json(self) -> dict[str, Any]:
        header = self.header.model_dump(exclude_none=True)
        if not self.header.grid and self.points:
            return self.points[0].as_json() | header
        return header | {"points": [point.as_json() for point in self.points]}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Results":
        header, points = Header.model_validate(document), document.get("points", [document])
        return cls(header, [Point.model_validate(point).stored_under(header) for point in points])

    def __repr__(self) -> str:
        swept = f" over {', '.join(self.header.grid)}" if self.header.grid else ""
        troubled = sum(point.status != "ok" or bool(point.warnings) for point in self.points)
        return (
            f"<Results: {len(self.points)} of {self.header.size} points{swept}; "
            f"{troubled} with warnings>"
        )
