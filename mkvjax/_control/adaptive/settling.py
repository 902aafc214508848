"""Reads from a pilot run how long the start is remembered, and how fast the clouds mix."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mkvjax._averages.errorbars import along_time

PerSeries = Float[np.ndarray, " series"]

# In standard deviations. Thousands of batch means are compared, and none is quite normal.
_VISIBLE = 5.0
_MIXING_TIMES_IN_LATE_HALF = 10


class Settling(NamedTuple):
    settled: Bool[np.ndarray, " series"]
    transient: PerSeries  # the time from which on the start cannot be seen
    hidden: PerSeries  # how much of the start may still be there then
    relaxation: PerSeries  # the time in which what is left decays by a factor e
    still_growing: Bool[np.ndarray, " series"]


def settling_of(
    series: Float[np.ndarray, "clouds batches series"],
    horizon: float,
    eps: float,
    negligible: float = 0.0,
) -> Settling:
    """Batches are of equal length. Deviations below `negligible` count for nothing."""
    clouds, batches, _ = series.shape
    half, quarter = batches // 2, batches // 4
    late = series[:, half:]
    path = series.mean(0)
    floor = np.maximum(16 * eps * np.abs(np.nan_to_num(path, posinf=0, neginf=0)).max(0), 1e-300)
    spread = late.var(0, ddof=1).mean(0)
    variance = along_time(late, tuple(range(half + 1))).value
    # The integrated autocorrelation time, or half a batch if that is longer.
    mixing = clouds * variance / np.maximum(spread, floor**2) * horizon / 4
    mixing = np.where(spread > floor**2, mixing, 0)

    noise = _VISIBLE * np.sqrt(spread / clouds) + floor
    deviation = np.abs(path - path[half:].mean(0))
    visible = ~(deviation <= noise + negligible)
    transient = (visible * np.arange(1, batches + 1)[:, None]).max(0) * horizon / batches
    folds = np.log(np.maximum(np.nan_to_num(deviation).max(0) / (noise + negligible), np.e))

    quarters = path.reshape(4, quarter, -1).mean(1)
    drifts = (
        np.abs(quarters[3] - quarters[1]) > 2 * _VISIBLE * np.sqrt(variance) + floor + negligible
    )
    settled = (
        (transient <= horizon / 4) & ~drifts & (_MIXING_TIMES_IN_LATE_HALF * mixing <= horizon / 2)
    )
    steps = np.abs(np.diff(quarters, axis=0))
    return Settling(
        settled,
        transient,
        noise + negligible,
        np.maximum(mixing, transient / folds),
        drifts & (steps[2] > 0.7 * steps[1]),
    )
