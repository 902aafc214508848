"""A question is answered at a level, which sets how closely all its parts are computed."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.feedback import NUDGE
from mkvjax._density.equation.field import Field, Table
from mkvjax._density.equation.system import System
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import FIRST_DRAWS
from mkvjax._density.meshing.survey import Survey, spreads_of

Values = Float[np.ndarray, " values"]

ROUGH = {1: 1e-3, 2: 1e-2}  # the first fineness, by the number of axes
_USUAL = {1: 3e-5, 2: 1e-3}  # one at which most laws are held closely enough
MOST_DRAWS = 2**22
# The nodes that each lowered level takes from an element, and how much its difference counts.
# Where errors are erratic, as at a jump, one difference alone may be small by chance.
LOWERED = {1: 2.0, 2: 0.5}


class Level(NamedTuple):
    """A lowered level is worse in every respect, so that its difference shows every error."""

    fineness: float  # the share of the mass that an element's polynomials may leave out
    tol: float
    axes: int
    lowered: int = 0

    @property
    def integrals(self) -> float:
        return max(self.fineness**2 / 100, 1e-13) * 8**self.lowered

    @property
    def steps(self) -> float:
        """A step's error adds to an average's in full, and an element's far less."""
        share = np.clip(self.tol / 4 / _USUAL[self.axes], 1e-3, 0.1)
        return max(share * self.fineness, 1e-12) * 3**self.lowered

    @property
    def draws(self) -> int:
        """Spread evenly, they leave an error of about the start's spread over their number."""
        wanted = np.clip(max(16 / self.fineness, 2 / self.tol), FIRST_DRAWS, MOST_DRAWS)
        draws = 2 ** math.ceil(math.log2(wanted))
        return draws // 8 if self.lowered else draws


@dataclasses.dataclass(frozen=True)
class Answer:
    field: Field
    laws: Sequence[Weights]  # at each time, or the stationary one
    values: Values  # by time, and then by output
    sizes: Values  # by how much each changes if all the mass moves
    rounding: Values
    iteration: Values
    survey: Survey | None = None  # a lowered level has none
    steps: Sequence[float] = ()
    of_the_tails: Values | float = 1.0  # the share of `sizes` that the tails' mass can change

    @property
    def box(self) -> Values:
        return self.of_the_tails * self.sizes * (self.survey.beyond if self.survey else 0)

    @property
    def between_nodes(self) -> Values:
        return self.sizes * (self.survey.defect if self.survey else 0)


class Findings(NamedTuple):
    """Of the final answer."""

    rate: float | None = None
    trouble: str | None = None  # why it is not the one that was asked for
    notes: tuple[str, ...] = ()


class AbstractQuestion(abc.ABC):
    system: System
    tol: float

    @abc.abstractmethod
    def answer(self, level: Level, mesh: Mesh | None, near: Answer | None, adapts: bool) -> Answer:
        """Without a mesh it finds one. If it `adapts`, it may change the mesh that it is given."""

    def findings(self, answer: Answer, level: Level) -> Findings:
        return Findings()

    def varied(self, system: System, level: Level, near: Answer) -> Answer:
        """With other parameters, and otherwise just as `near` was found."""
        raise NotImplementedError

    @functools.cached_property
    def _least(self) -> float:
        """An output that spreads less than this needs no mesh of its own."""
        return 100 * self.tol


def started(field: Field, level: Level) -> Weights:
    return field.mesh.law_of(field.system.start_places(level.draws, level.lowered))


def with_frozen_masses(field: Field, weights: Weights, level: Level) -> Weights:
    """Along an axis on which nothing moves, the law is the start's."""
    if (frozen := field.system.frozen) is not None:
        mesh = field.mesh
        if (mark := ("start", field.system.mark("x0"), level)) not in mesh.kept:
            mesh.kept[mark] = mesh.marginal(frozen, started(field, level))
        pair = mesh.kept[mark] - mesh.marginal(frozen, weights), mesh.marginal(1 - frozen, weights)
        weights = weights + np.outer(*pair[:: 1 - 2 * frozen]).ravel() / weights.sum()
    return weights / weights.sum()


class Reading(NamedTuple):
    table: Table
    values: Values
    sizes: Values
    rounding: Values


def read(field: Field, weights: Weights, time: float = 0.0) -> Reading:
    table = field.observed(weights, time)
    sizes = spreads_of(weights, table)
    if field.system.reads("f", "features", "kernel", "weights"):
        mesh = field.mesh
        wave = np.cos(1 + ((mesh.nodes - weights @ mesh.nodes) / mesh.spreads(weights)).sum(1))
        sizes = sizes + np.abs(slope_along(field, weights, weights * (wave - weights @ wave), time))
    return Reading(table, weights @ table, sizes, 1e-14 * np.abs(weights) @ np.abs(table))


def slope_along(field: Field, weights: Weights, change: Weights, time: float = 0.0) -> Values:
    """Roughly, that of the averages."""
    ahead, behind = (weights + sign * NUDGE * change for sign in (1, -1))
    rise = ahead @ field.observed(ahead, time, True) - behind @ field.observed(behind, time, True)
    return rise / (2 * NUDGE)
