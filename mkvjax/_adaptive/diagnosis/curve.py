"""The pilot of a curve. It runs up to the last time and no further, and need not settle."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from mkvjax._adaptive.loop import Accept
from mkvjax._adaptive.reasons import GiveUp
from mkvjax._estimators import Multilevel
from mkvjax._loop.driver import Run
from mkvjax._loop.grid import Grid
from mkvjax._loop.scan import NEVER
from mkvjax._loop.schedule import steps_in
from mkvjax._loop.term import Samples, Term
from mkvjax._steps.surveyor import Surveyor

from . import rules
from .forcing import Forcing
from .pilot import CLOUDS, Pilot, method_of
from .probes import batch_noise_rates
from .step_rules import STEP_RULES, resolves_the_detail, rounded
from .survey import Survey
from .traits import Traits
from .trial import BLOCK, FEWEST_STEPS, Symptoms, Trial

_BATCHES = 8
# Steps up to the last time. With fewer, their biases need not have an order yet; and where there
# are more times than that, those between two steps would decide the error.
_FEWEST_STEPS, _FEWEST_FOR_MANY_TIMES = 8, 32


class CurvePilot(Pilot):
    rules = (
        *STEP_RULES,
        resolves_the_detail,
        rules.quietens_the_batches,
        rules.enlarges_clouds_that_scatter,
        rules.spares_particles_that_share_a_noise,
        rules.keeps_the_coarsest_clouds_together,
        lambda trial, _: Accept(f"The pilot has followed the curve with dt = {trial.dt:.3g}."),
    )

    @property
    def _horizon(self) -> float:
        """A curve that has only its start needs a step all the same."""
        return max(self.problem.times or ()) or 2.0**-20

    def _timed(self, trial: Trial) -> Trial:
        has_many = len(self.problem.times or ()) > _FEWEST_STEPS
        ceiling = rounded(self._horizon / (_FEWEST_FOR_MANY_TIMES if has_many else _FEWEST_STEPS))
        forcing = Forcing(self.equation, 0, self._horizon)
        breaks = forcing.breaks()
        ceiling = forcing.longest_step(min(ceiling, trial.ceiling), breaks)
        dt = min(max(trial.dt, rounded(self._horizon / FEWEST_STEPS)), ceiling)
        return trial.but(dt=dt, longest=ceiling, breaks=breaks)

    def look(self, trial: Trial, tol: float) -> Symptoms:
        seen = self.look_at_the_step(trial.but(steps=steps_in(self._horizon, trial.dt)))
        if seen.failed_at is not None or seen.flaw or self.latest is None:
            return seen
        survey, signature = self.latest[1], self.equation.signature
        shaking = trial.dt * batch_noise_rates(self.equation, survey.particles)
        interacts = (signature.reads_features or signature.reads_atoms) and not shaking.any()
        return self.with_resolution(seen).but(
            scatter=survey.widest_scatter(tol) if interacts or seen.shares_noise else 0.0,
            batch_noise=float(np.max(shaking[np.isfinite(shaking)], initial=0)),
        )

    def traits(self, trial: Trial, tol: float) -> Traits:
        assert self.latest is not None
        survey, term = self.latest[1], self.term(trial)
        signature = self.equation.signature
        outputs, times = signature.outputs, len(self.problem.times or ())
        sizes = np.nan_to_num(np.abs(survey.value.mean(0)), posinf=0)
        batches = np.minimum(np.array(self.problem.times) / self._horizon * _BATCHES, _BATCHES - 1)
        sizes = sizes[batches.astype(int)].ravel()[outputs.stacking(times, 1)]
        none, may_part = np.zeros(term.outputs.size), signature.events or signature.common_motions
        return Traits(
            trial,
            4 * np.finfo(self.problem.dtype).eps * sizes,
            particle_variance=none,
            long_run_variance=none,
            lasting_variance=none,
            transient=0.0,
            hidden=none,
            relaxation=0.0,
            is_random=bool(may_part or np.any(survey.position_spread > 0)),
            shares_noise=bool(signature.common_motions),
            is_curve=True,
        )

    def rough_answer(self) -> tuple[Multilevel, Term, Samples]:
        """The clouds of the latest finite run, once more and at the curve's times; or NaN."""
        trial = self.latest[0] if self.latest else self.first
        term, self.budget.has_value = self.term(trial), False
        means = np.full((CLOUDS, 1, 1, term.outputs.size), np.nan)
        samples = Samples(means, None, np.full(CLOUDS, NEVER))
        with contextlib.suppress(GiveUp, MemoryError):
            if self.latest:
                samples = self.budget.finish(Run(term, self.placement, self.key))
        return method_of(trial), term, samples

    def _whereabouts(self, trial: Trial, survey: Survey) -> tuple[Any, Any, Any]:
        # A callback may refuse a place where no particle has been.
        points = survey.particles if self.equation.is_opaque else survey.along_the_way()
        return points, (0, self._horizon), survey.spread(0)

    def _renewals(self, survey: Survey, trial: Trial) -> tuple[float, float]:
        return survey.renewals(self.equation, trial.dt, bool(self.singularity), throughout=True)

    def _surveyor(self, trial: Trial) -> Surveyor:
        never: Any = np.asarray(trial.steps, np.int32)
        surveyor = super()._surveyor(trial)
        return dataclasses.replace(surveyor, first=never, from_the_start=True)

    def _grid(self, trial: Trial, dt: float) -> Grid:
        block = BLOCK if trial.steps >= FEWEST_STEPS else 1
        return Grid.cut(self._horizon / trial.steps, 0, trial.steps, _BATCHES, block)
