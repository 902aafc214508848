"""After the pilot: levels and clouds until the estimated error is small enough."""

from collections.abc import Callable

import numpy as np

from mkvjax._estimators import Multilevel
from mkvjax._loop.faults import Fault

from . import revisions, variates
from .assessment import FEWEST_LEVELS, Assessment, PerOutput, assess, step_correction
from .budget import GiveUp
from .hierarchy import Hierarchy, Unstable
from .proposal import Reference

_MOST_REFINEMENTS = 8
_MOST_REVISIONS = 4
# Clouds whose step costs this much are enlarged with care.
_DEAR_STEP = 2**12
# Estimates improve as clouds come in, so a round never trusts them for more than this factor.
_MOST_GROWTH = 8


class Control:
    def __init__(self, hierarchy: Hierarchy, reference: Reference, tol: float):
        self.hierarchy, self.reference, self.tol = hierarchy, reference, tol
        self.budget = hierarchy.budget
        self.rounding = 4 * np.finfo(hierarchy.problem.dtype).eps * np.abs(reference.value)
        # What to report on giving up: the hierarchy that got furthest, and whether it was sound.
        self.best, self.trusted = hierarchy, True
        self._revisions: dict[str, int] = {}
        self.on_straying: Callable[[], None] = lambda: None
        self._refinements = 0
        self._seconds_per_effort = 0.0
        self._may_take_controls = variates.may_serve(hierarchy, reference)

    def other_biases(self, hierarchy: Hierarchy) -> dict[str, PerOutput]:
        """Those that more levels would not shrink, by their names among the `Errors`."""
        return {"start": self.reference.start_bias, "rounding": self.rounding}

    def assessment(self, hierarchy: Hierarchy) -> Assessment:
        return assess(hierarchy, np.sum([*self.other_biases(hierarchy).values()], 0), self.tol)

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
                self._after_divergence(unstable.fault)

    def _after_divergence(self, fault: Fault | None) -> None:
        self._revise(
            revisions.with_shorter_step(self.hierarchy.base),
            "some clouds, or their observable, are not finite even with short steps.",
            fault,
        )

    def _round(self) -> bool:
        """One decision. True once the tolerance is met."""
        hierarchy, tol = self.hierarchy, self.tol
        if not hierarchy.samples:
            if self._takes_controls(lambda: variates.forecast(hierarchy, self.reference, tol)):
                return False
            # Small clouds of a kernel model often stray, and that shows before any coupling.
            alone = hierarchy.base.particles < self.reference.particles // 4
            hierarchy.open_levels(1 if alone else self._levels_to_open())
        if self._is_revised():
            return False
        self.best, self.trusted = hierarchy, True
        is_dear = len(hierarchy.samples) < FEWEST_LEVELS or self._is_far_from_done()
        if is_dear and revisions.parts_company(hierarchy):
            base, first = revisions.uncoupled(hierarchy.base), hierarchy.samples[:1]
            self.hierarchy = hierarchy.anew(base, samples=first)
            self.hierarchy.open_levels(max(FEWEST_LEVELS, len(hierarchy.samples)))
            return False
        if len(hierarchy.samples) < FEWEST_LEVELS:
            hierarchy.open_levels(FEWEST_LEVELS)
            return False
        if (rounding := self.other_biases(hierarchy)["rounding"]).max() > tol / 2:
            raise GiveUp(
                f"{hierarchy.problem.dtype} rounding alone is about {rounding.max():.1g}. "
                "Raise tol, shift the observable towards zero, or run in float64."
            )
        if hierarchy.base.controls and variates.are_biased(hierarchy, rounding, tol):
            self.hierarchy = hierarchy.anew(variates.without_controls(hierarchy.base))
            self.trusted = False
            return False
        assessment = self.assessment(hierarchy)
        fewest = self._clouds_for_rare_events(assessment)
        if assessment.rmse.max() <= tol and hierarchy.clouds[0] >= fewest:
            return True
        if self._takes_controls(lambda: assessment.effort_left(tol) / 2):
            return False
        if assessment.needs_level(tol):
            self._refine(assessment)
        else:
            self._add_clouds(assessment, fewest)
        return False

    def _takes_controls(self, effort: Callable[[], float]) -> bool:
        """They are tried once, as soon as the effort left would pay for that."""
        if not (self._may_take_controls and variates.are_worth_a_try(self.hierarchy, effort())):
            return False
        found = variates.controlled(self.hierarchy, self.reference)
        self.hierarchy, self._may_take_controls = found or self.hierarchy, False
        return found is not None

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
            self.on_straying()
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
        self.hierarchy = self.hierarchy.anew(base)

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
            # Controls are fitted anew, and then make another quantity.
            coarser = None if base.controls else step_correction(hierarchy, 1)
            self.hierarchy = hierarchy.anew(base, coarser=coarser)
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
        extra /= 1 + (planned > done * (1 + 8 * self.budget.pace.is_wide))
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
