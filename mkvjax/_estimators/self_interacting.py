"""The paper's estimators on clouds that interact with their own past."""

import numpy as np

from mkvjax._base.errors import one_of, positive_count, positive_number, true_or_false
from mkvjax._base.numerics import ceil_div
from mkvjax._laws import Past
from mkvjax._laws.memories import MEMORIES, AbstractMemory
from mkvjax._laws.past import last_step_with
from mkvjax._loop.grid import LONGEST_BLOCK
from mkvjax._loop.schedule import MOST_STEPS, steps_in
from mkvjax._loop.term import Term
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem
from mkvjax._steps.process import Single

from .base import AbstractTimeAverage, normalise, settings


@settings
class AbstractSelfInteracting(AbstractTimeAverage):
    """Independent clouds, in each of which the law is a weighted memory of the cloud's path.

    Attributes:
        clouds: The number of clouds.
        memory: "full" is the paper's, and forgets the start only polynomially. "window" weighs
            the last `memory_time` equally, and "exponential" by `exp(-age / memory_time)`.
        memory_time: The length of a memory that forgets.
        shrink: If true, the first `ceil(particles / t)` particles live at time t.
    """

    particles: int = 1
    clouds: int = 1
    memory: str = "full"
    memory_time: float | None = None
    shrink: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, "clouds", positive_count)
        normalise(self, "memory", one_of, MEMORIES)
        normalise(self, "shrink", true_or_false)
        if MEMORIES[self.memory].forgets != (self.memory_time is not None):
            need = "needs a" if self.memory_time is None else "takes no"
            raise ValueError(f"memory={self.memory!r} {need} memory_time.")
        if self.memory_time is not None:
            normalise(self, "memory_time", positive_number)
        if self.shrink and self.controls:
            raise ValueError("controls need a stationary cloud, which a shrinking one is not.")
        if self.shrink and self.particles / self.dt >= 2**30:
            raise ValueError(
                f"A shrinking cloud starts with particles / dt = {self.particles / self.dt:.3g} "
                f"particles; the limit is {2**30:,}."
            )

    @property
    def _newborn(self) -> int | None:
        return steps_in(self.particles, self.dt) if self.shrink else None

    @property
    def _survivors(self) -> int:
        return ceil_div(self._newborn, self._steps) if self._newborn else self.particles

    def _memory(self, steps: int, dtype: np.dtype) -> AbstractMemory:
        length = (self.memory_time or self.horizon) / self.dt
        return MEMORIES[self.memory].of_length(length, steps, dtype)

    def _outlasts_horizon(self, equation: Equation) -> bool:
        own, endless = (self._memory(steps, equation.dtype) for steps in (self._steps, MOST_STEPS))
        fills_up = equation.signature.reads_atoms and endless.reach(MOST_STEPS) > self._steps
        return own == endless and not fills_up

    def _terms(self, problem: Problem, shards: int) -> list[Term]:
        self._keep_whole(shards, "self-interaction")
        if problem.times:
            raise ValueError(
                f"{type(self).__name__} cannot serve times: its law is a memory of the past, and "
                "is the equation's only in the long run. Use MCA, or for its paths, every=."
            )
        memory, newborn = self._memory(self._steps, problem.dtype), self._newborn
        shapes = _halvings(newborn, self._steps) if newborn else [(self.particles, self._steps)]
        stages = tuple(
            Single(self._cloud(problem, Past(width, memory, memory.reach(stop), newborn)))
            for width, stop in shapes
        )
        if stages[0].cloud.equation.is_forced or stages[0].cloud.signature.common_motions:
            raise ValueError(
                f"{type(self).__name__} cannot serve common noise, or a model that reads law.time: "
                "such a law keeps moving, and a memory would average that away. Use CAEA."
            )
        stops = tuple(stop for _, stop in shapes)
        grid = self._grid(self._first, self.clouds, 1 if self.shrink else LONGEST_BLOCK)
        mixes = memory.forgets and not self.shrink
        return [Term(stages, stops, grid, self.clouds, self._survivors, mixes=mixes)]


def _halvings(newborn: int, steps: int) -> list[tuple[int, int]]:
    """Widths and last steps. Arrays cannot shrink in a program, so each halving has its own."""
    shapes, step = [], 0
    while step < steps:
        width = ceil_div(newborn, step + 1)
        step = last_step_with(ceil_div(width, 2), newborn, steps)
        shapes.append((width, step))
    return shapes


@settings
class ESAEA(AbstractSelfInteracting):
    """Ensemble self-interacting average: the mean of `f` over time and the living particles.

    The law that they see is a weighted `memory` of their cloud's past.
    """


@settings
class CSAEA(AbstractSelfInteracting):
    """Cloud self-interacting average: the mean of `ESAEA` over independent clouds."""

    clouds: int = 16
