"""Runs the clouds that a course asks for, and measures its levels."""

import dataclasses
import functools
from typing import Any

import numpy as np

from mkvjax._adaptive.checks.witness import Hearing, Summons, is_stationary
from mkvjax._adaptive.diagnosis.pilot import Pilot
from mkvjax._adaptive.diagnosis.traits import NEGLIGIBLE, PerOutput, Traits
from mkvjax._averages import diagnostics, residual
from mkvjax._averages.errorbars import standard_error
from mkvjax._averages.summary import cloud_values, series_of, variance_of
from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._estimators import Multilevel
from mkvjax._estimators.training import cost_of, train, with_controls
from mkvjax._laws import Present
from mkvjax._laws.pairs import mesh_refusal
from mkvjax._loop.archive import Keep
from mkvjax._loop.driver import Run, compiling
from mkvjax._loop.faults import Fault
from mkvjax._loop.pace import PAIRS_FOR_A_PARTICLE
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.discontinuities import may_jump
from mkvjax._problem.optional import RADIUS
from mkvjax._problem.problem import Problem
from mkvjax._steps.controls import Controls
from mkvjax._steps.schemes import Purpose
from mkvjax._trace.continuity import is_smooth

from .assessment import FEWEST_LEVELS, Level, Levels, Mean
from .course import Average, Course, Evidence, Price
from .rules import controlled, meshed

# The clouds that give a variance: of the first level, of a correction, and of one whose large
# clouds have nearly normal averages. A plan with precision to spare calls smaller ones large.
_FEWEST_FIRST, _FEWEST_LATER, _FEWEST_LARGE = 16, 8, 4
_LARGE_CLOUD, _LARGE_IF_SPARING = 2048, 256
_MOST_UNITS_IN_A_RUN = 32  # A run that the deadline cuts short is lost, so none is long.
_LEAST_WORK_OF_A_UNIT = 2**19  # With less, as in a curve of few steps, calls outweigh their work.
_LEAST_UNITS_IN_BUDGET = 16  # enough for three levels, twice


class _Diverged(Exception):
    def __init__(self, fault: Fault | None):
        self.fault = fault


class _Missed(Exception):
    """A mesh has missed its tolerance."""


class Hierarchy:
    """It keeps all clouds by their run's family, so a course finds those of any earlier one."""

    def __init__(self, pilot: Pilot, traits: Traits):
        self._pilot, self._traits, self._budget = pilot, traits, pilot.budget
        self._samples: dict[str, Samples] = {}
        programs = pilot.equation.programs
        self._is_rough = any(may_jump(programs[name]) for name in ("f", "drift", "diffusion"))
        self._is_rough |= pilot.equation.signature.has_barriers
        self._is_rough |= traits.trial.purpose is Purpose.FADING_NOISE
        readers = (each for each in programs.values() if each.keywords_read)
        self._has_kinks = not all(map(is_smooth, readers))
        self._fitted, self._term = functools.cache(self._fit), functools.cache(self._new_term)
        self._heard = functools.cache(self._hear)

    def look(self, course: Course) -> Evidence:
        try:
            self._grow(course)
            bare = Course(course.base, course.quantity, course.is_sparing)
            hearing = course.witness and self._heard(bare, course.witness)
        except _Diverged as diverged:
            return self._seen(course, Levels()).but(diverged=True, fault=diverged.fault)
        except _Missed:
            return self._seen(course, Levels()).but(mesh_bias=np.array([np.inf]))
        return self.measured(course).but(hearing=hearing)

    def measured(self, course: Course) -> Evidence:
        pairs, pilot = self.terms(course), self._pilot
        each = [_level(*pair, self._price(course, n).effort) for n, pair in enumerate(pairs)]
        is_coupled = course.base.coupled is not False
        levels = Levels(each, is_coupled, course.coarser, self._is_rough, self._has_kinks)
        seen = self._seen(course, levels)
        if course.plain:
            (controls, left), plain = self._fitted(course.base), self.term(course.plain, 0)
            return seen.but(control_gain=left * _effort(plain, controls) / _effort(plain, None))
        if not pairs:
            return seen
        term, series = pairs[0][0], series_of(*pairs[0])
        floor = np.maximum(diagnostics.rounding(series, pilot.problem.dtype), NEGLIGIBLE * seen.tol)
        trends = diagnostics.remembers_start(series, term.grid.edges, each[0].mean[1], False, floor)
        fewest = self.term(course, 0, max(_FEWEST_LATER, self._run(course, 0, 1).group))
        return seen.but(
            levels=seen.levels._replace(unseen=self._unseen(course, levels.surest)),
            summons=functools.partial(Summons.within, self._budget.cost, fewest, len(each)),
            others=course.quantity.biases(levels.surest)
            | {"mesh": course.mesh_bias + 0 * each[0].mean[0]},
            mesh_bias=course.exact and self._mesh_bias(course.exact, each[0]),
            # Under a taper the batches differ for ever, and the start weighs next to nothing.
            remembers_start=bool(trends.any()) and not term.grid.is_tapered,
            step_cost=term.stages[0].cost(0, 1),
        )

    def term(self, course: Course, level: int, clouds: int = 1) -> Term:
        return dataclasses.replace(self._term(course.base, course.quantity, level), clouds=clouds)

    def terms(self, course: Course) -> list[tuple[Term, Samples]]:
        """Each open level, with all of its clouds."""
        found = [self._samples[self._run(course, n, 1).family] for n in range(len(course.clouds))]
        return [(self.term(course, n, len(each.means)), each) for n, each in enumerate(found)]

    def _seen(self, course: Course, levels: Levels) -> Evidence:
        budget, problem = self._budget, self._pilot.problem
        return Evidence(
            budget.method,
            self._traits,
            budget.pace,
            levels,
            price=functools.partial(self._price, course),
            fitting_cost=lambda: cost_of([_one_cloud(controlled(course).base, problem, 0)]),
            mesh_share=functools.partial(self._mesh_share, course),
            cost_left=budget.cost_left,
            dtype=str(problem.dtype),
        )

    def _new_term(self, base: Multilevel, quantity: Average, level: int) -> Term:
        controls = self._fitted(base)[0] if base.controls else None
        problem = self._pilot.problem
        term = with_controls(_one_cloud(quantity.run_as(base, problem), problem, level), controls)
        return quantity.observed_by(term)

    def _fit(self, base: Multilevel) -> tuple[Controls, np.ndarray]:
        """The controls, as the plan will fit them, and the share of each variance that is left."""

        def run(term: Term, keep: Keep) -> Samples:
            self._budget.begin("Fitting control variates", term.cost)
            return self._finite(Run(term, self._pilot.placement, self._pilot.key), keep)

        controls, left = train([_one_cloud(base, self._pilot.problem, 0)], run)
        return controls, np.asarray(left)

    def _mesh_share(self, course: Course) -> float:
        equation = self._pilot.equation
        # Lists are exact, and a kernel that is cut off would miss.
        if (
            not equation.signature.reads_kernel
            or RADIUS in equation.programs
            or mesh_refusal(equation)
        ):
            return 1.0
        with_it, without = (
            np.array([self._price(each, level).effort for level in range(FEWEST_LEVELS)])
            for each in (meshed(course), course)
        )
        # By Giles' allocation, where a correction's variance falls as its effort grows.
        return float(np.mean(np.sqrt(with_it / without)) ** 2)

    def _mesh_bias(self, exact: Course, on_a_mesh: Level) -> PerOutput:
        """From pairs of clouds on one noise. It is doubled, as other levels take other meshes."""
        term, samples = self.terms(exact)[0]
        pairs = zip(cloud_values(term, samples.without_controls()), on_a_mesh.values, strict=False)  # pyright: ignore
        gaps = np.array([a - b for a, b in pairs])
        return 2 * (np.abs(gaps.mean(0)) + 2 * gaps.std(0, ddof=1) / len(gaps) ** 0.5)

    def _unseen(self, course: Course, surest: Level) -> PerOutput:
        found, dt = self._pilot.resolution, course.base.dt / 2 ** (len(course.clouds) - 1)
        assert found is not None
        bias, times = found.bias(dt), len(self._pilot.problem.times or [0])
        bias = np.tile(bias, times)[self._pilot.equation.signature.outputs.stacking(times, 1)]
        return course.quantity.unseen(bias, found.share(dt), surest)

    def _hear(self, course: Course, summons: Summons) -> Hearing:
        level, pilot, quantity = self.term(course, 0), self._pilot, course.quantity
        term, cloud = summons.term(level), level.stages[0].cloud
        asks = is_stationary(level) and self._traits.has_settled and summons.depth > 1
        asks &= residual.refusal(cloud.equation) is None

        def keep(state: Any) -> list[np.ndarray]:
            x, *rest = quantity.kept(np.asarray(term.stages[0].clouds_in(state)[0].x))
            return [x[: len(x) * asks], *rest]

        self._budget.begin("Checking at a shorter step", term.cost)
        run = Run(term, pilot.placement, pilot.key, group=self._run(course, 0, 1).group)
        samples = self._finite(run, keep)
        (x, *kept), (value, error) = samples.state, _level(term, samples, 0).mean
        # What is rare may not have happened to it at all.
        first = self._samples[self._run(course, 0, 1).family]
        usual = cloud_values(level, first).var(0) / term.clouds
        error, found = np.maximum(error, np.sqrt(usual)), None
        if len(x):
            plain = dataclasses.replace(cloud, controls=None)
            found = residual.residual_of(
                plain, x[:, None], pilot.placement.device, self._traits.particle_variance
            )
        return Hearing(summons.depth, residual.Residual(value, error, 0 * value), found, kept)

    def _price(self, course: Course, level: int) -> Price:
        """Clouds come in multiples of a unit, on any devices, so one program runs them all."""
        term, pace = self.term(course, level), self._budget.pace
        process, particles = term.stages[0], course.base.particles << level
        clouds = min(pace.reals / process.size, pace.work / process.cost(0, 1))
        clouds /= (2 if course.base.controls else 4) if course.is_sparing else 1
        if is_short := clouds * term.cost < _LEAST_WORK_OF_A_UNIT and bool(term.grid.schedule):
            clouds = _LEAST_WORK_OF_A_UNIT / term.cost
        if pace.is_wide or is_short:  # Clouds that take no time still count as work.
            clouds = min(clouds, self._budget.max_cost / (_LEAST_UNITS_IN_BUDGET * term.cost))
        fewest = _FEWEST_LARGE if particles >= _LARGE_CLOUD else _FEWEST_LATER
        effort = _effort(term, process.cloud.controls)
        is_dear = fewest * effort > self._traits.compilation(pace) and self._has_batches(term)
        if (course.is_sparing or is_dear) and particles >= _LARGE_IF_SPARING:
            fewest = _FEWEST_LARGE // min(2, level or 1)
        fewest = fewest if level else _FEWEST_FIRST
        unit = max(2, power_of_two_below(clouds))
        return Price(term.cost, effort, unit, max(unit, fewest))

    def _has_batches(self, term: Term) -> bool:
        """Whether stretches of one cloud's run tell its variance, so that few clouds will do."""
        return is_stationary(term) and not self._traits.is_disordered

    def _grow(self, course: Course) -> None:
        if course.base.controls:
            self._fitted(course.base)
        prices = [self._price(course, level) for level in range(len(course.clouds))]
        firsts = [self._run(course, level, price.unit) for level, price in enumerate(prices)]
        extra = [max(0, n - run.first_cloud) for n, run in zip(course.clouds, firsts, strict=True)]
        new = [run for run in reversed(firsts) if not run.first_cloud]
        cost = sum(count * price.cost for count, price in zip(extra, prices, strict=True))
        self._budget.begin("Measuring the bias" if new else "Adding clouds", cost)
        with compiling(new):
            for level, (count, price) in enumerate(zip(extra, prices, strict=True)):
                for done in range(0, count, most := _MOST_UNITS_IN_A_RUN * price.unit):
                    run = self._run(course, level, min(count - done, most))
                    more = self._finite(run)._replace(state=None)
                    earlier = self._samples.get(run.family)
                    self._samples[run.family] = earlier.joined(more) if earlier else more

    def _run(self, course: Course, level: int, clouds: int) -> Run:
        """Of the next clouds of a level."""
        placement, unit = self._pilot.placement, self._price(course, level).unit
        threads = 2 if placement.platform == "cpu" and not placement.devices else 1
        term = self.term(course, level, ceil_div(clouds, unit) * unit)
        run = Run(term, placement, self._pilot.key, group=unit // threads)
        run.first_cloud = len(self._samples[run.family].means) if run.family in self._samples else 0
        return run

    def _finite(self, run: Run, keep: Keep | None = None) -> Samples:
        samples = self._budget.finish(run, keep)
        if samples.failed.min() < NEVER or not np.isfinite(samples.means).all():
            raise _Diverged(samples.fault)
        if samples.has_missed:
            raise _Missed
        return samples


def _one_cloud(base: Multilevel, problem: Problem, level: int) -> Term:
    return dataclasses.replace(base, clouds=[1] * (level + 1))._level(problem, level)


def _level(term: Term, samples: Samples, effort: float) -> Level:
    def mean(coefficients: tuple[float, ...]) -> Mean:
        part = dataclasses.replace(term, coefficients=coefficients)
        error = standard_error(variance_of(part, samples))
        return np.array([cloud_values(part, samples).mean(0), error])

    parts = [mean(tuple(unit)) for unit in np.eye(len(term.coefficients)).tolist()]
    values, controls = np.asarray(cloud_values(term, samples.without_controls())), None
    if samples.controls is not None:
        controls = _level(term, samples._replace(means=samples.controls, controls=None), effort)
    return Level(term.clouds, effort, mean(term.coefficients), parts, values, controls)


def _effort(term: Term, controls: Controls | None) -> float:
    """The work of `term`, were it to have these controls, in units that are nearer to time."""
    cloud = term.stages[0].cloud
    moves = term.cost * cloud.source.particles / cloud.cost(0, 1)
    for_controls = moves * (controls.effort(cloud.equation) if controls else 0)
    if not cloud.signature.reads_kernel:
        return term.cost + for_controls
    assert isinstance(cloud.source, Present)
    way, particles = cloud.source.pairs, cloud.source.particles
    return term.cost * way.effort(particles) / way.cost(particles) + PAIRS_FOR_A_PARTICLE * (
        moves + for_controls
    )
