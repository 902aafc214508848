"""Values that a config gives as a list, or as a range."""

import dataclasses
import math
from fractions import Fraction
from typing import Any

import numpy as np

from mkvjax._studies.sweep.study import MOST_POINTS

from .fields import resolved


@dataclasses.dataclass(frozen=True)
class Range:
    """From `start` to `stop`, both included: `count` values, or one at every `step`."""

    start: float
    stop: float
    count: int | None = None
    log: bool = False
    step: float | None = None

    def values(self, where: str) -> list[float]:
        if self.count is None:
            return self._stepped(where).values(where)
        if self.step is not None:
            raise ValueError(f"{where} has both count and step. Give one of them.")
        if not 1 <= self.count <= MOST_POINTS:
            raise ValueError(
                f"{where}.count must be from 1 to {MOST_POINTS:,}, got {self.count:,}."
            )
        if self.log and min(self.start, self.stop) <= 0:
            raise ValueError(f"{where} has log = true, so its start and stop must be positive.")
        values = (np.geomspace if self.log else np.linspace)(self.start, self.stop, self.count)
        # Rounded, so that the table has 0.3 and not 0.30000000000000004, and 0 and not 1e-17.
        noise = 0 if self.log else 1e-14 * abs(values).max()
        return [float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in values]

    def _stepped(self, where: str) -> "Range":
        if self.step is None:
            raise ValueError(f"{where} needs count, the number of its values, or step.")
        if self.log:
            raise ValueError(f"{where} has log = true, so it takes count and not step.")
        # In decimals as they were typed, since 0.3 / 0.1 falls short of 3 in binary.
        start, stop, step = (Fraction(str(each)) for each in (self.start, self.stop, self.step))
        if not step or (stop - start) / step < 0:
            raise ValueError(
                f"{where}.step = {self.step} does not lead from {self.start} to {self.stop}."
            )
        steps = math.floor((stop - start) / step)
        if steps >= MOST_POINTS:
            raise ValueError(
                f"{where}.step = {self.step} gives more than {MOST_POINTS:,} values, the limit."
            )
        return Range(self.start, float(start + steps * step), steps + 1)


def listed(where: str, values: Any) -> list[Any]:
    if not isinstance(values, dict):
        return values if isinstance(values, list) else [values]
    try:
        given = resolved(Range, values, where)
    except ValueError as error:
        error.add_note("A range has start, stop, and either count, the number of values, or step.")
        raise
    return Range(**given).values(where)


def is_logarithmic(where: str, values: Any) -> bool:
    return isinstance(values, dict) and resolved(Range, values, where)["log"]
