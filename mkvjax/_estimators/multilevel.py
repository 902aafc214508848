"""Estimators that cancel bias with coupled clouds."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mkvjax._base.errors import one_of, positive_count, true_or_false
from mkvjax._laws import Present
from mkvjax._loop.grid import Grid
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem
from mkvjax._problem.times import checked_times
from mkvjax._steps.coupled import Coupled
from mkvjax._steps.noise import INCREMENTS, AbstractCoupling
from mkvjax._steps.process import Single

from .base import AbstractOfThePresent, AbstractTimeAverage, normalise, settings
from .interacting import CAEA

# Fixed, so that plans that differ in their horizon share their programs.
_BATCHES, _BLOCK = 16, 32


@settings
class Multilevel(AbstractTimeAverage, AbstractOfThePresent):
    """Multilevel Monte Carlo: many cheap clouds, corrected by a few dear ones.

    Level l has `particles * 2**l` particles and the step `dt / 2**l`. Level 0 is `CAEA`. Each
    higher level averages the difference between a cloud and its two halves, which take double
    steps on the same noise. The bias is that of the top level; the variance, mostly level 0's.

    Attributes:
        clouds: The number of clouds on each level, from level 0.
        extrapolate: If true, the top correction counts twice, which removes the first-order
            biases in 1/N and in dt (Richardson).
        batch_size: If given, level l uses random batches of `batch_size * 2**l` particles.
        increments: Those of level 0. Corrections are always Gaussian, so they do not remove the
            bias that two-point increments add.
        coupled: If false, each level is plain independent clouds, and the value is the top
            level's, or extrapolated from the top two. That is cheaper where coupled clouds part.
        taper: With "hann", times weigh as a raised cosine. That averages a law that oscillates
            over its period, whatever that is, if the time after the burn-in spans several.
        breaks: For a curve, times at which a step must end, as where a forcing is switched on.
    """

    clouds: Sequence[int]
    extrapolate: bool = False
    taper: str | None = None
    coupled: bool | None = None
    breaks: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "clouds", _counts)
        normalise(self, "extrapolate", true_or_false)
        if self.coupled is not None:
            normalise(self, "coupled", true_or_false)
        if self.breaks is not None:
            normalise(self, "breaks", lambda name, times: checked_times(times, name))
        if self.taper is not None:
            normalise(self, "taper", one_of, ("hann",))
            if self._steps - self._first < _BATCHES:
                raise ValueError(f"taper needs {_BATCHES} or more steps after the burn-in.")
        if self.extrapolate and len(self.clouds) < 2:
            raise ValueError("extrapolate needs at least two levels in clouds.")

    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        self._keep_whole(shards, "coupled clouds")
        return [self._level(problem, level) for level in self._levels]

    @property
    def _levels(self) -> range:
        """Those that the value is made of."""
        count = len(self.clouds)
        return range(count - 1 - self.extrapolate if self.coupled is False else 0, count)

    def _level(self, problem: Problem, level: int) -> Term:
        # Every level averages over the same times, so that the corrections telescope.
        grid = Grid.cut(self.dt, self._first, self._steps, _BATCHES, _BLOCK)
        grid, mixes = dataclasses.replace(grid, is_tapered=bool(self.taper)), not self.taper
        clouds, particles = self.clouds[level], self.particles << level
        is_top = level == len(self.clouds) - 1
        weight = 2.0 if self.extrapolate and is_top else 1.0
        if level == 0 or self.coupled is False:
            cloud = self._present(problem, particles)
            grid = (self._curve(problem, cloud, self.breaks or ()) or grid).refined(2**level)
            sign = -1.0 if self.coupled is False and not is_top else 1
            shape = (grid.steps,), grid, clouds, particles, level, (sign * weight,)
            return Term((Single(cloud),), *shape, mixes=mixes)
        process = _coupled(self, problem, particles)
        grid = self._curve(problem, process.cloud, self.breaks or ()) or grid
        grid = grid.refined(2 ** (level - 1))
        parts = (0, weight, weight)
        return Term((process,), (grid.steps,), grid, clouds, particles, level, parts, mixes=mixes)


@settings
class Richardson(AbstractTimeAverage, AbstractOfThePresent):
    """`CAEA` with its first-order biases removed: `2 A(N, dt) - A(N / 2, 2 dt)`, on one noise.

    The horizon and the burn-in are rounded up to whole double steps.

    Attributes:
        clouds: The number of clouds.
        in_dt: Whether to extrapolate in the step.
        in_particles: Whether to extrapolate in 1/N. `particles` must be even.
        batch_size: If given, the size of random batches; it must be even.
    """

    clouds: int = 16
    in_dt: bool = True
    in_particles: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "clouds", positive_count)
        normalise(self, "in_dt", true_or_false)
        normalise(self, "in_particles", true_or_false)
        for name in ("particles", "batch_size"):
            if (getattr(self, name) or 0) % 2:
                raise ValueError(f"{name} must be even to be halved, got {getattr(self, name)}.")
        if not isinstance(INCREMENTS[self.increments], AbstractCoupling):
            raise ValueError(
                "Richardson needs Gaussian increments: only their sums keep their law."
            )
        self._coarse()

    def _coarse(self) -> CAEA:
        return CAEA(
            horizon=self.horizon,
            dt=2 * self.dt,
            particles=self.particles,
            clouds=self.clouds,
            burn_in=self.burn_in,
            scheme=self.scheme,
        )

    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        self._keep_whole(shards, "coupled clouds")
        coarse = self._coarse()
        process = _coupled(self, problem, self.particles)
        grid = coarse._curve(problem, process.cloud) or coarse._grid(coarse._first, self.clouds)
        weights = (1.0, float(self.in_dt), float(self.in_particles))
        return [Term((process,), (grid.steps,), grid, self.clouds, self.particles, 0, weights)]


def _coupled(method: AbstractOfThePresent, problem: Problem, particles: int) -> Coupled:
    clouds = (method._present(problem, count) for count in (particles, particles // 2))
    whole, half = (dataclasses.replace(c, increments=c.increments.for_coupling()) for c in clouds)
    if isinstance(whole.source, Present) and whole.source.keeps_account:  # of its halves too
        half = dataclasses.replace(half, source=Present(particles // 2, 1, whole.source.pairs))
    return Coupled(whole, half, at_instants=bool(problem.times))


def _counts(name: str, value: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(value) != 1 or not len(value):
        raise TypeError(f"{name} must list a count for each level, as [64, 16, 8], got {value!r}.")
    return tuple(positive_count(name, count) for count in value)
