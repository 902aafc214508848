"""The transfer function, as the Laplace transform of the response to a step in what is held."""

import functools

import numpy as np
import scipy
from jaxtyping import Complex

from mkvjax._loop.grid import Grid
from mkvjax._states.accuracy import CURVATURE, SURELY, Error
from mkvjax._states.maps import Lost

from .readings import Reading, noise_of

BLOCK = 2
WIDTH = 1 / 256  # of a central difference, where its bias meets the rounding of float32
_BINS, _PIECES, _FREQUENCIES = 40, 16, 400  # with these the transform is good to about 1e-4
_LEAST_KEPT = 1 / 16  # of the window, in which the response is taken to rise even if unseen
_UNSEEN = 3e-3  # a change of a slope that is too small to wait for
_MOST_GAIN = 4  # in e-folds over the window: a faster decay is drowned by the late bins' noise


def response_edges(first: int, last: int) -> tuple[int, ...]:
    """Bins that widen through the first half, and then two quarters."""
    half, bins = (last - first) // (2 * BLOCK), np.arange(_BINS + 1)
    early = bins + np.round((half - _BINS) * (bins / _BINS) ** 3)
    return tuple(first + BLOCK * int(edge) for edge in [*early, 3 * half // 2, 2 * half])


class StepResponse:
    """The reading has, for each bin of time, the slopes and then their kinks.

    A better reading of their `steady` values takes the place of the bins that only add noise.
    """

    bias = CURVATURE * WIDTH**2

    def __init__(self, reading: Reading, grid: Grid, outputs: int, steady: Reading | None):
        times = (np.array(grid.edges) - grid.edges[0])[: _BINS + 1] * grid.dt
        self._times = tuple(times)
        # From far below one turn in the window to above one in the first bin.
        self.frequencies = np.append(0, np.geomspace(0.05 / times[-1], 10 / times[1], _FREQUENCIES))

        def of_features(reading: Reading) -> Reading:
            return reading.mapped(lambda table: table[..., 0, outputs:, :-1])

        measured = of_features(reading).fine.sum(1)
        if steady is not None:
            differs = _shows(measured - of_features(steady).mean)[:_BINS].any((1, 2))
            last = times[1:][differs].max(initial=_LEAST_KEPT * times[-1])
            is_late = np.append(times[:-1] > 2 * last, [True, True])[:, None, None, None]
            pairs = zip(steady, reading, strict=True)
            reading = Reading(*(np.where(is_late, new[:, :, None], old) for new, old in pairs))
        late = reading.mapped(lambda table: table[:, :, -2:, 0].mean(2))
        self._steps, self.slopes, self.slope_errors = (
            of_features(reading),
            late.mean,
            late.error().total,
        )
        self.kinks = np.abs(reading.mean[-2:, 1].mean(0))
        size = max(1, np.abs(self.slopes[outputs:, :-1]).max())
        self.is_settled = not _shows((measured[:, -1] - measured[:, -2]) / size).any()

    def transfer(self, z: Complex[np.ndarray, " z"]) -> Complex[np.ndarray, "z features features"]:
        if np.real(z).min() * self._times[-1] < -_MOST_GAIN:
            raise Lost("the response is too short to show so fast a decay.")
        return np.tensordot(_weights(self._times, tuple(z), 1), self._steps.mean, 1)

    def error(self, z: complex, weights: Complex[np.ndarray, "features features"]) -> Error:
        bins = self._steps.mapped(lambda table: np.einsum("...ij,ij->...", table, weights))
        finer, coarser = (_weights(self._times, (z,), stride)[0] for stride in (1, 2))
        error = bins.mapped(lambda table: (table @ finer).real).error()
        change = np.diff(bins.fine.sum(1)[:, -2:].real, axis=1)[:, 0]
        left = max(0, abs(change.mean()) - 2 * noise_of(change)) / 2
        # The spline is of fourth order, and this takes it for one of third.
        binning = abs((bins.mean @ (finer - coarser)).real) / (2**3 - 1)
        return error._replace(step=error.step + binning, start=error.start + left)


def _shows(changes: np.ndarray) -> np.ndarray:
    """Where the clouds agree on one. Many are looked at, so it takes a standard error more."""
    return np.abs(changes.mean(0)) > (SURELY + 1) * noise_of(changes) + _UNSEEN


@functools.lru_cache(64)
def _weights(
    edges: tuple[float, ...], at: tuple[complex, ...], stride: int
) -> Complex[np.ndarray, "z bins"]:
    """What each bin's mean adds to the transform."""
    (times, rises), z = _rises(edges, stride), np.array(at)
    spans = np.outer(np.where(z == 0, 1e-30, z), np.diff(times))
    return np.exp(-np.outer(z, times[:-1])) * -np.expm1(-spans) / spans @ rises


@functools.lru_cache(64)
def _rises(edges: tuple[float, ...], stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Fine times, and the response's rise between them for a unit mean in each bin.

    Its integral is a cubic spline through every `stride`th edge, with the last two bins' mean as
    its final slope.
    """
    integrals = np.pad(np.diag(np.diff(edges)).cumsum(0), [(1, 0), (0, 2)])
    final = np.pad([0.5, 0.5], (_BINS, 0))
    ends: tuple = ((1, 0 * final), (1, final))
    spline = scipy.interpolate.CubicSpline(edges[::stride], integrals[::stride], bc_type=ends)  # pyright: ignore
    times = np.interp(np.arange(_BINS * _PIECES + 1) / _PIECES, np.arange(_BINS + 1), edges)
    return times, np.diff(spline(times, 1), axis=0)
