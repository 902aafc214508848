"""Runs a trial, and reads off what the rules ask about."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from mkvjax._adaptive.budget import Budget
from mkvjax._adaptive.checks.resolution import Ladder, Resolution
from mkvjax._adaptive.loop import Accept, Rule, follow
from mkvjax._adaptive.reasons import GiveUp, Reason
from mkvjax._averages.oscillation import Oscillation, oscillation_in
from mkvjax._averages.result import inspection_warnings
from mkvjax._base.context import is_staged
from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import ceil_div, power_of_two_below
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run, compiling
from mkvjax._loop.faults import Fault
from mkvjax._loop.grid import Grid
from mkvjax._loop.inspection import Inspection, inspect_events, inspect_potential, inspect_seams
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.barriers import check_start
from mkvjax._problem.equation import Equation
from mkvjax._problem.problem import Problem
from mkvjax._steps.schemes import SCHEMES, Purpose, scheme_for
from mkvjax._steps.surveyor import HISTORY, Surveyed, Surveyor

from .forcing import Forcing
from .probes import batch_noise_rates, first_purpose, singularity_of
from .rules import RULES
from .spectrum import Spectrum
from .step_rules import STEP_RULES, resolves_the_detail
from .survey import Survey
from .traits import Traits, settling_in, traits_of
from .trial import BATCHES, BLOCK, FEWEST_PARTICLES, Symptoms, Trial

CLOUDS = 8  # the fewest whose spread is a usable yardstick
# The particles of the pilot and of the coarsest level, by what a step costs: N^2, N or the law's.
_FOR_A_KERNEL, _FOR_PARTICLES, _FOR_FEATURES = (128, 16), (256, 64), 256
# In thousands of dimensions clouds are cut to this many reals, for the pilot to fit in a gigabyte,
# but not below the fewest.
_MOST_REALS = 2**20
# A period that the steps merely alias comes out otherwise with a step in no simple ratio to them.
_OTHER_STEP, _SAME_PERIOD = 0.77, 0.1


def pilot_equation(problem: Problem) -> Equation:
    """Tells what the model reads, before the size of any cloud is chosen."""
    return problem.equation(max(256, 8 * problem.dim))


def check_is_plain(
    problem: Problem, key: Words, placement: Placement, name: str, remedy: str
) -> None:
    if placement.splits_particles:
        raise ValueError(f"{name} spreads clouds over devices; it cannot split particles.")
    if is_traced((pilot_equation(problem), key)) or is_staged():
        raise TypeError(
            f"{name} decides as it runs, so it cannot be jitted, mapped or differentiated. {remedy}"
        )


class Pilot:
    """For an invariant measure."""

    rules: Sequence[Rule[Trial, Symptoms]] = RULES
    _climbed: tuple[str, float, int] | None = None

    def __init__(self, problem: Problem, key: Words, placement: Placement, budget: Budget):
        remedy = "Run it once outside, and use its result's plan as the method."
        check_is_plain(problem, key, placement, "Adaptive", remedy)
        self.problem, self.key, self.placement, self.budget = problem, key, placement, budget
        self.equation = equation = pilot_equation(problem)
        self.singularity, fixed = singularity_of(equation), budget.method.scheme
        later = () if fixed else (Purpose.STEEP, Purpose.ROTATING, Purpose.STIFF)
        self._schemes = {p: name for p in later if (name := scheme_for(p, equation))}
        purpose = first_purpose(equation, bool(self.singularity))
        scheme = fixed or scheme_for(purpose, equation, for_a_curve=bool(problem.times))
        assert scheme is not None
        first = self._sized(scheme)
        if step := SCHEMES[scheme].suited_to(equation).natural_step:
            first = first.but(dt=step, ceiling=step, slows_itself=True)
        self.first = self._affordable(self._timed(first))
        check_start(equation)
        self.inspection = Inspection()  # of the events, in the latest finite run
        self.latest: tuple[Trial, Survey] | None = None  # of the runs that stayed finite
        self.fault: Fault | None = None  # of the latest run
        self.resolution: Resolution | None = None  # at the latest step that was looked into

    def _sized(self, scheme: str) -> Trial:
        signature, layout = self.equation.signature, self.problem.layout
        dim = layout.size if layout else self.problem.dim  # Hidden momenta need no covariance.
        particles, base = _FOR_A_KERNEL if signature.reads_kernel else _FOR_PARTICLES
        base = max(base, 4 * power_of_two_below(dim))
        if signature.reads_atoms:
            return Trial(scheme, max(particles, 2 * base), base)
        each = min(_FOR_FEATURES, max(FEWEST_PARTICLES, power_of_two_below(_MOST_REALS / dim)))
        # More particles do not average away the noise of a batch, which they all share.
        each = FEWEST_PARTICLES if signature.reads_batch > signature.reads_features else each
        return Trial(scheme, each, each)

    def _timed(self, trial: Trial) -> Trial:
        """With steps that follow a forcing, in the part of its first run that counts."""
        if not self.equation.is_forced:
            return trial
        dt = Forcing(self.equation, trial.horizon / 2, trial.horizon).longest_step(trial.dt)
        return trial.but(longest=dt) if dt < trial.dt else trial

    def _affordable(self, trial: Trial) -> Trial:
        layout = self.problem.layout
        dim = layout.size if layout else self.problem.dim
        fewest = 2 * (dim + 1) if self.equation.signature.reads_atoms else 2  # for a covariance
        while trial.particles > fewest and 4 * self.term(trial).cost > self.budget.cost_left:
            trial = trial.but(particles=trial.particles // 2)
        return trial

    def term(self, trial: Trial) -> Term:
        return method_of(trial)._level(self.problem, 0)

    def look_at_the_step(self, trial: Trial) -> Symptoms:
        survey, samples = self._surveyed(trial, trial.dt)
        self.fault, equation = samples.fault, self.equation
        seen = Symptoms(self._schemes, self.singularity, equation.signature.reads_atoms)
        seen = seen.but(had_finite_run=self.latest is not None, fault=samples.fault)
        batches = survey.value.shape[1]
        overflow = ceil_div((survey.finite_batches + 1) * trial.steps, batches)
        if (step := min(int(samples.failed.min()), overflow)) <= trial.steps:
            return seen.but(failed_at=step)
        self.latest, self.budget.has_value = (trial, survey), True
        self.inspection = Inspection(*samples.state[2:])._replace(
            seam=inspect_seams(equation, survey.particles).seam
        )
        for warning in inspection_warnings(inspect_potential(equation, survey.particles)):
            return seen.but(flaw=GiveUp(Reason.MODEL_FAILS, text=warning[0].lower() + warning[1:]))
        if not np.isfinite(survey.value[:, batches // 2 :]).all():
            return seen.but(flaw=GiveUp(Reason.OBSERVABLE_FAILS))
        renewal, first_renewal = self._renewals(survey, trial)
        return seen.but(
            spectrum=Spectrum.at(equation, survey.particles) if equation.dim > 1 else None,
            renewal=renewal,
            first_renewal=first_renewal,
            push=trial.dt * np.sqrt(survey.late("drift_square").sum() / 2),
            drift_changes=survey.drift_change.any(),
            is_strained=bool(self.inspection.high_rate or self.inspection.repeated_hits),
            shares_noise=bool(equation.signature.common_motions),
        )

    def _renewals(self, survey: Survey, trial: Trial) -> tuple[float, float]:
        return survey.renewals(self.equation, trial.dt, bool(self.singularity))

    def look(self, trial: Trial, tol: float) -> Symptoms:
        seen = self.look_at_the_step(trial)
        if seen.failed_at is not None or seen.flaw or self.latest is None:
            return seen
        survey, surveyor = self.latest[1], self._surveyor(trial)
        if wave := self._oscillation(trial, survey, trial.dt):
            other = None
            if not _agree(wave.period, trial.period):
                dt = _OTHER_STEP * trial.dt
                other = self._oscillation(trial, self._surveyed(trial, dt)[0], dt)
            swinging = surveyor.watched_coordinates[wave.series]
            seen = seen.but(
                period=wave.period,
                is_aliased=other is not None and not _agree(wave.period, other.period),
                sees_every_step=surveyor.stride == 1,
                is_rigid=survey.is_steady[swinging[swinging >= 0]].all(),
            )
        value, state = settling_in(survey, trial.but(period=seen.period), self.problem.dtype, tol)
        shaking = trial.dt * batch_noise_rates(self.equation, survey.particles)
        signature = self.equation.signature
        # Clouds of independent particles scatter by their batches, and come to no harm.
        may_have_phases = signature.reads_features or signature.reads_atoms or not shaking.any()
        return (self.with_resolution(seen) if value.settled.all() else seen).but(
            budget_left=self.budget.fraction_left,
            scatter=survey.scatter(bool(wave), tol) if may_have_phases else 0.0,
            batch_noise=float(np.max(shaking[np.isfinite(shaking)], initial=0)),
            batches_scatter=bool(shaking.max() * trial.particles > 1),
            value_settled=value.settled.all(),
            value_grows=bool(value.still_growing.any()),
            state_settled=state.settled.all(),
        )

    def with_resolution(self, seen: Symptoms) -> Symptoms:
        """Among the latest run's particles. A longer run at the same step would add nothing."""
        assert self.latest is not None
        trial, survey = self.latest
        if self._climbed != (setting := (trial.scheme, trial.dt, trial.particles)):
            whereabouts = self._whereabouts(trial, survey)
            self.resolution = self._ladder(trial).climbed(trial.dt, *whereabouts)
            self._climbed = setting
        return seen.but(resolution=self.resolution, tol=self.budget.method.tol)

    def _ladder(self, trial: Trial) -> Ladder:
        return Ladder(self.term(trial).stages[0].cloud, self.placement.device)

    def _whereabouts(self, trial: Trial, survey: Survey) -> tuple[Any, Any, Any]:
        """Where and when the levels' particles count, and how widely f varies there."""
        late = survey.value.shape[1] // 2
        return survey.particles, (trial.horizon / 2, trial.horizon), survey.spread(late)

    def traits(self, trial: Trial, tol: float) -> Traits:
        assert self.latest is not None
        return traits_of(self.latest[1], trial, self.term(trial).stages[0].cloud, tol)

    def rough_answer(self) -> tuple[Multilevel, Term, Samples]:
        """The late half of the latest finite run, as a method and what it yielded; or NaN."""
        trial, survey = self.latest or (self.first, None)
        size, half = self.equation.signature.outputs.size, BATCHES // 2
        means = survey.value[:, half:] if survey else np.full((CLOUDS, half, size), np.nan)
        grid = Grid.cut(trial.dt, trial.steps // 2, trial.steps, half, BLOCK)
        samples = Samples(means[:, :, None], None, np.full(CLOUDS, NEVER))
        return method_of(trial), dataclasses.replace(self.term(trial), grid=grid), samples

    def _surveyor(self, trial: Trial) -> Surveyor:
        late = trial.steps // 2
        stride = power_of_two_below(min(late / HISTORY, trial.spacing / trial.dt))
        span = np.array([trial.steps - min(late, stride * HISTORY), stride], np.int32)
        cloud = self.term(trial).stages[0].cloud
        return Surveyor(cloud, span[0, ...], span[1, ...], bool(self.singularity))

    def _grid(self, trial: Trial, dt: float) -> Grid:
        return Grid.cut(dt, 0, trial.steps, BATCHES, BLOCK)

    def _surveyed(self, trial: Trial, dt: float) -> tuple[Survey, Samples]:
        surveyor, grid = self._surveyor(trial), self._grid(trial, dt)

        def keep(state: Surveyed) -> list[np.ndarray]:
            found = inspect_events(
                surveyor.cloud, state.cloud, np.asarray(grid.horizon, self.problem.dtype)
            )
            return [*surveyor.kept(state), *map(np.asarray, found if state.cloud.events else ())]

        term = dataclasses.replace(self.term(trial), stages=(surveyor,), grid=grid)
        self.budget.begin(f"Exploring: dt {dt:.3g}, horizon {trial.steps * dt:.3g}", term.cost)
        run, is_first = Run(term, self.placement, self.key), not self.budget.cost
        with (
            compiling([run], self._ladder(trial).program) if is_first else contextlib.nullcontext()
        ):
            samples = self.budget.finish(run, keep)
        found = surveyor.read(np.asarray(samples.means), samples.state, trial.steps)
        return Survey(*found), samples

    def _oscillation(self, trial: Trial, survey: Survey, dt: float) -> Oscillation | None:
        noise = survey.noise_at_rest(trial.particles, self.problem.dtype)
        return oscillation_in(survey.history, noise, dt * int(self._surveyor(trial).stride))


def method_of(trial: Trial) -> Multilevel:
    times: dict[str, Any] = {"horizon": trial.horizon, "dt": trial.dt, "burn_in": trial.horizon / 2}
    times |= {"breaks": trial.breaks or None}
    return Multilevel(**times, particles=trial.particles, clouds=(CLOUDS,), scheme=trial.scheme)


class FoundStep(NamedTuple):
    equation: Equation
    scheme: str
    dt: float
    is_frozen: Bool[np.ndarray, " d"]


def find_step(problem: Problem, key: Words, placement: Placement, budget: Budget) -> FoundStep:
    """Goes only as far as a scheme and its step."""
    pilot = Pilot(problem, key, placement, budget)

    def look(trial: Trial) -> Symptoms:
        seen = pilot.look_at_the_step(trial)
        return pilot.with_resolution(seen) if seen.failed_at is None and not seen.flaw else seen

    rules = [*STEP_RULES, resolves_the_detail, lambda *_: Accept("")]
    trial, end = follow(rules, pilot.first, look, lambda: None, [])
    if isinstance(end, GiveUp):
        raise end
    assert pilot.latest is not None
    survey = pilot.latest[1]
    return FoundStep(pilot.equation, trial.scheme, trial.dt, survey.by_coordinate(survey.is_frozen))


def _agree(period: float, other: float | None) -> bool:
    return other is not None and abs(period - other) < _SAME_PERIOD * period
