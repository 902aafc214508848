"""From the best that an attempt has, to its result."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from mkvjax._averages.result import Running, fields_of
from mkvjax._averages.summary import summarise
from mkvjax._estimators import Multilevel
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem

from .diagnosis.pilot import Pilot
from .diagnosis.traits import PerOutput
from .diagnosis.trial import Trial
from .interface import AdaptiveResult, Errors, Solved
from .levels.course import Course
from .levels.hierarchy import Hierarchy
from .loop import Accept
from .reasons import GiveUp, Reason

_SOLVED = (
    "Clouds are slow here, as near a critical point, so the value is that of the stationary state "
    "which they approach. The plan, which runs clouds, does not give it again."
)
_OSCILLATES = "The law oscillates, with a period of {:.3g}. The value is its average over time."
_READS_TIME = (
    "The model or f reads law.time, and the value is an average up to time {:.3g}. Whatever "
    "changes later is not in it. For the law at given times, use mkvjax.evolve."
)
_SCATTERS = "The clouds' means scatter widely, as they do near a critical point."


class Best(NamedTuple):
    """Its errors are by the quantity's columns: `rmse`, and the biases among the `Errors`."""

    plan: Multilevel
    terms: list[Term]
    samples: list[Samples]
    errors: dict[str, PerOutput]
    progress: str = ""  # in words

    @classmethod
    def of_the_pilot(cls, pilot: Pilot) -> "Best":
        plan, term, samples = pilot.rough_answer()
        unknown = np.full(samples.means.shape[-1], math.inf)
        return cls(plan, [term], [samples], dict.fromkeys(["rmse", *Errors._fields], unknown))

    @classmethod
    def of_levels(cls, hierarchy: Hierarchy, course: Course, problem: Problem) -> "Best":
        seen, samples = hierarchy.measured(course), [each for _, each in hierarchy.terms(course)]
        found, clouds, top = seen.assessment, [n.clouds for n in seen.levels.each], len(samples) - 1
        assert found is not None
        plan = dataclasses.replace(course.base, clouds=clouds, extrapolate=found.extrapolate)
        step, size = f"the step of {plan.dt / 2**top:.2g}", f"clouds of {plan.particles << top:,}"
        biases = f"{found.step.max():.1g} from {step}, and {found.particles.max():.1g} from {size}"
        if not seen.levels.is_coupled:  # They cannot tell the two apart.
            biases = f"and {found.step.max():.1g} from {step} and {size} together"
        progress = f"The errors are {found.sampling.max():.1g} from sampling, {biases}."
        errors = {
            "rmse": found.rmse,
            "particles": found.particles + course.mesh_bias,
            "step": found.step,
        }
        terms, samples = plan._terms(problem, 1), samples[plan._levels.start :]
        return cls(plan, terms, samples, errors | seen.others, progress)


def result_of(
    best: Best, end: Accept | Solved | GiveUp, pilot: Pilot, trial: Trial, history: list[str]
) -> AdaptiveResult:
    outputs, reason = best.terms[0].outputs, None
    samples = [each.of_columns(slice(outputs.size)) for each in best.samples]
    is_disordered = np.array(pilot.latest is not None and pilot.latest[1].is_frozen.any())
    summary = summarise(best.terms, samples, pilot.inspection._replace(disorder=is_disordered))
    flags, errors = summary.findings, best.errors
    if not isinstance(end, GiveUp):
        # The checks that these flags repeat have passed, with the tolerance as their yardstick.
        flags = flags._replace(remembers_start=flags.not_finite, clouds_disagree=flags.not_finite)
    else:
        reason = " ".join([f"Not converged: {end}", *_remarks(end, pilot, trial, best.progress)])
        history = [*history, f"It gives up: {end}"]
        if pilot.latest is None:  # There is no value for them to speak of.
            flags = flags._replace(not_finite=flags.too_short)
    if is_solved := isinstance(end, Solved):
        summary = summary._replace(value=end.value, stderr=end.sampling)
        errors = dict.fromkeys(Errors._fields, 0 * end.value) | end._asdict()
    fields = fields_of(best.terms, summary._replace(findings=flags), pilot.budget.cost)
    if is_solved:
        ends = jax.tree.map(lambda leaf: leaf[None], (fields["value"], fields["stderr"]))
        fields["running"] = Running(fields["running"].times[-1:], *ends)
    notes = reason, _SOLVED * is_solved, trial.period and _OSCILLATES.format(trial.period)
    is_unsure = pilot.equation.signature.reads_time and not (trial.period or pilot.problem.times)
    notes += (_READS_TIME.format(best.plan.horizon) * is_unsure,)
    fields["_notes"] = tuple(filter(None, [*notes, *pilot.equation.notes]))
    rmse, *biases = (
        outputs.tree(np.asarray(errors[name][: outputs.size], pilot.problem.dtype))
        for name in ("rmse", *Errors._fields[1:])
    )
    return AdaptiveResult(
        **fields,
        rmse=rmse,
        errors=Errors(fields["stderr"], *biases),
        converged=reason is None,
        reason=reason,
        plan=best.plan,
        period=trial.period,
        history=tuple(history),
    )


def _remarks(stop: GiveUp, pilot: Pilot, trial: Trial, progress: str) -> list[str]:
    """What else it has seen that would explain a failure, each with the reason that it repeats."""
    remarks = [
        (Reason.MODEL_FAILS, pilot.fault and f"In its last run, {pilot.fault.text}"),
        (Reason.SINGULAR, pilot.singularity and f"T{str(pilot.singularity)[1:]}"),
        (None, trial.remark and f"{trial.remark} That leaves dt = {trial.dt:.2g}."),
        (Reason.DISAGREE, _SCATTERS * trial.scatters),
        (None, progress),
    ]
    return [remark for reason, remark in remarks if remark and reason is not stop.reason]
