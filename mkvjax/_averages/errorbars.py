"""The variance of a mean over independent clouds and dependent batches of time.

Each function takes NumPy or JAX arrays, and answers in kind.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Array, Float

Series = Float[Array | np.ndarray, "clouds batches outputs"]
PerOutput = Float[Array | np.ndarray, " outputs"]

# From this many clouds on, their spread is all that is needed.
MANY_CLOUDS = 16
FEWEST_BATCHES = 8


class Variance(NamedTuple):
    value: Any
    freedom: Any  # the degrees of freedom of this estimate


def shares_of(edges: tuple[float, ...], like: Any) -> Float[np.ndarray, " batches"]:
    steps = np.diff(edges)
    return (steps / steps.sum()).astype(like.dtype)


def time_mean(
    series: Series, edges: tuple[float, ...]
) -> Float[Array | np.ndarray, "clouds outputs"]:
    return (series * shares_of(edges, series)[None, :, None]).sum(1)


def across_clouds(values: Float[Array | np.ndarray, "clouds outputs"]) -> Variance:
    return Variance(values.var(0, ddof=1) / len(values), len(values) - 1.0)


def along_time(series: Series, edges: tuple[float, ...]) -> Variance:
    """Geyer's initial positive sequence, on batch means pooled over the clouds.

    Several clouds are centred on each other, which removes a common transient. One cloud is
    centred on its own mean, which shrinks every covariance; the last factor undoes that.
    """
    xp = series.__array_namespace__()
    clouds, batches, _ = series.shape
    centre = series.mean(0)[None] if clouds > 1 else time_mean(series, edges)[:, None]
    deviations = (series - centre) * shares_of(edges, series)[None, :, None]
    spectrum = xp.abs(xp.fft.rfft(deviations, n=2 * batches, axis=1)) ** 2
    by_lag = xp.fft.irfft(spectrum.sum(0), axis=0)[: batches + batches % 2]
    pairs = by_lag[0::2] + by_lag[1::2]
    kept = xp.cumprod((pairs > 0).astype(series.dtype), axis=0)
    total = xp.maximum(2 * (pairs * kept).sum(0) - by_lag[0], by_lag[0] / 4)
    windows = xp.maximum(batches / xp.maximum(4 * kept.sum(0) - 1, 1), 1)
    if clouds > 1:
        return Variance(total / (clouds * (clouds - 1)), (clouds - 1) * windows)
    return Variance(total / (1 - 1 / xp.maximum(windows, 2)), xp.maximum(windows, 2))


def total(variances: list[Variance]) -> Variance:
    """The variance of a sum of independent terms (Welch and Satterthwaite)."""
    value: Any = sum(variance.value for variance in variances)
    xp = value.__array_namespace__()
    scale = xp.where(value > 0, value, 1)
    inverse = sum((variance.value / scale) ** 2 / variance.freedom for variance in variances)
    return Variance(value, 1 / xp.maximum(inverse, 1e-9))


def standard_error(variance: Variance) -> PerOutput:
    """Widened by Student's factor, so that 1.96 of it is a 95% interval even with few clouds."""
    return margin(variance, 0.05) / _quantiles(0.05)[1][0].item()


def margin(variance: Variance, chance: float) -> PerOutput:
    """The error that is exceeded, in either direction, with this probability."""
    xp = variance.value.__array_namespace__()
    dtype = variance.value.dtype
    inverse_freedom, quantiles = (table.astype(dtype) for table in _quantiles(chance))
    factor = xp.interp(xp.asarray(1 / variance.freedom, dtype), inverse_freedom, quantiles)
    return factor.astype(dtype) * xp.sqrt(variance.value)


@functools.cache
def _quantiles(chance: float) -> tuple[np.ndarray, np.ndarray]:
    freedom = np.array([1e9, 120, 60, 40, 30, 24, *range(20, 4, -1), *np.arange(4, 0.9, -0.25)])
    return 1 / freedom, scipy.special.stdtrit(freedom, 1 - chance / 2)
