"""Time as a count of steps, cut into batches for the error bar."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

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
    rounding = 1e-9 + _rounding_in(duration) + _rounding_in(dt)
    return nearest if math.isclose(quotient, nearest, rel_tol=rounding) else math.ceil(quotient)


def _rounding_in(time: float) -> float:
    """That of a float32, if it fits one and is no short binary fraction, which is exact."""
    mantissa = math.frexp(time)[0]
    return 2.0**-22 * ((mantissa * 2**24).is_integer() and not (mantissa * 2**12).is_integer())


class Clock(NamedTuple):
    """A grid as arrays, so that a new step or horizon needs no new program."""

    dt: Float[Array | np.ndarray, ""]
    edges: Int[Array | np.ndarray, " batches+1"]
    taper: Int[Array | np.ndarray, "2"] | None = None  # its first step, and its length
    stands_for: Int[Array | np.ndarray, " batches"] | None = None  # the steps of each batch
    origin: Int[Array, ""] | None = None  # the place of its step 0 in the noise, which may be any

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
        steps_in(self.steps * self.dt, dt)
        return dataclasses.replace(self, dt=dt, edges=tuple(edge * factor for edge in self.edges))

    def clock(self, dtype: np.dtype) -> Clock:
        edges = np.asarray(self.edges, np.int32)
        taper = np.array([edges[0], edges[-1] - edges[0]]) if self.is_tapered else None
        return Clock(
            np.asarray(self.dt, dtype), edges, taper, np.diff(edges) if self.at_instants else None
        )
