"""Runs a few large clouds, for ever longer, until they have forgotten their start."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from mkvjax._averages.result import inspection_warnings
from mkvjax._base.numerics import power_of_two_below
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.faults import Fault
from mkvjax._loop.grid import Grid
from mkvjax._loop.inspection import inspect_potential
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem

from .budget import Budget, GiveUp
from .oscillation import Oscillation, oscillation_in
from .proposal import Findings, Reference, late_means, propose
from .settling import Settling, settling_of
from .stepping import FIRST_DT, Stepping
from .surveyor import HISTORY, Survey, Surveyor

_CLOUDS, _BATCHES, _BLOCK = 8, 64, 8
_FEWEST_STEPS = _BATCHES * _BLOCK
# A state that has not settled in this many of the observable's own horizons is taken to have a
# free direction that the observable ignores, such as the phase of an oscillator.
_PATIENCE = 16
_STEPS_OF_ENDLESS_GROWTH = 2**16
# The variance of a cloud's mean, as a part of that among its particles, for a mean field.
_LOOSEST_CONCENTRATION = 0.05
# Times that of independent particles, from which on it is a sign of a critical point.
_WIDE_SCATTER = 10
_MOST_ENLARGEMENTS = 2
_MOST_FAULTS = 6
# A period that the steps merely alias comes out differently with a step this much as long.
_OTHER_STEP = 0.77


def pilot_equation(problem: Problem) -> Equation:
    """Tells what the model reads, before the size of any cloud is chosen."""
    return problem.equation(max(256, 8 * problem.dim))


@dataclasses.dataclass
class Pilot:
    problem: Problem
    tol: float
    key: Words
    placement: Placement
    budget: Budget
    # The late half of the latest finite run, as a method and what it yielded.
    latest: tuple[Multilevel, Term, Samples] | None = None
    fault: Fault | None = None  # of the latest run
    period: float | None = None  # of a law that oscillates
    is_disordered: bool = False
    scatters: bool = False  # whether the clouds' means do, far more than chance would have it
    on_slow_clouds: Callable[[], None] = lambda: None  # which may end the run by raising

    def __post_init__(self) -> None:
        dim = self.problem.dim
        self.equation = pilot_equation(self.problem)
        self.signature = signature = self.equation.signature
        pilot, base = (128, 16) if signature.reads_kernel else (256, 64)
        pilot, base = (pilot, base) if signature.reads_atoms else (256, 256)
        self.base_particles = max(base, 4 * power_of_two_below(dim) * signature.reads_atoms)
        self.particles = max(pilot, self.base_particles << signature.reads_atoms)
        self.stepping, self.steps = Stepping(self.equation), _FEWEST_STEPS
        self.failure_times: list[float] = []
        self.value_settled_at = self.longest_spacing = math.inf
        self.patience, self.enlargements = _MOST_FAULTS, 0
        fewest = 2 * (dim + 1) if signature.reads_atoms else 2  # for a covariance
        while self.particles > fewest and 4 * self.term().cost > self.budget.cost_left:
            self.particles //= 2

    @property
    def horizon(self) -> float:
        return self.steps * self.stepping.dt

    def method(self) -> Multilevel:
        return Multilevel(
            horizon=self.horizon,
            dt=self.stepping.dt,
            particles=self.particles,
            clouds=(_CLOUDS,),
            burn_in=self.horizon / 2,
            scheme=self.stepping.scheme,
        )

    def term(self) -> Term:
        return self.method()._level(self.problem, 0)

    def explore(self) -> tuple[Multilevel, Reference]:
        """The coarsest level of a plan, and what to check it against."""
        while True:
            survey = self._run()
            if survey is None or self._changes_step(survey) or self._enlarges(survey):
                continue
            value, state = self._settling(survey)
            self.value_settled_at = min(self.value_settled_at, self.horizon)
            if not value.settled.all():
                self.value_settled_at = math.inf
                self._check_hope(value)
            elif state.settled.all() or self.horizon >= _PATIENCE * self.value_settled_at:
                cloud = self.term().stages[0].cloud
                found = Findings(self.method(), cloud, survey, value, state, self.period)
                return propose(found, self.base_particles, self.tol, self.budget.pace)
            self.steps *= 2 if self.steps > 8 * _FEWEST_STEPS and value.settled.all() else 4

    def find_step(self) -> Survey:
        """Only as far as a scheme and its step."""
        while (survey := self._run()) is None or self.stepping.adjust(survey):
            pass
        return survey

    def remarks(self) -> list[str]:
        """What it has seen that would explain a failure."""
        singularity, remark = self.stepping.singularity, self.stepping.remark
        found = [
            self.fault and f"In its last run, {self.fault.text}",
            singularity and f"T{str(singularity)[1:]}",
            remark and f"{remark} That leaves dt = {self.stepping.dt:.2g}.",
            self.scatters and "The clouds' means scatter widely, as they do near a critical point.",
        ]
        return [each for each in found if each]

    def _surveyor(self) -> Surveyor:
        dt, late = self.stepping.dt, self.steps // 2
        stride = power_of_two_below(min(late / HISTORY, self.longest_spacing / dt))
        span = np.array([self.steps - min(late, stride * HISTORY), stride], np.int32)
        cloud = self.term().stages[0].cloud
        return Surveyor(cloud, span[0, ...], span[1, ...], bool(self.stepping.singularity))

    def _surveyed(self, dt: float) -> tuple[Survey, Samples, Grid]:
        term, surveyor = self.term(), self._surveyor()
        grid = Grid.cut(dt, 0, self.steps, _BATCHES, _BLOCK)
        self.budget.begin(f"Exploring: dt {dt:.3g}, horizon {self.steps * dt:.3g}", term.cost)
        run = Run(
            dataclasses.replace(term, stages=(surveyor,), grid=grid), self.placement, self.key
        )
        samples = self.budget.finish(run, surveyor.kept)
        return surveyor.read(np.asarray(samples.means), samples.state, self.steps), samples, grid

    def _run(self) -> Survey | None:
        """One run from the start; None if it diverged, with the step shortened."""
        survey, samples, grid = self._surveyed(self.stepping.dt)
        self._note(samples)
        moments = survey.position, survey.position_spread, survey.drift_square, survey.drift_change
        finite = np.isfinite(np.concatenate(moments, axis=2)).all((0, 2))
        if samples.failed.min() < NEVER or not finite.all():
            overflow = NEVER if finite.all() else grid.edges[np.argmin(finite) + 1]
            return self._after_divergence(min(int(samples.failed.min()), overflow))
        half, self.is_disordered = _BATCHES // 2, bool(survey.is_frozen.any())
        late = dataclasses.replace(self.term(), grid=Grid(grid.dt, grid.edges[half:], _BLOCK))
        values = Samples(survey.value[:, half:, None], None, samples.failed)
        self.latest, self.budget.has_value = (self.method(), late, values), True
        for warning in inspection_warnings(inspect_potential(self.equation, survey.particles)):
            raise GiveUp(warning[0].lower() + warning[1:])
        if not np.isfinite(survey.value[:, half:]).all():
            raise GiveUp("the observable is NaN or infinite at some particles.")
        if (singularity := self.stepping.singularity) and not singularity.is_integrable:
            raise GiveUp(
                f"{singularity} Close encounters then leave a bias however short the step. "
                "Soften the kernel, as with r / (r^2 + a^2) for 1 / r."
            )
        return survey

    def _note(self, samples: Samples) -> None:
        """A shorter step may keep particles from where the model fails, but not for ever."""
        self.fault = samples.fault
        if self.fault is not None:
            self.patience -= 1 if samples.failed.min() <= 8 * _BLOCK else 2
            if self.fault.is_certain or self.patience <= 0:
                raise GiveUp(self.fault.text)

    def _after_divergence(self, step: int) -> None:
        stepping, at_once = self.stepping, step <= 8 * _BLOCK
        self.failure_times = [] if at_once else [*self.failure_times, step * stepping.dt]
        times = self.failure_times[-4:]
        if len(times) == 4 and max(times) < 1.5 * min(times):
            raise GiveUp(
                f"the particles blow up near time {times[-1]:.3g} whatever the step, so the "
                "model seems to have no invariant measure."
            )
        stepping.start_limits_step = at_once and (stepping.start_limits_step or self.latest is None)
        stepping.shorten(8 if step <= _BLOCK and stepping.dt < FIRST_DT / 4 else 2)
        # Far enough to meet the same trouble again, if it was not the step's fault.
        self.steps = _FEWEST_STEPS if at_once else max(_FEWEST_STEPS, 8 * power_of_two_below(step))

    def _changes_step(self, survey: Survey) -> bool:
        scheme = self.stepping.scheme
        if not self.stepping.adjust(survey):
            return self._listens_again(survey)
        if self.stepping.scheme != scheme:
            self.steps, self.failure_times = _FEWEST_STEPS, []
        return True

    def _listens_again(self, survey: Survey) -> bool:
        """Looks for an oscillation. True if it takes another run to see that properly."""
        known, dt, surveyor = self.period, self.stepping.dt, self._surveyor()
        found, self.period = self._oscillation(survey, dt), None
        if found is None:
            self.longest_spacing = math.inf
            return False
        if not _agree(found.period, known):
            other = self._oscillation(self._surveyed(_OTHER_STEP * dt)[0], _OTHER_STEP * dt)
            if other and not _agree(found.period, other.period):
                if surveyor.stride > 1:
                    self.longest_spacing = dt
                else:
                    self.stepping.shorten(2)
                return True
        self.period, self.longest_spacing = found.period, found.period / 8
        return self.stepping.follow(found, surveyor.watched_coordinates, survey)

    def _oscillation(self, survey: Survey, dt: float) -> Oscillation | None:
        spread, size = survey.watched_spread, np.abs(survey.history).max((0, 1))
        rounding = (64 * np.finfo(self.problem.dtype).eps * size) ** 2
        # What is a function of the law alone has no spread that would tell its noise.
        is_mute = (spread <= rounding) & np.any(spread > rounding)
        noise = np.where(is_mute, np.inf, spread / self.particles + rounding)
        return oscillation_in(survey.history, noise, dt * int(self._surveyor().stride))

    def _settling(self, survey: Survey) -> tuple[Settling, Settling]:
        """That of the observable, and that of the state."""
        eps = float(np.finfo(self.problem.dtype).eps)
        # Clocks and phases never settle, and are what drives an oscillation.
        counts = ~survey.is_frozen & ~(survey.is_steady & bool(self.period))
        drifts = np.where(counts, survey.drift_square, survey.drift_change)
        watched = survey.position[..., counts], survey.position_spread[..., counts], drifts
        kind = self.period, self.is_disordered
        return (
            settling_of(survey.value, self.horizon, eps, self.tol / 20, *kind),
            settling_of(np.concatenate(watched, axis=2), self.horizon, eps, 0.0, *kind),
        )

    def _enlarges(self, survey: Survey) -> bool:
        """Takes larger clouds where these are no mean field: their means scatter too widely."""
        between = survey.value[:, _BATCHES // 2 :].var(0, ddof=1).mean(0)
        if self.period:  # They may differ in phase.
            between = late_means(survey, oscillates=True).var(0, ddof=1)
        within = survey.late("value_spread")
        # An output that is a function of the law alone has no spread to compare with.
        counts = (within > 1e-6 * between) & (between > self.tol**2)
        scatter = np.max(between[counts] / within[counts], initial=0)
        self.scatters = bool(self.enlargements or scatter * self.particles > _WIDE_SCATTER)
        if scatter <= _LOOSEST_CONCENTRATION:
            return False
        if self.enlargements:
            self.on_slow_clouds()
        if self.enlargements == _MOST_ENLARGEMENTS + (not self.signature.reads_atoms):
            self.scatters = False
            raise GiveUp(
                f"clouds of {self.particles:,} particles still disagree. The model may be at a "
                "critical point, or x0 may lie between several phases: start within one."
            )
        self.enlargements += 1
        self.particles *= 4
        # Clouds that read features alone begin as large as the coarsest level's.
        self.base_particles *= 4 if self.signature.reads_atoms or self.enlargements > 1 else 1
        return True

    def _check_hope(self, value: Settling) -> None:
        if self.steps >= _STEPS_OF_ENDLESS_GROWTH and value.still_growing.any():
            raise GiveUp(
                f"the average still drifts steadily at time {self.horizon:.3g}. The model may have "
                "no invariant measure, or may forget its start extremely slowly."
            )
        # The next run takes three times as much as all so far.
        if self.budget.fraction_left < 0.8:
            drifts = " It still drifts steadily, as without an invariant measure."
            raise GiveUp(
                f"the average has not settled by time {self.horizon:.3g}, after {self.steps:,} "
                "steps, and the budget does not suffice to look further: raise max_seconds or "
                f"max_cost.{drifts * bool(value.still_growing.any())}"
            )


def _agree(period: float, other: float | None) -> bool:
    return other is not None and abs(period - other) < 0.1 * period
