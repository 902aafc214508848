"""A problem with its answer. It imports nothing new, so that an earlier release can be studied."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mkvjax as mk


class Trap(NamedTuple):
    model: mk.AbstractModel
    f: Callable
    x0: list[float]
    exact: float
    tol: float = 0.01
    parameter: str | None = None  # in which the slope is asked for
    times: list[float] | None = None

    def solved(self, key, kind=mk.Adaptive, **options):
        """The result, and its value."""
        method, run = kind(tol=self.tol, **options), {"x0": self.x0, "key": key}
        if self.parameter:
            result = mk.sensitivity(self.model, self.f, method, parameters=self.parameter, **run)
            return result, np.asarray(result.value[self.parameter])
        if self.times:
            result = mk.evolve(self.model, self.f, method, times=self.times, **run)
        else:
            result = mk.estimate(self.model, self.f, method, **run)
        return result, np.asarray(result.value)
