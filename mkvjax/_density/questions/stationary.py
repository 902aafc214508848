"""The average under the state that the law reaches from its start."""

import functools
import math

import numpy as np

from mkvjax._density.equation.field import Field
from mkvjax._density.equation.system import System
from mkvjax._density.failures import NEVER_RESTS, NotServed
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import first_mesh
from mkvjax._density.meshing.survey import Sight, Survey
from mkvjax._density.meshing.wells import well_beyond
from mkvjax._density.solvers.relaxation import Arrival, judged, relaxed
from mkvjax._density.solvers.rest import NEUTRAL, Rest, rest_on, settled

from .base import (
    ROUGH,
    AbstractQuestion,
    Answer,
    Findings,
    Level,
    read,
    slope_along,
    started,
    with_frozen_masses,
)

_KICK, _MOST_KICKS = 0.1, 3  # in spreads; one for each direction in which a state is unstable
_CLOSER = 1 / 30, 1 / 1000  # of the fineness, for a way that passes an unstable state
_UNDAMPED = 1e-4  # of its frequency: an oscillation that fades more slowly fades by the grid alone
_MODES = {1: 32, 2: 100}
_FADED = 25  # e-folds of the slowest return
_ON_A_BORDER = (
    "x0 leads to an unstable state, on the border between others. The value is that state's, and "
    "any disturbance would change it: start within one of the phases."
)
_A_FAR_WELL = (
    "there is another well near {}, behind a barrier that is too rarely crossed for a grid in a "
    "plane. The value is that of the wells that x0 leads to. For those alone, put a wall between."
)
_NEAR_A_BORDER = (
    "x0 lies so near the border between two states that the grid decides which one it leads to. "
    "Start within one of the phases."
)


class Varies(Exception):
    """The state is one of a family, and only the way from x0 tells which."""

    def __init__(self, time: float, rate: float):
        self.time, self.rate = time, rate


class Stationary(AbstractQuestion):
    def __init__(self, system: System, tol: float):
        self.system, self.tol = system, tol
        self._is_torn = False
        self._took, self._rough = 0.0, Level(ROUGH[system.axes], 1.0, system.axes)

    def answer(self, level: Level, mesh: Mesh | None, near: Answer | None, adapts: bool) -> Answer:
        before, weights = self.arrival if near is None else (near.field.mesh, near.laws[0])
        field = Field(self.system, (mesh or before).lowered(level.lowered), level.integrals)
        weights = before.carried_to(field.mesh, weights)
        solve = functools.partial(self._rest, level, flows=near is None)
        if not adapts:
            return self._answer(solve(field, weights), level, None)
        rest, seen = settled(field, weights, level.fineness, solve, self._surveyed)
        return self._answer(rest, level, seen)

    def varied(self, system: System, level: Level, near: Answer) -> Answer:
        field = Field(system, near.field.mesh, level.integrals)
        return self._answer(self._rest(level, field, near.laws[0]), level, None)

    def findings(self, answer: Answer, level: Level) -> Findings:
        field, weights = answer.field, answer.laws[0]
        rest = self._rest(level, field, weights)
        modes, slowest = judged(rest, level.fineness, _MODES[self.system.axes])
        growth = slowest.growth
        if growth.imag and growth.real > -_UNDAMPED * abs(growth):
            raise NotServed(NEVER_RESTS.format("oscillates or travels for ever"))
        if growth.real > 0:
            return Findings(-growth.real, _ON_A_BORDER)
        if (well := well_beyond(field, weights, rest.turn.law)) is not None:
            return Findings(-growth.real, _A_FAR_WELL.format(self.system.mention(well)))
        if self._is_torn:
            return Findings(-growth.real, _NEAR_A_BORDER)
        for change in modes.neutral(max(level.fineness, NEUTRAL)).T:
            slope = slope_along(field, weights, change / np.abs(change).sum())
            if np.any(
                np.abs(slope)
                > np.maximum(self.tol / 4, 10 * max(level.fineness, NEUTRAL) * answer.sizes)
            ):
                raise Varies(2 * self._took - _FADED / growth.real, -growth.real)
        return Findings(-growth.real)

    @functools.cached_property
    def arrival(self) -> tuple[Mesh, Weights]:
        mesh, time = first_mesh(self.system, math.inf)
        fineness = self._rough.fineness
        field = Field(self.system, mesh, fineness / 10)
        field.check_reads_weights()
        weights = started(field, self._rough)
        if not self.system.has_feedback:
            return mesh, weights
        arrival = relaxed(field, weights, time, fineness)
        for closer in _CLOSER if arrival.has_lingered else ():
            level = self._rough._replace(fineness=fineness * closer)
            field = Field(self.system, mesh, level.fineness / 10)
            before, arrival = (
                arrival,
                relaxed(field, started(field, level), time, level.fineness),
            )
            self._is_torn = not self._are_one(before, arrival, 10 * fineness)
            if not self._is_torn:
                break
        if arrival.slowest.growth.real > 0:
            # If it falls either way to states that f does not tell apart, one stands for both.
            one, other = (self._fallen(arrival, sign) for sign in (1, -1))
            arrival = one if self._are_one(one, other, 30 * fineness**2) else arrival
        self._took = arrival.time
        return arrival.rest.turn.field.mesh, arrival.rest.weights

    def _are_one(self, one: Arrival, other: Arrival, within: float) -> bool:
        a, b = (read(each.rest.turn.field, each.rest.weights) for each in (one, other))
        return bool(np.all(np.abs(a.values - b.values) <= self.tol + within * a.sizes))

    def _fallen(self, arrival: Arrival, sign: int) -> Arrival:
        for _ in range(_MOST_KICKS):
            (growth, change), rest = arrival.slowest, arrival.rest
            if not growth.real > 0:
                break
            field = rest.turn.field
            kick = sign * _KICK / field.mesh.distance(change, field.mesh.spreads(rest.weights))
            time = 1 / abs(growth)
            arrival = relaxed(field, rest.weights + kick * change, time, self._rough.fineness)
        return arrival

    def _rest(self, level: Level, field: Field, weights: Weights, flows: bool = False) -> Rest:
        weights = with_frozen_masses(field, weights, level)
        return rest_on(field, weights, level.fineness, flows=flows)

    def _surveyed(self, rest: Rest) -> Survey:
        field, law = rest.turn.field, rest.turn.law
        sight = Sight(rest.weights, table=field.roughly_observed(law))
        return Survey.of(field, [sight], self._least, law)

    def _answer(self, rest: Rest, level: Level, seen: Survey | None) -> Answer:
        field, weights = rest.turn.field, rest.weights
        _, values, sizes, rounding = read(field, weights)
        if not level.lowered:
            seen = (seen or self._surveyed(rest)).with_coefficients(weights, rest.turn.law)
        return Answer(field, [weights], values, sizes, rounding, rest.doubt * sizes, seen)
