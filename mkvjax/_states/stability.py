"""A state's growth rates are the roots z of `det(I - transfer(z))`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from .accuracy import SURELY, Effort, Error
from .maps import Lost, Response
from .newton import Basis

_CLOSER_LOOKS, _IN_A_LOOK = 2, 16
_AIM = 0.75  # of the margin that was measured, since the next look may find it smaller
_NEARLY_REAL = 0.05  # noise of a few hundredths splits a double real eigenvalue into such a pair


class Crossing(NamedTuple):
    """A number that changes its sign where the stability does."""

    value: float
    error: Error


def real_eigenvalues(values: Complex[np.ndarray, " kept"]) -> np.ndarray:
    return np.real(values)[np.abs(np.imag(values)) < _NEARLY_REAL]


def decided_modes(
    respond: Callable[[Effort], Response],
    effort: Effort,
    basis: Basis,
    slack: float,
    most_work: int,
) -> int | None:
    """With more effort, for as long as the response's own errors are to blame."""
    while True:
        count, doubt = unstable_modes(respond(effort), basis, slack)
        # A margin that looks small in noise may be wide, so it is given up only at its widest.
        if doubt is None or (widest := doubt.value + doubt.error.total - slack) < slack:
            return count
        margins = max(_AIM * (doubt.value - slack), doubt.error.total), widest
        aimed, least = (effort.improved(doubt.error, each / SURELY) for each in margins)
        if min(aimed.work, least.work) > most_work:
            return None
        effort = aimed.within(most_work) if aimed.clouds > effort.clouds else aimed


def unstable_modes(
    response: Response, basis: Basis, slack: float
) -> tuple[int | None, Crossing | None]:
    """By Nyquist's criterion; or what errors, and `slack` in an eigenvalue, could carry across."""
    if not basis.size:
        return 0, None
    frequencies = response.frequencies
    gaps, distances = _along_the_axis(response, basis, frequencies)
    # Between two frequencies the curve may pass far nearer to a root than at either.
    for _ in range(_CLOSER_LOOKS):
        around = np.clip(distances.argmin() + np.array([-1, 1]), 0, len(frequencies) - 1)
        more = np.linspace(frequencies[around[0]], frequencies[around[1]], _IN_A_LOOK)[1:-1]
        order = np.argsort(frequencies := np.append(frequencies, more))
        pairs = zip((gaps, distances), _along_the_axis(response, basis, more), strict=True)
        frequencies, (gaps, distances) = (
            frequencies[order],
            (np.concatenate(p)[order] for p in pairs),
        )
    for nearest in {0, int(distances.argmin())}:
        z = 1j * frequencies[nearest]
        value, weights = _nearest_modes(response, basis, z)
        error = response.error(z, weights * np.exp(-1j * np.angle(value)))
        noise, bias = np.hypot(error.sampling, error.doubt), error.step + error.start
        if distances[nearest] < SURELY * noise + 2 * (bias + response.bias) + slack:
            return None, Crossing(float(distances[nearest]), error)
    ends = np.concatenate([gaps[1:], np.eye(basis.shape[1])[None]])
    return round(-np.angle(np.linalg.eigvals(np.linalg.solve(gaps, ends))).sum() / math.pi), None


def steady_crossing(response: Response, basis: Basis, count: int) -> Crossing:
    """The mean of this many eigenvalues of the Jacobian, those nearest to 1, less 1."""
    value, weights = _nearest_modes(response, basis, 0j, count)
    return Crossing(value.real, response.error(0j, weights))


def oscillating_crossing(response: Response, basis: Basis) -> Crossing:
    """The growth rate of the oscillation that is nearest to neutral, over its frequency."""
    distances = _along_the_axis(response, basis, response.frequencies)[1]
    dips = 1 + np.flatnonzero(distances[1:-1] < np.minimum(distances[:-2], distances[2:]))
    if not len(dips):
        raise Lost("no oscillation shows.")
    first = 1j * response.frequencies[dips[distances[dips].argmin()]]

    def miss(z: complex) -> complex:
        return _nearest_modes(response, basis, z)[0]

    def slope(z: complex) -> complex:
        return (miss(z * (1 + 1e-4)) - miss(z * (1 - 1e-4))) / (2e-4 * z)

    try:
        z = complex(scipy.optimize.newton(miss, first, slope, tol=1e-7 * abs(first)))
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise Lost("no oscillation is near to neutral.") from error
    weights = -_nearest_modes(response, basis, z)[1] / slope(z) / abs(z)
    return Crossing(z.real / abs(z), response.error(z, weights))


def _along_the_axis(
    response: Response, basis: Basis, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each frequency, the identity less the transfer, and the size of its least eigenvalue."""
    gaps = np.eye(basis.shape[1]) - basis.T @ response.transfer(1j * frequencies) @ basis
    return gaps, np.abs(np.linalg.eigvals(gaps)).min(1)


def _nearest_modes(
    response: Response, basis: Basis, z: complex, count: int = 1
) -> tuple[complex, Complex[np.ndarray, "features features"]]:
    """The mean of the transfer's eigenvalues nearest to 1, less 1; its slope in the entries."""
    values, right = np.linalg.eig(basis.T @ response.transfer(np.array([z]))[0] @ basis)
    own = np.argsort(np.abs(values - 1))[:count]
    weights = basis @ np.linalg.pinv(right)[own].T @ (basis @ right[:, own]).T
    return complex(values[own].mean() - 1), weights / count
