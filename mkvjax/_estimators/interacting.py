"""The paper's estimators on clouds of interacting particles."""

import dataclasses
from typing import ClassVar

from mkvjax._base.errors import positive_count
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem
from mkvjax._steps.process import Single

from .base import AbstractOfThePresent, AbstractTimeAverage, normalise, settings


@settings
class AbstractInteracting(AbstractOfThePresent):
    """Independent clouds, in each of which the law is the present empirical measure.

    Attributes:
        clouds: The number of clouds.
    """

    clouds: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "clouds", positive_count)

    def _term(self, problem: Problem, shards: int, first: int, at_end: bool = False) -> Term:
        if self.batch_size is not None:
            self._keep_whole(shards, "random batches")
        cloud = self._present(problem, self.particles, shards)
        observed = 1 if self._observes_one else self.particles
        if grid := self._curve(problem, cloud):
            return Term((Single(cloud),), (grid.steps,), grid, self.clouds, observed)
        grid = dataclasses.replace(self._grid(first, self.clouds), at_instants=at_end)
        return Term((Single(cloud),), (self._steps,), grid, self.clouds, observed, at_end=at_end)


@settings
class MCA(AbstractInteracting):
    """Monte Carlo average: the mean of `f` over the particles, at the final time.

    It suits curves and samples. An error bar needs several clouds.
    """

    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        # The last quarter is watched for the running estimate, and for a trace of the start.
        return [self._term(problem, shards, 3 * self._steps // 4, at_end=True)]


@settings
class AbstractErgodic(AbstractTimeAverage, AbstractInteracting):
    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        return [self._term(problem, shards, self._first)]


@settings
class EA(AbstractErgodic):
    """Ergodic average: the mean of `f` over time, along the first particle of each cloud."""

    _observes_one: ClassVar[bool] = True


@settings
class AEA(AbstractErgodic):
    """Averaged ergodic average: the mean of `f` over time and over the particles of a cloud."""


@settings
class CAEA(AbstractErgodic):
    """Cloud-averaged ergodic average: the mean of `f` over time, particles and independent clouds.

    It is the plainest method for a stationary average. It takes steps of length `dt` up to the
    time `horizon`, and leaves the first `burn_in` of that out. Its `stderr` leaves out the bias.
    """

    clouds: int = 16
