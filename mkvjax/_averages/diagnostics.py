"""Tests of whether an average, and its error bar, can be believed.

Each takes NumPy or JAX arrays and gives one answer for each output.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from .errorbars import (
    FEWEST_BATCHES,
    PerOutput,
    Series,
    Variance,
    across_clouds,
    along_time,
    margin,
    time_mean,
)

Flags = Bool[Array | np.ndarray, " outputs"]

_FALSE_ALARMS = 1e-4
_CLOUDS_FOR_CONTRASTS = 8
_FEWEST_INDEPENDENT_TIMES = 8
# The mean of fewer particles is too far from normal for an outlier to mean anything.
_PARTICLES_FOR_OUTLIERS = 16


def no_flags(series: Series) -> Flags:
    return series.__array_namespace__().zeros(series.shape[2], bool)


def rounding(series: Series, dtype: Any) -> PerOutput:
    """Differences below this may come from arithmetic in `dtype` alone."""
    return 64 * float(np.finfo(dtype).eps) * abs(series).max((0, 1))


def remembers_start(
    series: Series, edges: tuple[float, ...], stderr: PerOutput, at_end: bool, floor: PerOutput
) -> Flags:
    """Whether early batches differ from the late half, surely and by enough to matter."""
    xp = series.__array_namespace__()
    clouds, batches, outputs = series.shape
    flags = no_flags(series)
    if batches < 2 or (clouds == 1 and batches < FEWEST_BATCHES):
        return flags
    middle = batches // 2
    late = time_mean(series[:, middle:], edges[middle:])
    chance = _FALSE_ALARMS / outputs
    settled = walk = None
    if clouds < _CLOUDS_FOR_CONTRASTS:
        settled = along_time(series[:, middle:], edges[middle:])
        # A smooth drift passes for slow noise, but it outruns a random walk of its own steps.
        moves = xp.diff(series[:, middle - 1 :], axis=1)
        walk = Variance(moves.var((0, 1)) * batches / clouds, max(1, clouds * middle - 1))
        if clouds == 1 and not at_end:
            # A transient widens a single cloud's error bar, and must not hide behind it.
            stderr = xp.minimum(stderr, xp.sqrt(settled.value))
    for count in sorted({max(1, batches // part) for part in ([4] if at_end else [64, 16, 4])}):
        contrast = time_mean(series[:, :count], edges[: count + 1]) - late
        if settled and walk:
            variance = settled._replace(value=settled.value * (1 + (batches - middle) / count))
            noise = xp.minimum(margin(variance, chance), margin(walk, chance))
        else:
            noise = margin(across_clouds(contrast), chance)
        gap = abs(contrast.mean(0))
        bias = gap if at_end else gap * count / batches
        flags = flags | ((gap > noise) & (gap > floor) & ~(bias < stderr / 2))
    return flags


def clouds_disagree(
    series: Series, edges: tuple[float, ...], particles: int, floor: PerOutput, disorder: Any
) -> Flags:
    """Whether clouds lie further apart than each one wanders, or one lies far from the rest.

    Under `disorder` each has its own parameters, and the first is no sign of anything.
    """
    xp = series.__array_namespace__()
    clouds, batches, _ = series.shape
    if clouds < 2 or batches < FEWEST_BATCHES:
        return no_flags(series)
    means = time_mean(series, edges)
    spreads = series.std(1)
    flags = means.std(0, ddof=1) > xp.maximum(3 * xp.sqrt((spreads**2).mean(0)), floor)
    flags = flags & ~disorder
    if particles >= _PARTICLES_FOR_OUTLIERS and clouds > 2:
        distance = abs(means - xp.median(means, axis=0)[None])
        typical = xp.median(spreads, axis=0)
        far = xp.maximum(12 * xp.median(distance, axis=0), 4 * typical)
        flags = flags | ((distance.max(0) > far) & (typical > floor))
    return flags


def too_short(series: Series, variance: Variance, floor: PerOutput) -> Flags:
    """Whether a single cloud spans too few correlation times for its error bar to be good."""
    spread = series.var((0, 1))
    return (spread < _FEWEST_INDEPENDENT_TIMES * variance.value) & (spread > floor**2)
