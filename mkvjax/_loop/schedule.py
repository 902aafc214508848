"""Where the steps of a run end, so that it reaches the times of a curve."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._laws.tick import Epoch
from mkvjax._problem.times import Times

MOST_STEPS = 2**30
# Times closer than this many steps are read off between two. Steps are then at most a quarter more.
_FEWEST_BETWEEN = 4
_ROUNDING = 2.0**-22  # Times that came through float32 still fall on the steps that were meant.


def steps_in(duration: float, dt: float) -> int:
    """The number of steps that begin before `duration`, forgiving rounding in the quotient."""
    quotient = duration / dt
    if quotient > MOST_STEPS:
        raise ValueError(
            f"A horizon of {duration:g} with dt = {dt:g} takes {quotient:.3g} steps; the limit "
            f"is {MOST_STEPS:,}. Use more clouds and a shorter horizon."
        )
    nearest = round(quotient)
    rounding = 1e-9 + _rounding_in(duration) + _rounding_in(dt)
    return nearest if math.isclose(quotient, nearest, rel_tol=rounding) else math.ceil(quotient)


def _rounding_in(time: float) -> float:
    """That of a float32, if it fits one and is no short binary fraction, which is exact."""
    mantissa = math.frexp(time)[0]
    return 2.0**-22 * ((mantissa * 2**24).is_integer() and not (mantissa * 2**12).is_integer())


class Segments(NamedTuple):
    """Within each, the steps have one length."""

    starts: Epoch
    dt: Float[Array | np.ndarray, " segments"]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Step `edges[n]` begins at time `nodes[n]`, and the steps between two nodes are equal."""

    times: Times
    nodes: Times
    edges: tuple[int, ...]

    @classmethod
    def through(
        cls, times: Times, dt: float, meets_all: bool = False, breaks: Sequence[float] = ()
    ) -> "Schedule":
        """With steps of at most dt, of which one ends at each of `breaks`."""
        steps_in(times[-1], dt)
        nodes, firm = [0.0], {times[-1], *(time for time in breaks if time < times[-1])}
        for time in sorted({*times, *firm} - {0.0}):
            # Early on, a law may change by much in far less than a step, so each doubling counts.
            is_apart = time - nodes[-1] >= min(_FEWEST_BETWEEN * dt, nodes[-1])
            nodes += [time] * (meets_all or is_apart or time in firm)
        counts = (
            max(1, math.ceil((later - earlier - _ROUNDING * later) / dt))
            for earlier, later in itertools.pairwise(nodes)
        )
        edges = tuple(itertools.accumulate(counts, initial=0))
        is_even = np.allclose(np.multiply(edges, dt), nodes, rtol=_ROUNDING, atol=0)
        ends = slice(None, None, max(1, len(nodes) - 1) if is_even else 1)
        return cls(times, tuple(nodes[ends]), edges[ends])

    def refined(self, factor: int) -> "Schedule":
        return dataclasses.replace(self, edges=tuple(edge * factor for edge in self.edges))

    @property
    def is_even(self) -> bool:
        return len(self.nodes) <= 2

    def time_at(self, step: Array | np.ndarray) -> Float[Array | np.ndarray, "..."]:
        xp = step.__array_namespace__()
        return xp.interp(step, *(xp.asarray(each, step.dtype) for each in (self.edges, self.nodes)))

    @functools.cached_property
    def places(self) -> tuple[Int[np.ndarray, " times"], Float[np.ndarray, " times"]]:
        """The step in which each time lies, and the share of it that has passed."""
        exact = np.interp(self.times, self.nodes, self.edges)
        nearest = np.round(exact)
        gaps = np.abs(np.interp(nearest, self.edges, self.nodes) - self.times)
        exact = np.where(gaps <= 2 * _ROUNDING * np.array(self.times), nearest, exact)
        return exact.astype(np.int32), exact % 1

    @functools.cached_property
    def observed(self) -> Int[np.ndarray, " rows"]:
        """The steps at whose start the averages are kept."""
        steps, shares = self.places
        return np.union1d(steps, steps[shares > 0] + 1).astype(np.int32)

    def segments(self, dtype: np.dtype) -> Segments:
        starts = Epoch(np.array(self.edges[:-1], np.int32), np.array(self.nodes[:-1], dtype))
        return Segments(starts, (np.diff(self.nodes) / np.diff(self.edges)).astype(dtype))
