"""Means from two coupled runs, at a step and at half of it, and the errors of what they give."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive import bias_beyond
from mkvjax._averages.errorbars import across_clouds, standard_error

FEWEST_CLOUDS = 16
# In standard errors: two starts that lead this far apart have not been forgotten.
_SURELY = 4
_MOST_GROWTH = 16


@dataclasses.dataclass(frozen=True)
class Effort:
    """How closely the frozen process is looked at."""

    halvings: int = 0  # of the step
    doublings: int = 0  # of the burn-in and the window
    clouds: int = FEWEST_CLOUDS

    @property
    def work(self) -> int:
        return self.clouds << (self.halvings + self.doublings)

    def improved(self, error: "Error", goal: np.ndarray | float) -> "Effort":
        """Against the largest part of an error that is above the goal."""
        worst = np.argmax(error.total / goal)
        noise, doubt, step, start = (np.ravel(part / goal)[worst] for part in error)
        if start > max(0.4, step):
            return dataclasses.replace(self, doublings=self.doublings + 1)
        if step - 2 * doubt > 0.5 or (step > 0.7 and doubt < 0.15):
            return dataclasses.replace(self, halvings=self.halvings + 1)
        room = 1 - min(0.7, max(0, step - doubt) + start) ** 2
        growth = np.clip(1.2 * (noise**2 + 2 * doubt**2) / room, 1.5, _MOST_GROWTH)
        return dataclasses.replace(self, clouds=16 * math.ceil(self.clouds * growth / 16))


class Error(NamedTuple):
    sampling: np.ndarray
    doubt: np.ndarray  # the standard error of the estimate of `step`
    step: np.ndarray
    start: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.sqrt(self.sampling**2 + self.doubt**2 + (self.step + self.start) ** 2)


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

    def error(self) -> Error:
        corrections = [self.coarse[:, 1], self.fine[:, 1]]
        means, noises = (np.array([*map(each, corrections)]) for each in (_mean, noise_of))
        step, slopes = bias_beyond(means, noises, extrapolate=True)
        there, here = self.coarse[:, 0], self.fine[:, 0] - self.fine[:, 1]
        gap = np.abs(there.mean(0) - here.mean(0))
        start = gap * (gap > _SURELY * np.hypot(noise_of(there), noise_of(here)))
        return Error(noise_of(self.fine.sum(1)), np.hypot(*(slopes * noises)), step, start)


def noise_of(clouds: Float[np.ndarray, "clouds ..."]) -> np.ndarray:
    return np.asarray(standard_error(across_clouds(clouds)))


def _mean(clouds: np.ndarray) -> np.ndarray:
    return clouds.mean(0)
