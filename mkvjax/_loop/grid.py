"""Time as a count of steps, cut into batches for the error bar."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import power_of_two_below

MOST_STEPS = 2**30
LONGEST_BLOCK = 128


def steps_in(duration: float, dt: float) -> int:
    """The number of steps that begin before `duration`, forgiving rounding in the quotient."""
    quotient = duration / dt
    if quotient > MOST_STEPS:
        raise ValueError(
            f"A horizon of {duration:g} with dt = {dt:g} takes {quotient:.3g} steps; the limit "
            f"is {MOST_STEPS:,}. Use more clouds and a shorter horizon."
        )
    nearest = round(quotient)
    return nearest if math.isclose(quotient, nearest, rel_tol=1e-9) else math.ceil(quotient)


class Clock(NamedTuple):
    """A grid as arrays, so that a new step or horizon needs no new program."""

    dt: Float[Array | np.ndarray, ""]
    edges: Int[Array | np.ndarray, " batches+1"]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Batch b averages the steps from `edges[b]` up to `edges[b + 1]`.

    Inner edges are multiples of `granule`, so that no block of steps lies in two batches.
    """

    dt: float
    edges: tuple[int, ...]
    granule: int

    @classmethod
    def cut(
        cls, dt: float, first: int, steps: int, batches: int, granule: int = LONGEST_BLOCK
    ) -> "Grid":
        batches = min(batches, steps - first)
        length = (steps - first) / batches
        granule = min(granule, power_of_two_below(length))
        inner = [int((first + b * length) / granule + 0.5) * granule for b in range(1, batches)]
        return cls(dt, (first, *inner, steps), granule)

    @property
    def steps(self) -> int:
        return self.edges[-1]

    def refined(self, factor: int) -> "Grid":
        """The same times, with `factor` steps for each of these."""
        dt = self.dt / factor
        steps_in(self.steps * self.dt, dt)
        return Grid(dt, tuple(edge * factor for edge in self.edges), self.granule)

    def clock(self, dtype: np.dtype) -> Clock:
        return Clock(np.asarray(self.dt, dtype), np.asarray(self.edges, np.int32))
