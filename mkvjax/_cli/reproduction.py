"""Holds a new run against the stored one that it repeats."""

import numpy as np

from mkvjax._states import Diagram
from mkvjax._studies.store import SweepResult

_ROUNDINGS = 64


def verdict(stored: SweepResult | Diagram, new: SweepResult | Diagram) -> str:
    before, now = _numbers(stored), _numbers(new)
    if not before:
        return "No numbers were stored, so there are none to reproduce."
    if before.keys() - now.keys():
        return "The stored numbers were NOT reproduced: the new run has other points or outputs."
    (old, errors), (values, _) = (np.array([each[k] for k in before]).T for each in (before, now))
    gaps = np.where(
        np.isnan(old) & np.isnan(values), 0, np.nan_to_num(abs(old - values), nan=np.inf)
    )
    if not gaps.any():
        return "The stored numbers were reproduced exactly."
    is_wide = isinstance(new, SweepResult) and new.header.config.get("precision") == "float64"
    eps = np.finfo(np.float64 if is_wide else np.float32).eps
    if np.all(gaps <= np.fmax(_ROUNDINGS * eps * abs(old), errors / 1000)):
        return f"The stored numbers were reproduced to rounding: they differ by {gaps.max():.1g}."
    worst = gaps.argmax()
    return (
        f"The stored numbers were NOT reproduced: one differs by {gaps[worst]:.2g}, and its stated "
        f"error was {errors[worst]:.2g}."
    )


def _numbers(result: SweepResult | Diagram) -> dict[str, tuple[float, float]]:
    """Each value and its error, by all that places its row."""
    found = {}
    for row in result._rows():
        place = list(row.values())[: list(row).index("value")]
        found[repr(place)] = row["value"], row.get("rmse", row.get("stderr"))
    return found
