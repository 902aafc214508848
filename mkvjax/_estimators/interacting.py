"""The paper's estimators on clouds of interacting particles."""

import dataclasses
from typing import ClassVar

from mkvjax._base.errors import positive_count
from mkvjax._laws import Present
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem
from mkvjax._steps.process import Single

from .base import AbstractMethod, AbstractTimeAverage, check_batch_size, normalise, settings


@settings
class AbstractInteracting(AbstractMethod):
    """Independent clouds, in each of which the law is the present empirical measure.

    Attributes:
        clouds: The number of clouds.
        batch_size: If given, each particle meets only this many random others in a step. That
            costs N batch_size kernel evaluations, and adds a bias of order dt / batch_size.
    """

    clouds: int = 1
    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "clouds", positive_count)
        normalise(self, "batch_size", check_batch_size, self.particles)

    def _term(self, problem: Problem, shards: int, first: int, at_end: bool = False) -> Term:
        if self.batch_size is not None:
            self._keep_whole(shards, "random batches")
        source = Present(self.particles, self.batch_size, shards)
        cloud = self._cloud(problem, source)
        observed = 1 if self._observes_one else self.particles
        if grid := self._curve(problem, cloud):
            return Term((Single(cloud),), (grid.steps,), grid, self.clouds, observed)
        grid = dataclasses.replace(self._grid(first, self.clouds), at_instants=at_end)
        return Term((Single(cloud),), (self._steps,), grid, self.clouds, observed, at_end=at_end)


@settings
class MCA(AbstractInteracting):
    """Monte Carlo average: `mean_i f(X_i(horizon))`. An error bar needs several clouds."""

    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        # The last quarter is watched for the running estimate, and for a trace of the start.
        return [self._term(problem, shards, 3 * self._steps // 4, at_end=True)]


@settings
class AbstractErgodic(AbstractTimeAverage, AbstractInteracting):
    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        return [self._term(problem, shards, self._first)]


@settings
class EA(AbstractErgodic):
    """Ergodic average: `mean_t f(X_1(t))`, along the first particle of each cloud."""

    _observes_one: ClassVar[bool] = True


@settings
class AEA(AbstractErgodic):
    """Averaged ergodic average: `mean_t mean_i f(X_i(t))`."""


@settings
class CAEA(AbstractErgodic):
    """Cloud-averaged ergodic average: the mean of `AEA` over independent clouds."""

    clouds: int = 16
