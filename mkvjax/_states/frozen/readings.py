"""Means from two coupled runs, at a step and at half of it, and the errors of what they give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive import bias_beyond
from mkvjax._averages.errorbars import across_clouds, standard_error
from mkvjax._states.accuracy import SURELY, Error


class Reading(NamedTuple):
    """For each cloud, a mean and its correction for the step, along the second axis.

    The coarse run's short step is the fine run's long one, and the two have different starts.
    """

    coarse: Float[np.ndarray, "clouds 2 ..."]
    fine: Float[np.ndarray, "clouds 2 ..."]

    @property
    def mean(self) -> np.ndarray:
        """Extrapolated in the step."""
        return self.fine.sum(1).mean(0)

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Reading":
        return Reading(linear(self.coarse), linear(self.fine))

    def error(self, weights: np.ndarray | None = None) -> Error:
        coarse, fine = self if weights is None else self.mapped(lambda table: table @ weights.T)
        means = np.array([coarse[:, 1].mean(0), fine[:, 1].mean(0)])
        noises = np.array([noise_of(coarse[:, 1]), noise_of(fine[:, 1])])
        step, slopes = bias_beyond(means, noises, extrapolate=True)
        there, here = coarse[:, 0], fine[:, 0] - fine[:, 1]
        gap = np.abs(there.mean(0) - here.mean(0))
        start = gap * (gap > SURELY * np.hypot(noise_of(there), noise_of(here)))
        return Error(noise_of(fine.sum(1)), np.hypot(*(slopes * noises)), step, start)


def noise_of(clouds: Float[np.ndarray, "clouds ..."]) -> np.ndarray:
    return np.asarray(standard_error(across_clouds(clouds)))
