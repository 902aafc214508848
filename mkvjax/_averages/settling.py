"""Reads from a pilot run how long the start is remembered, and how fast the clouds mix."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .errorbars import along_time

PerSeries = Float[np.ndarray, " series"]

# In standard deviations. Thousands of batch means are compared, and none is quite normal.
_VISIBLE = 5.0
_MIXING_TIMES_IN_LATE_HALF = 10  # With fewer, the estimate of that time is too small.
_CYCLES_SMOOTHED, _FEWEST_CYCLES = 3, 24  # The smoothing leaves 1% of a wave, and spans an eighth.
_STEADY_GROWTH = 0.7  # The least of its rise that a root of time keeps from quarter to quarter.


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
    negligible: PerSeries | float = 0.0,
    period: float | None = None,
    is_disordered: bool = False,
) -> Settling:
    """Batches are of equal length. Deviations below `negligible` count for nothing.

    So does an oscillation of this `period`, and under disorder each cloud's lasting offset.
    """
    clouds, batches, _ = series.shape
    half, quarter = batches // 2, batches // 4
    if is_disordered:
        offsets = series[:, half:].mean(1, keepdims=True)
        series = series - offsets + offsets.mean(0)
    late = series[:, half:]
    path = series.mean(0)
    if period is not None:
        path = _smoothed(path, _CYCLES_SMOOTHED * period * batches / horizon)
        ripple = np.abs(detrended(np.nan_to_num(path[half:].T))).max(1)
        negligible = np.maximum(negligible, 2 * ripple)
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
    settled &= horizon >= _FEWEST_CYCLES * (period or 0)
    steps = np.abs(np.diff(quarters, axis=0))
    return Settling(
        settled,
        transient,
        noise + negligible,
        np.maximum(mixing, transient / folds),
        drifts & (steps[2] > _STEADY_GROWTH * steps[1]),
    )


def detrended(series: Float[np.ndarray, "rows times"]) -> Float[np.ndarray, "rows times"]:
    ramp = np.linspace(-1, 1, series.shape[1])
    return series - series.mean(1, keepdims=True) - np.outer(series @ ramp / (ramp @ ramp), ramp)


def raised_cosine(width: float) -> Float[np.ndarray, " batches"]:
    """The weights of the batches under a Hann window that is `width` of them long."""
    edges = np.minimum(np.arange(np.ceil(width) + 1), width) / width
    return np.diff(edges - np.sin(2 * np.pi * edges) / (2 * np.pi))


def _smoothed(path: Float[np.ndarray, "batches series"], width: float) -> np.ndarray:
    """Each batch with those after it, and the last of these for the rest."""
    weights = raised_cosine(min(width, len(path) / 4))
    means = np.lib.stride_tricks.sliding_window_view(path, len(weights), axis=0) @ weights
    return np.pad(means, [(0, len(path) - len(means)), (0, 0)], mode="edge")
