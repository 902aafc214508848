"""The adaptive run: a pilot, then levels and clouds until the estimated error is small enough."""

import dataclasses
import math

import numpy as np

from mkvjax._averages.result import fields_of
from mkvjax._averages.summary import summarise
from mkvjax._base.context import is_staged
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.faults import Fault
from mkvjax._loop.inspection import Inspection
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem

from . import revisions
from .assessment import FEWEST_LEVELS, Assessment, assess, step_correction
from .budget import Budget, GiveUp
from .hierarchy import Hierarchy, Unstable
from .interface import Adaptive, AdaptiveResult, Errors
from .pilot import Pilot, pilot_equation
from .proposal import Reference

_MOST_REFINEMENTS = 8
_MOST_REVISIONS = 4
# Clouds whose step costs this much are enlarged with care.
_DEAR_STEP = 2**12
# Estimates improve as clouds come in, so a round never trusts them for more than this factor.
_MOST_GROWTH = 8


def estimate_adaptively(
    problem: Problem, method: Adaptive, key: Words, placement: Placement, monitor: Monitor
) -> AdaptiveResult:
    if placement.splits_particles:
        raise ValueError("Adaptive spreads clouds over devices; it cannot split particles.")
    if is_traced((pilot_equation(problem), key)) or is_staged():
        raise TypeError(
            "Adaptive decides as it runs, so it cannot be jitted, mapped or differentiated. Run "
            "it once outside, and use its result's plan as the method."
        )
    budget = Budget(method, placement, monitor)
    pilot = Pilot(problem, method.tol, key, placement, budget)
    control, reason = None, None
    with np.errstate(all="ignore"):
        try:
            base, reference = pilot.explore()
            control = Control(
                Hierarchy(base, problem, key, placement, budget), reference, method.tol
            )
            control.converge()
        except GiveUp as stop:
            reason = f"Not converged: {stop}"
            # The end of a remark tells whether it is the reason itself.
            remarks = [*pilot.remarks(), control.progress() if control else ""]
            reason = " ".join([reason, *(each for each in remarks if each[-40:] not in reason)])
        except MemoryError as error:
            if not budget.has_value:
                raise
            reason = f"Not converged: finer clouds do not fit. {error}"
        return _result(pilot, control, reason, budget.cost)


class Control:
    def __init__(self, hierarchy: Hierarchy, reference: Reference, tol: float):
        self.hierarchy, self.reference, self.tol = hierarchy, reference, tol
        self.budget = hierarchy.budget
        self.rounding = 4 * np.finfo(hierarchy.problem.dtype).eps * np.abs(reference.value)
        # What to report on giving up: the hierarchy that got furthest, and whether it was sound.
        self.best, self.trusted = hierarchy, True
        self._revisions: dict[str, int] = {}
        self._refinements = 0
        self._seconds_per_effort = 0.0

    def assessment(self, hierarchy: Hierarchy) -> Assessment:
        return assess(hierarchy, self.reference.start_bias + self.rounding, self.tol)

    def progress(self) -> str:
        """How far it has got, in words."""
        hierarchy, top = self.best, len(self.best.samples) - 1
        if not self.trusted or top + 1 < FEWEST_LEVELS:
            return ""
        found, base = self.assessment(hierarchy), hierarchy.base
        return (
            f"The errors are {found.sampling.max():.1g} from sampling, {found.step.max():.1g} from "
            f"the step of {base.dt / 2**top:.2g}, and {found.particles.max():.1g} from clouds of "
            f"{base.particles << top:,}."
        )

    def converge(self) -> None:
        while True:
            try:
                if self._round():
                    return
            except Unstable as unstable:
                self._revise(
                    revisions.with_shorter_step(self.hierarchy.base),
                    "some clouds, or their observable, are not finite even with short steps.",
                    unstable.fault,
                )

    def _round(self) -> bool:
        """One decision. True once the tolerance is met."""
        hierarchy, tol = self.hierarchy, self.tol
        if not hierarchy.samples:
            # Small clouds of a kernel model often stray, and that shows before any coupling.
            alone = hierarchy.base.particles < self.reference.particles // 4
            hierarchy.open_levels(1 if alone else self._levels_to_open())
        if self._is_revised():
            return False
        self.best, self.trusted = hierarchy, True
        is_dear = len(hierarchy.samples) < FEWEST_LEVELS or self._is_far_from_done()
        if is_dear and revisions.parts_company(hierarchy):
            base, first = revisions.uncoupled(hierarchy.base), hierarchy.samples[:1]
            self.hierarchy = dataclasses.replace(hierarchy, base=base, samples=first)
            self.hierarchy.open_levels(max(FEWEST_LEVELS, len(hierarchy.samples)))
            return False
        if len(hierarchy.samples) < FEWEST_LEVELS:
            hierarchy.open_levels(FEWEST_LEVELS)
            return False
        if self.rounding.max() > tol / 2:
            raise GiveUp(
                f"{hierarchy.problem.dtype} rounding alone is about {self.rounding.max():.1g}. "
                "Raise tol, shift the observable towards zero, or run in float64."
            )
        assessment = self.assessment(hierarchy)
        fewest = self._clouds_for_rare_events(assessment)
        if assessment.rmse.max() <= tol and hierarchy.clouds[0] >= fewest:
            return True
        if assessment.needs_level(tol):
            self._refine(assessment)
        else:
            self._add_clouds(assessment, fewest)
        return False

    def _levels_to_open(self) -> int:
        """Where the last costs as much as a compilation, it waits to see if coupling works."""
        is_dear = self.hierarchy.cost_of_opening(FEWEST_LEVELS) > self.budget.pace.compilation
        return FEWEST_LEVELS - (is_dear and self.hierarchy.is_coupled)

    def _is_far_from_done(self) -> bool:
        left = self.assessment(self.hierarchy).effort_left(self.tol)
        return left > FEWEST_LEVELS * self.budget.pace.compilation

    def _is_revised(self) -> bool:
        hierarchy = self.hierarchy
        if revisions.strays(hierarchy, self.reference, self.tol):
            dear = hierarchy.term(0).stages[0].cost(0, 1) >= _DEAR_STEP
            self._revise(
                revisions.with_more_particles(hierarchy.base, 2 if dear else 4),
                f"some clouds of {hierarchy.base.particles:,} particles still stray far from the "
                "others, as they do between phases, or if the observable has very heavy tails.",
            )
        elif revisions.remembers_start(hierarchy, self.tol):
            self._revise(
                revisions.with_longer_burn_in(hierarchy.base),
                f"the average still drifts after a burn-in of {hierarchy.base.burn_in:.3g}. The "
                "model forgets its start very slowly, or has no invariant measure.",
            )
        return self.hierarchy is not hierarchy

    def _revise(self, base: Multilevel, reason: str, fault: Fault | None = None) -> None:
        self.trusted = False
        self._revisions[reason] = self._revisions.get(reason, 0) + 1
        if self._revisions[reason] > _MOST_REVISIONS:
            raise GiveUp(fault.text if fault else reason)
        self.hierarchy = dataclasses.replace(self.hierarchy, base=base, samples=[], coarser=None)

    def _clouds_for_rare_events(self, assessment: Assessment) -> float:
        """An output that has never varied may be the indicator of an event not yet seen."""
        if not (self.reference.is_random and np.any(assessment.sampling == 0)):
            return 0
        base = self.hierarchy.base
        draws = base.particles * (base.horizon - base.burn_in) / self.reference.relaxation
        return 3 / (self.tol * draws)

    def _refine(self, assessment: Assessment) -> None:
        """Adds a level; or, if that is dearer and only the step is at fault, halves every step."""
        hierarchy, level = self.hierarchy, len(self.hierarchy.samples)
        self._refinements += 1
        if self._refinements > _MOST_REFINEMENTS:
            raise GiveUp("finer steps and larger clouds do not remove the bias.")
        fewest = [hierarchy.fewest(each) for each in range(level)]
        anew = 2 * np.maximum(assessment.wanted_clouds(self.tol), fewest) @ assessment.efforts
        added = hierarchy.fewest(level) * hierarchy.effort(level)
        if min(anew, added) * self._seconds_per_effort > self.budget.seconds_left:
            raise self.budget.spent(of_work=False)
        only_step = np.all(assessment.particles < assessment.doubt + self.tol / 5)
        only_step &= hierarchy.is_coupled
        if only_step and anew < added + self.budget.pace.compilation + assessment.effort_left(
            self.tol
        ):
            base = revisions.with_shorter_step(hierarchy.base)
            coarser = step_correction(hierarchy, 1)
            self.hierarchy = dataclasses.replace(hierarchy, base=base, samples=[], coarser=coarser)
            self.hierarchy.open_levels(level)
        else:
            hierarchy.open_levels(level + 1)

    def _add_clouds(self, assessment: Assessment, fewest: float) -> None:
        hierarchy, have = self.hierarchy, assessment.clouds
        wanted = 1.05 * assessment.wanted_clouds(self.tol)
        wanted[0] = max(wanted[0], fewest)
        if np.all(wanted <= 1.1 * have):
            # The forecast says enough but the error does not: feed the neediest level.
            wanted *= 1.2 / np.max(wanted / have)
        wanted /= max(1, wanted @ assessment.efforts / (_MOST_GROWTH * have @ assessment.efforts))
        extra = np.maximum(wanted - have, 0)
        # A forecast from few clouds is rough, so much work is done in two parts.
        done, planned = have @ assessment.efforts, extra @ assessment.efforts
        extra /= 1 + (planned > max(done, self.budget.pace.compilation))
        costs = np.array([hierarchy.term(level).cost for level in range(len(have))], float)
        seconds = extra @ assessment.efforts * self._seconds_per_effort
        by_work = self.budget.cost_left / (extra @ costs)
        by_time = 0.9 * self.budget.seconds_left / max(seconds, 1e-9)
        if min(by_work, by_time) < 1:
            units = np.array([hierarchy.unit(level) for level in range(len(have))])
            extra = extra * min(by_work, by_time) // units * units
            if not np.any(extra > 0):
                raise self.budget.spent(of_work=bool(by_work < by_time))
        began = self.budget.seconds_left
        label = f"Error {assessment.rmse.max():.2g}, aiming at {self.tol:.2g}"
        hierarchy.grow(np.ceil(have + extra).astype(int).tolist(), label)
        effort = (hierarchy.clouds - have) @ assessment.efforts
        self._seconds_per_effort = (began - self.budget.seconds_left) / effort


def _result(pilot: Pilot, control: Control | None, reason: str | None, cost: int) -> AdaptiveResult:
    """From the best hierarchy if it has measured its bias; else from the pilot's large clouds."""
    size = pilot.signature.outputs.size
    unknown = np.full(size, math.inf)
    if control is not None and len(control.best.samples) >= FEWEST_LEVELS and control.trusted:
        found = control.assessment(control.best)
        plan = control.best.plan(found.extrapolate)
        terms, samples = plan._terms(pilot.problem, 1), control.best.samples[plan._levels.start :]
        parts = found.particles, found.step, control.reference.start_bias, control.rounding
        rmse = found.rmse
    else:
        plan, term, sample = pilot.latest or _nothing(pilot)
        terms, samples, parts, rmse = [term], [sample], [unknown] * 4, unknown
    inspection = Inspection(disorder=np.array(pilot.is_disordered))
    fields = fields_of(terms, summarise(terms, samples, inspection), cost)
    if reason is None:
        # The checks that these flags repeat have passed, with the tolerance as their yardstick.
        findings = fields["_findings"]
        cleared = findings.not_finite
        fields["_findings"] = findings._replace(remembers_start=cleared, clouds_disagree=cleared)
    elif pilot.latest is None:
        findings = fields["_findings"]  # There is no value for them to speak of.
        fields["_findings"] = findings._replace(not_finite=findings.too_short)
    outputs, dtype = pilot.signature.outputs, pilot.problem.dtype
    rmse, *parts = (outputs.tree(np.asarray(part, dtype)) for part in (rmse, *parts))
    oscillates = pilot.period and (
        f"The law oscillates, with a period of {pilot.period:.3g}. The value is its average over "
        "time."
    )
    fields["_notes"] = tuple(filter(None, [reason, oscillates, *pilot.equation.notes]))
    return AdaptiveResult(
        **fields,
        rmse=rmse,
        errors=Errors(fields["stderr"], *parts),
        converged=reason is None,
        reason=reason,
        plan=plan,
        period=pilot.period,
    )


def _nothing(pilot: Pilot) -> tuple[Multilevel, Term, Samples]:
    """Stands for a pilot that never had a finite run."""
    term = pilot.term()
    shape = (term.clouds, len(term.grid.edges) - 1, 1, pilot.signature.outputs.size)
    return pilot.method(), term, Samples(np.full(shape, np.nan), None, np.full(term.clouds, NEVER))
