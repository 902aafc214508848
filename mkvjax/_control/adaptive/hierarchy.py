"""The clouds that have been run on each level of one plan."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.faults import Fault
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem

from .budget import Budget
from .pace import PAIRS_FOR_A_PARTICLE

# From this size on a cloud's averages are so nearly normal that a few give their variance.
_LARGE_CLOUD = 2048
# A run that the deadline cuts short is lost, so none is long.
_MOST_PAIRS_IN_A_RUN = 32
_LEAST_UNITS_IN_BUDGET = 16


class Unstable(Exception):
    """A cloud diverged, which the pilot's few clouds had not."""

    def __init__(self, fault: Fault | None):
        self.fault = fault


@dataclasses.dataclass
class Hierarchy:
    base: Multilevel  # its counts of clouds mean nothing
    problem: Problem
    key: Words
    placement: Placement
    budget: Budget
    samples: list[Samples] = dataclasses.field(default_factory=list)
    # The mean and the error of the step's correction below level 1, if a coarser plan measured it.
    coarser: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def clouds(self) -> list[int]:
        return [len(level.means) for level in self.samples]

    @property
    def is_coupled(self) -> bool:
        return self.base.coupled is not False

    def plan(self, extrapolate: bool) -> Multilevel:
        return dataclasses.replace(self.base, clouds=self.clouds, extrapolate=extrapolate)

    def term(self, level: int, clouds: int = 1) -> Term:
        return dataclasses.replace(self.base, clouds=[clouds] * (level + 1))._level(
            self.problem, level
        )

    def effort(self, level: int) -> float:
        """The work of one cloud, in units that are nearer to time than its cost is."""
        term = self.term(level)
        process = term.stages[0]
        if not process.cloud.signature.reads_kernel:
            return term.cost
        moves = term.particles * term.grid.steps * (4 if level and self.is_coupled else 1)
        return term.cost + PAIRS_FOR_A_PARTICLE * moves

    def unit(self, level: int) -> int:
        """Clouds come in multiples of this, whatever the devices, so one program runs them all."""
        term, pace = self.term(level), self.budget.pace
        process = term.stages[0]
        clouds = min(pace.reals / process.size, pace.work / process.cost(0, 1))
        if pace.is_wide:  # Clouds that take no time still count as work.
            clouds = min(clouds, self.budget.max_cost / (_LEAST_UNITS_IN_BUDGET * term.cost))
        return max(2, power_of_two_below(clouds))

    def fewest(self, level: int) -> int:
        large = self.base.particles << level >= _LARGE_CLOUD
        return max(self.unit(level), 16 if level == 0 else 4 if large else 8)

    def cost_of_opening(self, count: int) -> int:
        return sum(self.term(n, self.fewest(n)).cost for n in range(len(self.samples), count))

    def open_levels(self, count: int) -> None:
        """Runs the fewest clouds on each of the first `count` levels that has none yet."""
        levels = range(len(self.samples), count)
        if self.cost_of_opening(count) > self.budget.cost_left:
            raise self.budget.spent(of_work=True)
        self.budget.begin(f"Compiling level {', '.join(map(str, levels))}", None)
        # Each level compiles while the next is traced.
        with ThreadPoolExecutor(len(levels)) as pool:
            programs = (self._run(n, self.unit(n)).first_program() for n in reversed(levels))
            list(pool.map(lambda program: program.compile(), programs))
        self.grow([*self.clouds, *map(self.fewest, levels)], "Measuring the bias")

    def grow(self, clouds: Sequence[int], label: str) -> None:
        """Runs more clouds, until each level has at least this many."""
        have = self.clouds + [0] * (len(clouds) - len(self.samples))
        units = [self.unit(level) for level in range(len(clouds))]
        extra = [
            ceil_div(max(0, n - m), u) * u for n, m, u in zip(clouds, have, units, strict=True)
        ]
        self.budget.begin(label, sum(self.term(level).cost * n for level, n in enumerate(extra)))
        for level, (count, unit) in enumerate(zip(extra, units, strict=True)):
            for done in range(0, count, _MOST_PAIRS_IN_A_RUN * unit):
                self._add(level, min(count - done, _MOST_PAIRS_IN_A_RUN * unit))

    def _run(self, level: int, clouds: int) -> Run:
        first = self.clouds[level] if level < len(self.samples) else 0
        threaded = self.placement.platform == "cpu" and not self.placement.devices
        group = self.unit(level) // (2 if threaded else 1)
        return Run(self.term(level, clouds), self.placement, self.key, first, group)

    def _add(self, level: int, clouds: int) -> None:
        new = self.budget.finish(self._run(level, clouds))
        if new.failed.min() < NEVER or not np.isfinite(new.means).all():
            raise Unstable(new.fault)
        if level == len(self.samples):
            self.samples.append(new)
            return
        old = self.samples[level]
        means, failed = (
            np.concatenate(pair) for pair in [(old.means, new.means), (old.failed, new.failed)]
        )
        self.samples[level] = Samples(means, None, failed)
