"""Stability, from the features' response to a step in what is held.

With R the Laplace transform of that response's rate, the state's growth rates are the roots of
`det(I - R(z))`. `R(0)` is the Jacobian of the self-consistency equation.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mkvjax._loop.grid import Grid

from .readings import Error, Reading, noise_of

BLOCK = 2
_BINS, _PIECES, _FREQUENCIES = 40, 4, 400
_SURELY, _UNSEEN = 4, 5e-3
# An eigenvalue with less of an imaginary part may be a real one, with noise.
_NEARLY_REAL = 0.05

# Orthonormal columns: the features' directions, less those in which a symmetry moves the state.
Basis = Float[np.ndarray, "features kept"]


def response_edges(first: int, last: int) -> tuple[int, ...]:
    """Bins that widen through the first half, and then two quarters."""
    half, bins = (last - first) // (2 * BLOCK), np.arange(_BINS + 1)
    early = bins + np.round((half - _BINS) * (bins / _BINS) ** 3)
    return tuple(first + BLOCK * int(edge) for edge in [*early, 3 * half // 2, 2 * half])


class Crossing(NamedTuple):
    """A number that changes its sign where the stability does."""

    value: float
    error: Error


class Response:
    """The reading has, for each bin of time, the slopes and then their kinks.

    A better reading of their `steady` values takes the place of the bins that only add noise.
    """

    def __init__(self, reading: Reading, grid: Grid, outputs: int, steady: Reading | None):
        self._times = (np.array(grid.edges) - grid.edges[0])[: _BINS + 1] * grid.dt

        def of_features(reading: Reading) -> Reading:
            return reading.mapped(lambda table: table[..., 0, outputs:, :-1])

        self._measured = of_features(reading)
        if steady is not None:
            gaps = self._measured.fine.sum(1) - of_features(steady).mean
            differs = np.abs(gaps.mean(0)) > (_SURELY + 1) * noise_of(gaps) + _UNSEEN
            last = self._times[1:][differs[:_BINS].any((1, 2))].max(initial=self._times[-1] / 16)
            is_late = np.append(self._times[:-1] > 2 * last, [True, True])[:, None, None, None]
            pairs = zip(steady, reading, strict=True)
            reading = Reading(*(np.where(is_late, new[:, :, None], old) for new, old in pairs))
        self._steps = of_features(reading)
        self.late = reading.mapped(lambda table: table[:, :, -2:, 0].mean(2))
        self.slopes: Float[np.ndarray, "columns places"] = self.late.mean
        self.kinks = np.abs(reading.mean[-2:, 1].mean(0))

    @property
    def jacobian(self) -> Float[np.ndarray, "features features"]:
        return self._steps.mean[-2:].mean(0)

    @property
    def unsettled(self) -> float:
        """How much it surely still changes in the second half of the window."""
        change = np.diff(self._measured.fine.sum(1)[:, -2:], axis=1)[:, 0]
        sure = np.abs(change.mean(0)) - (_SURELY + 1) * noise_of(change)
        return float(sure.max() / max(1, np.abs(self.jacobian).max()))

    def real_eigenvalues(self, basis: Basis) -> np.ndarray:
        values = np.linalg.eigvals(basis.T @ self.jacobian @ basis)
        return np.sort(values.real[np.abs(values.imag) < _NEARLY_REAL])[::-1]

    def unstable_modes(self, basis: Basis, slack: float) -> int | None:
        """By Nyquist's criterion. None if errors, and `slack` in an eigenvalue, could change it."""
        if not basis.size:
            return 0
        gaps = np.eye(basis.shape[1]) - self._transform(basis, 1j * self._frequencies)
        distances = np.abs(np.linalg.eigvals(gaps)).min(1)
        for nearest in {0, int(distances.argmin())}:
            values, shares = self._modes(basis, 1j * self._frequencies[nearest])
            own = np.abs(values - 1).argmin()
            outwards = np.exp(-1j * np.angle(values[own] - 1))
            error = self._error(1j * self._frequencies[nearest], shares[own] * outwards)
            noise = np.hypot(error.sampling, error.doubt)
            if distances[nearest] < _SURELY * noise + 2 * (error.step + error.start) + slack:
                return None
        ends = np.concatenate([gaps[1:], np.eye(basis.shape[1])[None]])
        return round(-np.angle(np.linalg.eigvals(np.linalg.solve(gaps, ends))).sum() / math.pi)

    def steady_crossing(self, basis: Basis, count: int) -> Crossing:
        """The mean of this many eigenvalues, those nearest to 1, less 1."""
        values, shares = self._modes(basis, 0j)
        own = np.argsort(np.abs(values - 1))[:count]
        return Crossing(np.real(values[own]).mean() - 1, self._error(0j, shares[own].mean(0)))

    def oscillating_crossing(self, basis: Basis) -> Crossing | None:
        """The growth rate of the oscillation that is nearest to neutral, over its frequency."""
        frequencies = self._frequencies
        distances = np.abs(1 - np.linalg.eigvals(self._transform(basis, 1j * frequencies))).min(1)
        is_dip = (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
        is_dip &= frequencies[1:-1] * self._times[-1] > 0.05
        if not is_dip.any():
            return None
        z: Any = 1j * frequencies[1:-1][is_dip][distances[1:-1][is_dip].argmin()]
        for _ in range(20):
            values, shares = self._modes(basis, z)
            own, nudge = np.abs(values - 1).argmin(), 1e-4 * abs(z)
            slope = np.diff(self._weights(z + np.array([-nudge, nudge])), axis=0)[0] / (2 * nudge)
            slope = np.einsum("b,bij,ij->", slope, self._steps.mean, shares[own])
            z -= (move := (values[own] - 1) / slope)
            if not np.isfinite(z) or z.real * self._times[-1] < -4:
                return None
            if abs(move) < 1e-7 * abs(z):
                return Crossing(z.real / abs(z), self._error(z, -shares[own] / slope / abs(z)))
        return None

    @functools.cached_property
    def _frequencies(self) -> np.ndarray:
        ends = 1e-3 / self._times[-1], 10 / self._times[1]
        return np.concatenate([[0], np.geomspace(*ends, _FREQUENCIES)])

    def _weights(
        self, z: Complex[np.ndarray, " z"], stride: int = 1
    ) -> Complex[np.ndarray, "z bins"]:
        """What each bin's mean adds to the transform."""
        times, rises = _rises(tuple(self._times), stride)
        spans = np.outer(np.where(z == 0, 1e-30, z), np.diff(times))
        return np.exp(-np.outer(z, times[:-1])) * -np.expm1(-spans) / spans @ rises

    def _transform(self, basis: Basis, z: np.ndarray) -> Complex[np.ndarray, "z kept kept"]:
        return np.tensordot(self._weights(z), basis.T @ self._steps.mean @ basis, 1)

    def _modes(self, basis: Basis, z: complex) -> tuple[np.ndarray, np.ndarray]:
        """The transform's eigenvalues, and each one's slope in the entries of the whole."""
        values, right = np.linalg.eig(self._transform(basis, np.array([z]))[0])
        return values, np.einsum("ki,jk->kij", np.linalg.pinv(right) @ basis.T, basis @ right)

    def _error(self, z: complex, share: Complex[np.ndarray, "features features"]) -> Error:
        """Of the real part of these shares of the transform's entries."""
        bins = self._steps.mapped(lambda table: np.einsum("...ij,ij->...", table, share))
        weights, coarser = (self._weights(np.array([z]), stride)[0] for stride in (1, 2))
        error = bins.mapped(lambda table: (table @ weights).real).error()
        change = np.diff(bins.fine.sum(1)[:, -2:].real, axis=1)[:, 0]
        left = max(0, abs(change.mean()) - 2 * noise_of(change)) / 2
        # The spline is of fourth order, and this takes it for one of third.
        binning = abs((bins.mean @ (weights - coarser)).real) / 7
        return error._replace(step=error.step + binning, start=error.start + left)


@functools.lru_cache(64)
def _rises(edges: tuple[float, ...], stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Fine times, and the response's rise between them for a unit mean in each bin.

    Its integral is a cubic spline through every `stride`th edge, with the last two bins' mean as
    its final slope.
    """
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    integrals = np.pad(np.diag(np.diff(edges)).cumsum(0), [(1, 0), (0, 2)])
    final = np.pad([0.5, 0.5], (_BINS, 0))
    ends: tuple = ((1, 0 * final), (1, final))
    spline = CubicSpline(edges[::stride], integrals[::stride], bc_type=ends)  # pyright: ignore
    times = np.interp(np.arange(_BINS * _PIECES + 1) / _PIECES, np.arange(_BINS + 1), edges)
    return times, np.diff(spline(times, 1), axis=0)
