"""Time as a count of steps, cut into batches for the error bar."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import power_of_two_below
from mkvjax._laws.tick import Epoch

from .schedule import Schedule, Segments, steps_in

LONGEST_BLOCK = 128
_BLOCKS_IN_A_CURVE = 8  # at least, so that the last one pads it by little


class Clock(NamedTuple):
    """A grid as arrays, so that a new step or horizon needs no new program."""

    dt: Float[Array | np.ndarray, ""]
    edges: Int[Array | np.ndarray, " batches+1"]
    taper: Int[Array | np.ndarray, "2"] | None = None  # its first step, and its length
    stands_for: Int[Array | np.ndarray, " batches"] | None = None  # the steps of each batch
    origin: Int[Array, ""] | None = None  # the place of its step 0 in the noise, which may be any
    epoch: Epoch | None = None
    segments: Segments | None = None  # if steps differ in length
    # The steps that a curve keeps. The last of them is the last of all, and only observes.
    observed: Int[Array | np.ndarray, " rows"] | None = None

    def instant(self, in_batch: Bool[Array, " batches"]) -> tuple[Array, Array] | None:
        """The one step that counts in that batch, and how many it stands for; None if all count."""
        if self.stands_for is None:
            return None
        step = jnp.where(in_batch, self.edges[:-1], -1).max()
        return step, jnp.where(in_batch, self.stands_for, 0).max()

    def weighed(self, step: Int[Array, ""], values: Array) -> Array:
        if self.taper is None:
            return values
        place = ((step - self.taper[0]).astype(values.dtype) + 0.5) / self.taper[1].astype(
            values.dtype
        )
        return values * (1 - jnp.cos(2 * math.pi * place))


@dataclasses.dataclass(frozen=True)
class Grid:
    """Batch b averages the steps from `edges[b]` up to `edges[b + 1]`.

    Inner edges are multiples of `granule`, so that no block of steps lies in two batches.
    """

    dt: float
    edges: tuple[int, ...]
    granule: int
    is_tapered: bool = False  # whether the steps weigh as a raised cosine, of mean 1
    at_instants: bool = False  # whether a batch's first step stands for all of it
    schedule: Schedule | None = None  # of a curve, which has no batches

    @classmethod
    def along(cls, schedule: Schedule, dt: float) -> "Grid":
        """No step is longer than dt."""
        moves = schedule.edges[-1]
        dt = schedule.nodes[-1] / moves if schedule.is_even and moves else dt
        granule = min(max(2, power_of_two_below(moves / _BLOCKS_IN_A_CURVE)), LONGEST_BLOCK)
        return cls(dt, (0, moves + 1), granule, schedule=schedule)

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

    @property
    def rows(self) -> int:
        """Of the sums that the loop keeps."""
        return len(self.schedule.observed) if self.schedule else len(self.edges) - 1

    @property
    def horizon(self) -> float:
        return self.schedule.nodes[-1] if self.schedule else self.steps * self.dt

    def time_at(self, step: Float[Array | np.ndarray, ""]) -> Float[Array | np.ndarray, ""]:
        return self.schedule.time_at(step) if self.schedule else step * self.dt

    @property
    def weights(self) -> tuple[float, ...]:
        """Running totals of the steps' weights, at the edges."""
        if not self.is_tapered:
            return self.edges
        done = np.array(self.edges) - self.edges[0]
        angle = math.pi / done[-1]
        return tuple(done - np.sin(2 * angle * done) / (2 * math.sin(angle)))

    def refined(self, factor: int) -> "Grid":
        """The same times, with `factor` steps for each of these."""
        dt = self.dt / factor
        steps_in(self.horizon, dt)
        if self.schedule:
            return Grid.along(self.schedule.refined(factor), dt)
        return dataclasses.replace(self, dt=dt, edges=tuple(edge * factor for edge in self.edges))

    def clock(self, dtype: np.dtype) -> Clock:
        edges = np.asarray(self.edges, np.int32)
        if schedule := self.schedule:
            segments = None if schedule.is_even else schedule.segments(dtype)
            dt = np.asarray(self.dt, dtype)
            return Clock(dt, edges, segments=segments, observed=schedule.observed)
        taper = np.array([edges[0], edges[-1] - edges[0]]) if self.is_tapered else None
        return Clock(
            np.asarray(self.dt, dtype), edges, taper, np.diff(edges) if self.at_instants else None
        )
