"""Tells from a pilot's history whether the law keeps oscillating, and with what period."""

from typing import NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Bool, Float

_FEWEST_CYCLES = 4
# Times the variance that the mean of independent particles has.
_ABOVE_NOISE = 50
_PADDING = 32


class Oscillation(NamedTuple):
    period: float
    series: Bool[np.ndarray, " watched"]  # that take part


def oscillation_in(
    history: Float[np.ndarray, "clouds times watched"],
    noise: Float[np.ndarray, " watched"],
    spacing: float,
) -> Oscillation | None:
    """`noise` is the variance that each series would have if the law were at rest."""
    periods = np.array([_period(history[..., n], floor) for n, floor in enumerate(noise)])
    # The others may be its harmonics.
    return Oscillation(float(periods.max() * spacing), periods > 0) if periods.any() else None


def _period(series: Float[np.ndarray, "clouds times"], noise: float) -> float:
    """In samples; 0 unless the series is large, lasting, and of one frequency in all clouds."""
    if not np.isfinite(series).all():
        return 0.0
    count = series.shape[1]
    series = scipy.signal.detrend(series)
    early, late = (half.var() for half in np.array_split(series, 2, axis=1))
    if not (late > _ABOVE_NOISE * noise and 0.7 * early < late < early / 0.7):
        return 0.0
    power = np.abs(np.fft.rfft(series * np.hanning(count), _PADDING * count)) ** 2
    peaks = power.argmax(1)
    peak = float(np.median(peaks))
    if peak < _FEWEST_CYCLES * _PADDING or np.any(np.abs(peaks - peak) > peak / 5):
        return 0.0
    stands_out = power.max(1).mean() > 10 * power[:, : int(peak / 2)].mean()
    return _PADDING * count / peaks.mean() if stands_out else 0.0
