"""An adaptive run from its pilot to its result, however far it gets."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mkvjax._averages.result import fields_of
from mkvjax._averages.summary import summarise
from mkvjax._base.context import is_staged
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.inspection import Inspection
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem

from .assessment import FEWEST_LEVELS, PerOutput
from .budget import Budget, GiveUp
from .control import Control
from .hierarchy import Hierarchy
from .interface import Adaptive, AdaptiveResult, Errors
from .pilot import Pilot, pilot_equation
from .proposal import Reference


def check_is_plain(
    problem: Problem, key: Words, placement: Placement, name: str, remedy: str
) -> None:
    if placement.splits_particles:
        raise ValueError(f"{name} spreads clouds over devices; it cannot split particles.")
    if is_traced((pilot_equation(problem), key)) or is_staged():
        raise TypeError(
            f"{name} decides as it runs, so it cannot be jitted, mapped or differentiated. {remedy}"
        )


class Found(NamedTuple):
    """The best that an attempt has. Its arrays are by column: the outputs, and then any slopes."""

    plan: Multilevel
    terms: list[Term]
    samples: list[Samples]
    rmse: PerOutput
    biases: dict[str, PerOutput]


@dataclasses.dataclass
class Attempt:
    pilot: Pilot
    control: Control | None = None
    reason: str | None = None

    @classmethod
    def on(
        cls, problem: Problem, method: Adaptive, key: Words, placement: Placement, monitor: Monitor
    ) -> "Attempt":
        remedy = "Run it once outside, and use its result's plan as the method."
        check_is_plain(problem, key, placement, "Adaptive", remedy)
        return cls(Pilot(problem, method.tol, key, placement, Budget(method, placement, monitor)))

    def make(self, control_of: Callable[[Hierarchy, Reference], Control]) -> None:
        pilot = self.pilot
        try:
            base, reference = pilot.explore()
            shared = pilot.problem, pilot.key, pilot.placement, pilot.budget
            hierarchy = Hierarchy(base, *shared, is_sparing=reference.is_loose)
            self.control = control_of(hierarchy, reference)
            if pilot.scatters:
                self.control.on_straying = pilot.on_slow_clouds
            self.control.converge()
        except GiveUp as stop:
            reason = f"Not converged: {stop}"
            remarks = [*pilot.remarks(), self.control.progress() if self.control else ""]
            # The end of a remark tells whether it is the reason itself.
            self.reason = " ".join(
                [reason, *(each for each in remarks if each[-40:] not in reason)]
            )
        except MemoryError as error:
            if not pilot.budget.has_value:
                raise
            self.reason = f"Not converged: finer clouds do not fit. {error}"

    def found(self) -> Found:
        """From the best hierarchy if it has measured its bias; else from the pilot's clouds."""
        control, pilot = self.control, self.pilot
        if control is None or len(control.best.samples) < FEWEST_LEVELS or not control.trusted:
            plan, term, samples = pilot.latest or _nothing(pilot)
            unknown = np.full(pilot.signature.outputs.size, math.inf)
            return Found(
                plan, [term], [samples], unknown, dict.fromkeys(Errors._fields[1:], unknown)
            )
        assessment = control.assessment(control.best)
        plan = control.best.plan(assessment.extrapolate)
        biases = {"particles": assessment.particles, "step": assessment.step}
        return Found(
            plan,
            plan._terms(pilot.problem, 1),
            control.best.samples[plan._levels.start :],
            assessment.rmse,
            biases | control.other_biases(control.best),
        )

    def result(self) -> AdaptiveResult:
        pilot, reason, found = self.pilot, self.reason, self.found()
        outputs, dtype = pilot.signature.outputs, pilot.problem.dtype
        samples = [each.of_columns(slice(outputs.size)) for each in found.samples]
        inspection = Inspection(disorder=np.array(pilot.is_disordered))
        summary = summarise(found.terms, samples, inspection)
        fields, findings = fields_of(found.terms, summary, pilot.budget.cost), "_findings"
        flags = fields[findings]
        if reason is None:
            # The checks that these flags repeat have passed, with the tolerance as their yardstick.
            cleared = flags.not_finite
            fields[findings] = flags._replace(remembers_start=cleared, clouds_disagree=cleared)
        elif pilot.latest is None:  # There is no value for them to speak of.
            fields[findings] = flags._replace(not_finite=flags.too_short)
        rmse, *parts = (
            outputs.tree(np.asarray(part[: outputs.size], dtype))
            for part in (found.rmse, *map(found.biases.__getitem__, Errors._fields[1:]))
        )
        oscillates = pilot.period and (
            f"The law oscillates, with a period of {pilot.period:.3g}. The value is its average "
            "over time."
        )
        fields["_notes"] = tuple(filter(None, [reason, oscillates, *pilot.equation.notes]))
        return AdaptiveResult(
            **fields,
            rmse=rmse,
            errors=Errors(fields["stderr"], *parts),
            converged=reason is None,
            reason=reason,
            plan=found.plan,
            period=pilot.period,
        )


def _nothing(pilot: Pilot) -> tuple[Multilevel, Term, Samples]:
    """Stands for a pilot that never had a finite run."""
    term = pilot.term()
    shape = (term.clouds, len(term.grid.edges) - 1, 1, pilot.signature.outputs.size)
    return pilot.method(), term, Samples(np.full(shape, np.nan), None, np.full(term.clouds, NEVER))
