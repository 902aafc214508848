"""Answers a question ever more closely, until its errors are within the tolerance.

No order of convergence is assumed, and nothing is extrapolated. The grid's error is measured
against two lowered levels on the same mesh, and against the answer on the mesh before.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from mkvjax._adaptive import GiveUp
from mkvjax._averages.result import inspection_warnings
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Mesh
from mkvjax._density.questions.base import (
    LOWERED,
    MOST_DRAWS,
    ROUGH,
    AbstractQuestion,
    Answer,
    Findings,
    Level,
    Values,
)
from mkvjax._loop.inspection import inspect_potential

_AIM = 0.5  # of the tolerance
_FINEST = 1e-12
_PATIENCE = 7  # meshes that do not halve the error
_LOWERINGS = {1: (30, 100), 2: (4, 10)}  # of the fineness from mesh to mesh: the first, the most
_SLOWEST = 0.8  # the ratio of two changes, up to which the rest of their series is counted


class Parts(NamedTuple):
    grid: Values  # with the steps in time, the integrals and the draws of the start
    box: Values
    iteration: Values
    rounding: Values

    @property
    def total(self) -> Values:
        return self.grid + self.box + self.iteration + self.rounding


@dataclasses.dataclass
class Verdict:
    level: Level
    answer: Answer | None = None
    errors: Parts | None = None
    findings: Findings = dataclasses.field(default_factory=Findings)
    reason: str | None = None
    history: list[str] = dataclasses.field(default_factory=list)


def refined(question: AbstractQuestion) -> Verdict:
    axes = question.system.axes
    verdict = Verdict(Level(ROUGH[axes], question.tol, axes))
    try:
        try:
            _refine(question, verdict)
        except GiveUp:
            if verdict.errors is None or not verdict.errors.total.max() <= question.tol:
                raise
            question.system.budget.has_value = False  # It may take the time to conclude.
        _conclude(question, verdict)
    except (GiveUp, Unsolved) as stop:
        verdict.reason = str(stop)
    return verdict


def on_plan(question: AbstractQuestion, mesh: Mesh, level: Level) -> Verdict:
    verdict = Verdict(level=level)
    try:
        verdict.answer = answer = question.answer(level, mesh, None, adapts=False)
        verdict.errors = _errors(answer, _against_lower(question, answer, level))
        if verdict.errors.total.max() > question.tol:
            verdict.reason = (
                "the plan's grid does not reach tol for these parameters. Make a new plan there, "
                "with FokkerPlanck(tol=...)."
            )
        _conclude(question, verdict)
    except (GiveUp, Unsolved) as stop:
        verdict.reason = str(stop)
    return verdict


def _conclude(question: AbstractQuestion, verdict: Verdict) -> None:
    assert verdict.answer is not None
    findings = question.findings(verdict.answer, verdict.level)
    verdict.findings = findings._replace(notes=findings.notes + _of_the_potential(verdict.answer))
    verdict.reason = verdict.findings.trouble or verdict.reason


def _of_the_potential(answer: Answer) -> tuple[str, ...]:
    """A drift that is a gradient does not see a jump, on a grid no more than among particles."""
    system = answer.field.system
    if not (system.equation.potential and system.may_jump(system.equation.potential)):
        return ()
    points = answer.field.typical_points(answer.laws[-1])
    return inspection_warnings(inspect_potential(system.equation, points))


def _refine(question: AbstractQuestion, verdict: Verdict) -> None:
    system, goal = question.system, _AIM * question.tol
    level, mesh, before = verdict.level, None, None
    last_change, best, waited, full = None, math.inf, 0, 0
    while True:
        system.budget.begin(f"Solving on mesh {len(verdict.history) + 1}", None)
        answer = question.answer(level, mesh, before, adapts=True)
        assert answer.survey is not None
        change = np.abs(answer.values - before.values) if before else np.inf + 0 * answer.sizes
        # What is left of a series that falls as these two changes do.
        ratio = np.nan_to_num(np.minimum(change / last_change, _SLOWEST)) if before else 0.5
        errors = _errors(answer, change * np.maximum(ratio / (1 - ratio), 1 / 4))
        is_last = full > 1 or waited >= _PATIENCE or level.fineness <= _FINEST
        is_close = is_last or errors.total.max() <= question.tol
        lower = _against_lower(question, answer, level) if is_close else change
        errors = errors._replace(grid=errors.grid + lower)
        verdict.answer, verdict.level, verdict.errors = answer, level, errors
        system.budget.has_value, worst = True, float(errors.total.max())
        shape = " x ".join(map(str, answer.field.mesh.shape))
        verdict.history.append(f"On {shape} nodes the error is {worst:.1g}.")
        if worst <= goal or (worst <= question.tol and (is_last or best <= 2 * question.tol)):
            return
        if is_last or np.any(errors.rounding > np.maximum(question.tol, errors.grid / 100)):
            verdict.reason = _why_not(question, verdict, is_full=full > 0)
            return
        best, waited = (worst, 0) if worst < best / 2 else (best, waited + 1)
        first, most = _LOWERINGS[system.axes]
        lowering = np.clip((worst / goal) ** 0.6, 3, most) if before else first
        # While the mesh has yet to catch up, at a kink say, all else is not held closer.
        lowering = 2 if answer.survey.worst > 30 * level.fineness else lowering
        level = level._replace(fineness=max(level.fineness / lowering, _FINEST))
        aim = min(level.fineness, max(answer.survey.worst / 4, _FINEST))
        mesh = answer.survey.next_mesh(aim, int(0.85 * system.most_nodes))
        full += mesh.size > 0.7 * system.most_nodes
        before, last_change = answer, change
        answer.field.mesh.kept.clear()


def _against_lower(question: AbstractQuestion, answer: Answer, level: Level) -> Values:
    mesh, differences = answer.field.mesh, []
    for lowered, share in LOWERED.items():
        try:
            values = question.answer(level._replace(lowered=lowered), mesh, answer, False).values
        except Unsolved:
            values = np.inf
        differences.append(share * np.abs(answer.values - values))
        mesh.kept.pop(("lowered", lowered), None)
    return np.max(differences, 0)


def _errors(answer: Answer, grid: Values) -> Parts:
    return Parts(grid + answer.between_nodes, answer.box, answer.iteration, answer.rounding)


def _why_not(question: AbstractQuestion, verdict: Verdict, is_full: bool) -> str:
    assert verdict.errors is not None
    sizes = {name: float(np.max(part)) for name, part in verdict.errors._asdict().items()}
    # The grid's error takes in some of each other one, so those are named first.
    floor = max(question.tol / 2, sizes["grid"] / 100)
    largest = next((name for name in ("box", "rounding", "iteration") if sizes[name] > floor), None)
    if largest == "rounding":
        return (
            f"float64 rounding alone is about {sizes['rounding']:.1g}. Raise tol, or shift the "
            "observable towards zero."
        )
    if largest == "box":
        return (
            "the tails beyond any box still count. The average may be infinite, or the law reaches "
            "where the model is NaN or infinite."
        )
    if largest == "iteration":
        return (
            "the value does not settle. The model may be at a critical point, its law may travel "
            "slowly, or a slope that is asked for may not exist."
        )
    if question.system.start.is_drawn and verdict.level.draws >= MOST_DRAWS // 4:
        return (
            f"x0 is known only by its draws, and {verdict.level.draws:,} may be too few. Raise tol."
        )
    if is_full:
        return (
            f"it takes more than the {question.system.most_nodes:,} nodes that a grid may have, "
            "as a thin ridge or a curved jump does. Raise tol, or use Adaptive."
        )
    return (
        "finer grids do not lower the error. The law may be singular, or rounding may decide, as "
        "it does at a critical point and where a barrier is very rarely crossed."
    )
