"""The stationary law for what is held, on a mesh for each grade of care that follows the laws."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.feedback import Hold
from mkvjax._density.equation.field import Field
from mkvjax._density.equation.system import System
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import moved_along
from mkvjax._density.meshing.survey import Sight, Survey
from mkvjax._density.questions.base import Level, with_frozen_masses
from mkvjax._density.solvers.rest import ROOMY, Care, Rest, rest_on, settled

from .chart import Chart

Held = Float[np.ndarray, " held"]

ROUGH, FINEST = -1, 7  # grades
# By the number of axes: the fineness at grade 0, and what each grade divides it by.
_FINENESS, _A_GRADE = {1: 1e-4, 2: 1e-2}, {1: 10, 2: 5}
_OVERSIZED = 1.5  # times the nodes that the latest law needs


class Solved(NamedTuple):
    rest: Rest
    survey: Survey
    level: Level


def level_of(system: System, grade: int, tol: float) -> Level:
    return Level(_FINENESS[system.axes] / _A_GRADE[system.axes] ** grade, tol, system.axes)


class HeldLaws:
    """What is held is the model's features, and then the averages of the chart."""

    def __init__(self, chart: Chart, mesh: Mesh, weights: Weights, tol: float):
        self._chart, self._tol = chart, tol
        self._latest = {ROUGH: (mesh, weights)}
        self.finest = FINEST  # the grade beyond which a mesh may not grow

    def solved(self, system: System, held: Held, grade: int) -> Solved:
        grade = min(grade, self.finest)
        mesh, weights = self._latest[max(known for known in self._latest if known <= grade)]
        level, is_fixed = level_of(system, grade, self._tol), bool(self._chart.size)
        field = Field(system, mesh, level.integrals)
        field = field if is_fixed else moved_along(field, weights, held)
        roomy = int(min(ROOMY[system.axes] * 2.0**grade, 0.85 * system.most_nodes))
        # A mesh that keeps what earlier laws needed is soon made for good.
        care = Care(3 * level.fineness, roomy, coarsens=mesh.size > roomy / 2 and not is_fixed)
        solve = functools.partial(self._rest, held, level)
        survey = functools.partial(self._surveyed, grade > 0)
        rest, seen = settled(field, weights, level.fineness, solve, survey, care)
        mesh, weights = rest.turn.field.mesh, rest.weights
        if mesh.size > 0.7 * system.most_nodes:
            self.finest = max(grade, 0)
        if (
            system.axes > 1
            and not is_fixed
            and np.isinf([s.kind.bounds for s in system.sides]).any()
        ):
            fitted = seen.next_mesh(level.fineness, roomy)
            if _OVERSIZED * fitted.size < mesh.size:
                mesh, weights = fitted, mesh.carried_to(fitted, weights)
        self._latest[grade] = mesh, weights
        return Solved(rest, seen, level)

    def lowered(self, solved: Solved, held: Held, by: int) -> Rest:
        field, level = solved.rest.turn.field, solved.level._replace(lowered=by)
        mesh = field.mesh.lowered(by)
        weights = field.mesh.carried_to(mesh, solved.rest.weights)
        return self._rest(held, level, Field(field.system, mesh, level.integrals), weights)

    def readers(self, field: Field) -> Float[np.ndarray, "nodes held"]:
        return np.hstack([field.features, self._chart.on(field.mesh)[0]])

    def _rest(self, held: Held, level: Level, field: Field, weights: Weights) -> Rest:
        count = field.system.features.size
        hold = Hold(held[:count], held[count:], *self._chart.on(field.mesh))
        return rest_on(field, with_frozen_masses(field, weights, level), 0.0, hold)

    def _surveyed(self, is_close: bool, rest: Rest) -> Survey:
        """A close look takes in f, and the coefficients between the nodes."""
        field, law = rest.turn.field, rest.turn.law
        sight = Sight(rest.weights, table=field.roughly_observed(law) if is_close else None)
        seen = Survey.of(field, [sight], 100 * self._tol, law)
        return seen.with_coefficients(rest.weights, law) if is_close else seen
