"""The `times` of a config, which make it one of curves."""

import warnings
from collections.abc import Mapping
from typing import Any

from mkvjax._base.errors import spelling
from mkvjax._problem.times import checked_times
from mkvjax._studies.sweep.study import DURATIONS

from .fields import checked
from .ranges import listed


def resolved_times(value: Any) -> list[float]:
    if isinstance(value, str) and "," in value:
        raise ValueError(
            f"times is a list in brackets, whose decimals take a point, as [0.5, 1, 2], got "
            f"{value!r:.80}."
        )
    return list(checked_times(checked(listed("times", value), list[float], "times")))


def without_durations(table: dict[str, Any]) -> dict[str, Any]:
    """The config less the keys of [method] that a curve has no use for."""
    method = table.get("method")
    if not isinstance(method, dict):
        return table
    if any(value for key, value in method.items() if spelling(key) == spelling("burn_in")):
        warnings.warn("times count from the start, so method.burn_in is not used.", stacklevel=1)
    unused = set(map(spelling, DURATIONS))
    return table | {"method": {k: v for k, v in method.items() if spelling(k) not in unused}}


def with_horizon(method: Mapping[str, Any], times: list[float] | None) -> dict[str, Any]:
    """A fixed method, which has a step, is built with a horizon that holds a double one."""
    if times is None or "dt" not in method:
        return dict(method)
    return {**method, "horizon": max(times[-1], 2 * method["dt"])}
