"""Tells from a pilot's history whether the law keeps oscillating, and with what period."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .settling import detrended

_FEWEST_CYCLES = 4  # With fewer, a slow wander passes for a wave.
_ABOVE_NOISE = 50  # Times the variance of a law at rest: seven standard deviations.
_LASTING = 0.7  # The least that a wave's power may keep from one half of the history to the other.
_SAME_FREQUENCY, _PEAK = 1 / 5, 10  # among the clouds, and over the power at slower ones
_PADDING = 32  # It places a peak of four cycles to 1%.


class Oscillation(NamedTuple):
    period: float
    series: Bool[np.ndarray, " watched"]  # that take part


def oscillation_in(
    history: Float[np.ndarray, "clouds times watched"],
    noise: Float[np.ndarray, " watched"],
    spacing: float,
) -> Oscillation | None:
    """`noise` is the variance that each series would have if the law were at rest."""
    periods = np.zeros(len(noise))
    for place, floor in enumerate(noise):
        if np.isfinite(history[..., place]).all() and np.isfinite(floor):
            series = detrended(history[..., place])
            periods[place] = _period_of_each(series, floor) or _period_of_all(series, floor)
    # The others may be its harmonics.
    return Oscillation(float(periods.max() * spacing), periods > 0) if periods.any() else None


def _period_of_each(series: Float[np.ndarray, "clouds times"], noise: float) -> float:
    """In samples; 0 unless the series is large, lasting, and of one frequency in all clouds."""
    count = series.shape[1]
    early, late = (half.var() for half in np.array_split(series, 2, axis=1))
    if not (late > _ABOVE_NOISE * noise and _LASTING < late / early < 1 / _LASTING):
        return 0.0
    power = np.abs(np.fft.rfft(series * np.hanning(count), _PADDING * count)) ** 2
    peaks = power.argmax(1)
    peak = float(np.median(peaks))
    if peak < _FEWEST_CYCLES * _PADDING or np.any(np.abs(peaks - peak) > _SAME_FREQUENCY * peak):
        return 0.0
    stands_out = power.max(1).mean() > _PEAK * power[:, : int(peak / 2)].mean()
    return _PADDING * count / peaks.mean() if stands_out else 0.0


def _period_of_all(series: Float[np.ndarray, "clouds times"], noise: float) -> float:
    """The same for a faint wave, as a weak force drives, that all clouds keep in step."""
    count, common = series.shape[1], series.mean(0)
    power = np.abs(np.fft.rfft(common * np.hanning(count), _PADDING * count)) ** 2
    lowest = _FEWEST_CYCLES * _PADDING
    peak = lowest + int(power[lowest:].argmax())
    wave = np.exp(-2j * np.pi * peak / (_PADDING * count) * np.arange(count))
    halves = (series * wave)[:, : count // 2 * 2].reshape(len(series), 2, -1)
    window = np.hanning(count // 2)
    amplitudes = halves @ window / window.sum()
    early, late = abs(amplitudes.mean(0))
    chance = max(amplitudes.var(0, ddof=1).mean(), noise / count) / len(series)
    stands_out = late**2 > _ABOVE_NOISE * chance
    is_lasting = peak > lowest and _LASTING < (late / early) ** 2 < 1 / _LASTING
    return _PADDING * count / peak if stands_out and is_lasting else 0.0
