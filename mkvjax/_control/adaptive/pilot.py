"""Finds a scheme, a step, a burn-in and a horizon, from a few large clouds."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._averages.errorbars import along_time
from mkvjax._averages.result import inspection_warnings
from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.faults import Fault
from mkvjax._loop.grid import Grid
from mkvjax._loop.inspection import inspect, rows_inspected, watches_potential
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem

from .budget import Budget, GiveUp
from .polynomial import two_point_is_exact
from .settling import Settling, settling_of
from .surveyor import Survey, Surveyor

_CLOUDS, _BATCHES, _BLOCK = 8, 64, 8
_FEWEST_STEPS = _BATCHES * _BLOCK
_FIRST_DT, _SHORTEST_DT, _LONGEST_DT = 2.0**-3, 2.0**-60, 2.0**30
# The part of the drift that is new after one step: about `rate * dt` for a linear model.
_RENEWAL_RANGE = (0.12, 0.33)
_OVERSHOOT = 0.6
# A state that has not settled in this many of the observable's own horizons is taken to have a
# free direction that the observable ignores, such as the phase of an oscillator.
_PATIENCE = 16
_STEPS_OF_ENDLESS_GROWTH = 2**16
# The variance of a cloud's mean, as a part of that among its particles, for a mean field.
_LOOSEST_CONCENTRATION = 0.05
_MOST_ENLARGEMENTS = 2
_MOST_FAULTS = 6


class Reference(NamedTuple):
    """What the pilot's large clouds say of each output."""

    value: Float[np.ndarray, " outputs"]
    particle_variance: Float[np.ndarray, " outputs"]
    long_run_variance: Float[np.ndarray, " outputs"]  # of a mean over one particle and unit time
    start_bias: Float[np.ndarray, " outputs"]  # that the proposed burn-in leaves
    particles: int
    relaxation: float
    is_random: bool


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

    def __post_init__(self) -> None:
        dim = self.problem.dim
        self.equation = pilot_equation(self.problem)
        self.signature = signature = self.equation.signature
        pilot, base = (128, 16) if signature.reads_kernel else (256, 64)
        pilot, base = (pilot, base) if signature.reads_atoms else (1024, 256)
        self.base_particles = max(base, 4 * power_of_two_below(dim) * signature.reads_atoms)
        self.particles = max(pilot, 2 * self.base_particles)
        self.scheme = "leimkuhler-matthews" if signature.constant_noise else "euler"
        self.dt, self.steps, self.ceiling = _FIRST_DT, _FEWEST_STEPS, _LONGEST_DT
        self.start_limits_step = False
        self.failure_times: list[float] = []
        self.value_settled_at = math.inf
        self.fault: Fault | None = None  # of the latest run
        self.patience = _MOST_FAULTS
        fewest = 2 * (dim + 1) if signature.reads_atoms else 2  # for a covariance
        while self.particles > fewest and 4 * self.term().cost > self.budget.cost_left:
            self.particles //= 2
        self.enlargements = 0

    def method(self) -> Multilevel:
        horizon = self.steps * self.dt
        return Multilevel(
            horizon=horizon,
            dt=self.dt,
            particles=self.particles,
            clouds=(_CLOUDS,),
            burn_in=horizon / 2,
            scheme=self.scheme,
        )

    def term(self) -> Term:
        return self.method()._level(self.problem, 0)

    def explore(self) -> tuple[Multilevel, Reference]:
        """The coarsest level of a plan, and what to check it against."""
        while True:
            survey = self._run()
            if survey is None or self._adjust_step(survey):
                continue
            horizon, eps = self.steps * self.dt, float(np.finfo(self.problem.dtype).eps)
            value = settling_of(survey.value, horizon, eps, self.tol / 20)
            watched = (survey.position, survey.position_spread, survey.drift_square)
            state = settling_of(np.concatenate(watched, axis=2), horizon, eps)
            if self._enlarge(survey):
                continue
            self.value_settled_at = min(self.value_settled_at, horizon)
            if not value.settled.all():
                self.value_settled_at = math.inf
                self._check_hope(value)
            elif state.settled.all() or horizon >= _PATIENCE * self.value_settled_at:
                return self._proposal(survey, value, state)
            self.steps *= 2 if self.steps > 8 * _FEWEST_STEPS and value.settled.all() else 4

    def _run(self) -> Survey | None:
        """One run from the start; None if it diverged, with the step shortened."""
        term = self.term()
        surveyor = Surveyor(term.stages[0].cloud)
        grid = Grid.cut(self.dt, 0, self.steps, _BATCHES, _BLOCK)
        self.budget.begin(
            f"Exploring: dt {self.dt:.3g}, horizon {self.steps * self.dt:.3g}", term.cost
        )
        whole = dataclasses.replace(term, stages=(surveyor,), grid=grid)
        rows = rows_inspected(whole, self.placement) * watches_potential(whole)
        samples = self.budget.finish(Run(whole, self.placement, self.key), rows)
        self._note(samples)
        survey = surveyor.read(np.asarray(samples.means))
        finite = np.isfinite(np.concatenate(survey[2:], axis=2)).all((0, 2))
        if samples.failed.min() < NEVER or not finite.all():
            overflow = NEVER if finite.all() else grid.edges[np.argmin(finite) + 1]
            return self._after_divergence(min(int(samples.failed.min()), overflow))
        half = _BATCHES // 2
        late = dataclasses.replace(term, grid=Grid(self.dt, grid.edges[half:], _BLOCK))
        self.latest = (
            self.method(),
            late,
            Samples(survey.value[:, half:, None], None, samples.failed),
        )
        self.budget.has_value = True
        if rows:
            for warning in inspection_warnings(
                inspect(whole, self.placement, samples.state, False)
            ):
                raise GiveUp(warning[0].lower() + warning[1:])
        if not np.isfinite(survey.value[:, half:]).all():
            raise GiveUp("the observable is NaN or infinite at some particles.")
        return survey

    def _note(self, samples: Samples) -> None:
        """A shorter step may keep particles from where the model fails, but not for ever."""
        self.fault = samples.fault
        if self.fault is not None:
            self.patience -= 1 if samples.failed.min() <= 8 * _BLOCK else 2
            if self.fault.is_certain or self.patience <= 0:
                raise GiveUp(self.fault.text)

    def _after_divergence(self, step: int) -> None:
        at_once = step <= 8 * _BLOCK
        self.failure_times = [] if at_once else [*self.failure_times, step * self.dt]
        times = self.failure_times[-4:]
        if len(times) == 4 and max(times) < 1.5 * min(times):
            raise GiveUp(
                f"the particles blow up near time {times[-1]:.3g} whatever the step, so the "
                "model seems to have no invariant measure."
            )
        self.start_limits_step = at_once and (self.start_limits_step or self.latest is None)
        self._shorten(8 if step <= _BLOCK and self.dt < _FIRST_DT / 4 else 2)
        # Far enough to meet the same trouble again, if it was not the step's fault.
        self.steps = _FEWEST_STEPS if at_once else max(_FEWEST_STEPS, 8 * power_of_two_below(step))

    def _shorten(self, factor: int) -> None:
        self.ceiling = self.dt / 2
        self.dt /= factor
        if self.dt < _SHORTEST_DT:
            raise GiveUp(
                "the run diverges however short the step. Check that the drift and the "
                "diffusion are finite at x0, and where particles coincide."
            )

    def _adjust_step(self, survey: Survey) -> bool:
        """Brings the step to where the drift changes a little in one step, but not much."""
        low, high = _RENEWAL_RANGE
        # A model without noise comes to rest, and then only its way there can tell.
        renewal = self._renewal(survey, slice(_BATCHES // 2, None))
        renewal = renewal or self._renewal(survey, slice(None))
        if renewal > high or self._renewal(survey, slice(0, 1)) > _OVERSHOOT:
            self.start_limits_step |= renewal <= high
            self._shorten(2 * power_of_two_below(min(renewal / high, 4)))
            return True
        # A step longer than this would gain nothing without a drift, or once taming has set in.
        move = self.dt * np.sqrt(survey.drift_square[:, _BATCHES // 2 :].sum(2).mean() / 2)
        could_gain = survey.drift_square.any() and (self.scheme != "tamed-euler" or move < 1 / 4)
        if renewal < low and self.dt < self.ceiling and could_gain:
            # The root, because an oscillation renews the drift as dt^2.
            growth = 2 * power_of_two_below(math.sqrt(low / max(renewal, low / 64)))
            self.dt = min(self.ceiling, self.dt * growth)
            return True
        if renewal < low / 8 and self.start_limits_step and self.scheme != "tamed-euler":
            # Only the way in from a far start needs so short a step.
            self.scheme, self.ceiling, self.steps = "tamed-euler", _LONGEST_DT, _FEWEST_STEPS
            return True
        return False

    def _renewal(self, survey: Survey, batches: slice) -> float:
        square, change, position = (
            np.abs(part[:, batches]).mean((0, 1))
            for part in (survey.drift_square, survey.drift_change, survey.position)
        )
        limits = np.finfo(self.problem.dtype)
        moves = (np.sqrt(square) * self.dt > 64 * limits.eps * position) & (
            square > limits.tiny**0.5
        )
        return float(np.max(change[moves] / square[moves], initial=0))

    def _enlarge(self, survey: Survey) -> bool:
        """Takes larger clouds where these are no mean field: their means scatter too widely."""
        late = slice(_BATCHES // 2, None)
        between = survey.value[:, late].var(0, ddof=1).mean(0)
        within = survey.value_spread[:, late].mean((0, 1))
        # An output that is a function of the law alone has no spread to compare with.
        own = within > 1e-6 * between
        if not np.any(own & (between > _LOOSEST_CONCENTRATION * within) & (between > self.tol**2)):
            return False
        if self.enlargements == _MOST_ENLARGEMENTS:
            raise GiveUp(
                f"clouds of {self.particles:,} particles still disagree. The model may be at a "
                "critical point, or x0 may lie between several phases: start within one."
            )
        self.enlargements += 1
        self.particles *= 4
        self.base_particles *= 4
        return True

    def _check_hope(self, value: Settling) -> None:
        horizon = self.steps * self.dt
        if self.steps >= _STEPS_OF_ENDLESS_GROWTH and value.still_growing.any():
            raise GiveUp(
                f"the average still drifts steadily at time {horizon:.3g}. The model may have no "
                "invariant measure, or may forget its start extremely slowly."
            )
        # The next run takes three times as much as all so far.
        if self.budget.fraction_left < 0.8:
            raise GiveUp(
                f"the average has not settled by time {horizon:.3g}, and the budget does not "
                "suffice to look further. The model may be near a critical point, or have no "
                "invariant measure; if not, raise max_seconds or max_cost."
            )

    def _window(self, first: int, relaxation: float, variance: float) -> int:
        """The steps to average. They outweigh the burn-in, unless clouds come free."""
        window = ceil_div(max(3 * first, math.ceil(20 * relaxation / self.dt)), 512) * 512
        pace, cloud = self.budget.pace, self.term().stages[0].cloud
        if not pace.is_wide:
            return window
        each = self.base_particles if self.signature.reads_kernel else 1
        particles = min(pace.reals * cloud.source.width / cloud.size, pace.work / each)
        # What one call's clouds need for a sampling error of half the tolerance.
        needed = max(4 * variance / self.tol**2 / particles, 4 * relaxation) / self.dt
        return min(window, ceil_div(math.ceil(needed), 128) * 128)

    def _proposal(
        self, survey: Survey, value: Settling, state: Settling
    ) -> tuple[Multilevel, Reference]:
        horizon = self.steps * self.dt
        transient = max(self.dt, *value.transient, *state.transient[state.settled])
        relaxation = max(self.dt, *value.relaxation, *state.relaxation[state.settled])
        # The rest of the start decays below the pilot's noise, unseen, at the same rate.
        folds = max(2.0, math.log(value.hidden.max() / self.tol))
        burn_in = transient + folds * relaxation
        if not state.settled.all():
            burn_in = max(burn_in, horizon / 16)
        first = ceil_div(math.ceil(burn_in / self.dt), 32) * 32
        left = value.hidden * math.exp((transient - first * self.dt) / relaxation)
        late = survey.value[:, _BATCHES // 2 :]
        variance = along_time(late, tuple(range(_BATCHES // 2 + 1))).value
        long_run_variance = variance * _CLOUDS * self.particles * horizon / 2
        window = self._window(first, relaxation, float(long_run_variance.max()))
        exact = two_point_is_exact(self.equation)
        base = Multilevel(
            horizon=(first + window) * self.dt,
            dt=self.dt,
            particles=self.base_particles,
            clouds=(1,),
            burn_in=first * self.dt,
            scheme=self.scheme,
            increments="two-point" if exact and self.scheme != "tamed-euler" else "gaussian",
        )
        return base, Reference(
            value=late.mean((0, 1)),
            particle_variance=survey.value_spread[:, _BATCHES // 2 :].mean((0, 1)),
            long_run_variance=long_run_variance,
            start_bias=left * relaxation / (window * self.dt),
            particles=self.particles,
            relaxation=relaxation,
            is_random=bool(np.any(survey.position_spread[:, -1] > 0)),
        )
