"""The clouds that have been run on each level of one plan."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._estimators.training import train, with_controls
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run, compiling
from mkvjax._loop.faults import Fault
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem
from mkvjax._steps.controls import Controls

from .archive import Keep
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
    is_sparing: bool = False  # whether levels open with very few clouds
    _terms: dict[int, Term] = dataclasses.field(default_factory=dict, init=False)
    vary: Callable[[Term], Term] = lambda term: term

    def anew(self, base: Multilevel, **changes: Any) -> "Hierarchy":
        return dataclasses.replace(self, **{"base": base, "samples": [], "coarser": None} | changes)

    @functools.cached_property
    def training(self) -> tuple[Controls, np.ndarray]:
        """The controls, as the plan will fit them, and the share of each variance that is left."""

        def run(term: Term, keep: Keep) -> Samples:
            self.budget.begin("Fitting control variates", term.cost)
            return _finite(self.budget.finish(Run(term, self.placement, self.key), keep))

        controls, left = train([self.base._level(self.problem, 0)], run)
        return controls, np.asarray(left)

    @property
    def clouds(self) -> list[int]:
        return [len(level.means) for level in self.samples]

    @property
    def is_coupled(self) -> bool:
        return self.base.coupled is not False

    def plan(self, extrapolate: bool) -> Multilevel:
        return dataclasses.replace(self.base, clouds=self.clouds, extrapolate=extrapolate)

    def term(self, level: int, clouds: int = 1) -> Term:
        if level not in self._terms:
            method = dataclasses.replace(self.base, clouds=[1] * (level + 1))
            controls = self.training[0] if self.base.controls else None
            term = with_controls(method._level(self.problem, level), controls)
            self._terms[level] = self.vary(term)
        return dataclasses.replace(self._terms[level], clouds=clouds)

    def effort(self, level: int) -> float:
        """The work of one cloud, in units that are nearer to time than its cost is."""
        term = self.term(level)
        return effort_of(term, term.stages[0].cloud.controls)

    def unit(self, level: int) -> int:
        """Clouds come in multiples of this, whatever the devices, so one program runs them all."""
        term, pace = self.term(level), self.budget.pace
        process = term.stages[0]
        clouds = min(pace.reals / process.size, pace.work / process.cost(0, 1))
        clouds /= (2 if self.base.controls else 4) if self.is_sparing else 1
        if pace.is_wide:  # Clouds that take no time still count as work.
            clouds = min(clouds, self.budget.max_cost / (_LEAST_UNITS_IN_BUDGET * term.cost))
        return max(2, power_of_two_below(clouds))

    def fewest(self, level: int) -> int:
        particles = self.base.particles << level
        if self.is_sparing and level and particles >= _LARGE_CLOUD // 8:
            return max(self.unit(level), 4 if level == 1 else 2)
        return max(self.unit(level), 16 if level == 0 else 4 if particles >= _LARGE_CLOUD else 8)

    def cost_of_opening(self, count: int) -> int:
        return sum(self.term(n, self.fewest(n)).cost for n in range(len(self.samples), count))

    def open_levels(self, count: int) -> None:
        """Runs the fewest clouds on each of the first `count` levels that has none yet."""
        levels = range(len(self.samples), count)
        if self.cost_of_opening(count) > self.budget.cost_left:
            raise self.budget.spent(of_work=True)
        self.budget.begin(f"Compiling level {', '.join(map(str, levels))}", None)
        with compiling([self._run(level, self.unit(level)) for level in reversed(levels)]):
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
        new = _finite(self.budget.finish(self._run(level, clouds)))._replace(state=None)
        if level == len(self.samples):
            self.samples.append(new)
        else:
            self.samples[level] = self.samples[level].joined(new)


def effort_of(term: Term, controls: Controls | None) -> float:
    """The work of `term`, were it to have these controls, in units that are nearer to time."""
    cloud = term.stages[0].cloud
    moves = term.cost * cloud.source.particles / cloud.cost(0, 1)
    for_controls = moves * (controls.effort(cloud.equation) if controls else 0)
    if not cloud.signature.reads_kernel:
        return term.cost + for_controls
    return term.cost + PAIRS_FOR_A_PARTICLE * (moves + for_controls)


def _finite(samples: Samples) -> Samples:
    if samples.failed.min() < NEVER or not np.isfinite(samples.means).all():
        raise Unstable(samples.fault)
    return samples
