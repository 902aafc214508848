"""The parts of an error, the effort that lowers each, and when two things count as one."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

SURELY = 4  # standard errors, which noise exceeds once in 16,000 tries
SAME = 0.02  # the resolution: states within a fiftieth of the features' spread are one
CURVATURE = 2.0  # the change of the slopes over a unit move, which is 0.8 for tanh and 2 for c^2
FEWEST_CLOUDS = 16  # from this many on, their spread gives an error bar
_BIAS_SHARE = 0.7  # of a goal, which leaves half of its square to the noise
_GROWTH = 1.5, 16  # of the clouds: less is not worth a run, and more outruns the noise's estimate
_MARGIN = 1.2  # on the clouds that seem needed, so that most runs are the last


def is_near(a: ArrayLike, b: ArrayLike, error: ArrayLike = 0.0, within: float = SAME) -> bool:
    """Whether the two may be `within` this of each other, given the error of their difference."""
    return bool(np.linalg.norm(np.subtract(a, b)) < within + SURELY * np.linalg.norm(error))


class Error(NamedTuple):
    sampling: np.ndarray
    doubt: np.ndarray  # the standard error of the estimate of `step`
    step: np.ndarray
    start: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.sqrt(self.sampling**2 + self.doubt**2 + (self.step + self.start) ** 2)


@dataclasses.dataclass(frozen=True)
class Effort:
    """How closely a map is looked at."""

    halvings: int = 0  # of the step
    doublings: int = 0  # of the time in which the start is forgotten
    clouds: int = FEWEST_CLOUDS  # independent repeats

    @property
    def work(self) -> int:
        return self.clouds << (self.halvings + self.doublings)

    @property
    def light(self) -> "Effort":
        return dataclasses.replace(self, clouds=FEWEST_CLOUDS)

    def at_least(self, other: "Effort") -> "Effort":
        return Effort(*map(max, dataclasses.astuple(self), dataclasses.astuple(other)))

    def within(self, work: int) -> "Effort":
        """With fewer clouds, if it takes more than this."""
        most = max(1, work // self.light.work) * FEWEST_CLOUDS
        return dataclasses.replace(self, clouds=min(self.clouds, most))

    def improved(self, error: Error, goal: np.ndarray | float) -> "Effort":
        """Against the largest part of the error that is furthest above its goal."""
        worst = np.argmax(error.total / goal)
        noise, doubt, step, start = (np.ravel(part / goal)[worst] for part in error)
        if start + max(0, step - 2 * doubt) > _BIAS_SHARE:
            name = "doublings" if start > step - 2 * doubt else "halvings"
            return dataclasses.replace(self, **{name: getattr(self, name) + 1})
        room = 1 - min(_BIAS_SHARE, max(0, step - doubt) + start) ** 2
        growth = np.clip(_MARGIN * (noise**2 + 2 * doubt**2) / room, *_GROWTH)
        groups = math.ceil(self.clouds * growth / FEWEST_CLOUDS)
        return dataclasses.replace(self, clouds=groups * FEWEST_CLOUDS)
