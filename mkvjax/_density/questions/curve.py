"""Averages at given times since the start."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mkvjax._adaptive.diagnosis.forcing import Forcing
from mkvjax._density.equation.field import Field
from mkvjax._density.equation.system import System
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import first_mesh
from mkvjax._density.meshing.survey import Sight, Survey
from mkvjax._density.solvers.flow import Flow, Stepper
from mkvjax._density.solvers.journey import Escapes, Journey, Stop, travelled

from .base import AbstractQuestion, Answer, Findings, Level, Reading, read, started
from .stationary import Varies

_FIRST_STEP = 1e-3  # of the first time
_LOOKS = 4  # the times at which the coefficients are looked at between the nodes
_SLACK = 1e-5  # of a step's error, for a stage whose result is differenced
_A_FAMILY = (
    "The state is one of a family, as where a symmetry moves it or the model is at a critical "
    "point, and the observable varies along that family. The value is that which x0 leads to."
)


class Curve(AbstractQuestion):
    def __init__(self, system: System, tol: float, times: Sequence[float]):
        self.system, self.tol, self._times = system, tol, times

    def answer(self, level: Level, mesh: Mesh | None, near: Answer | None, adapts: bool) -> Answer:
        later = [time for time in self._times if time > 0] or [1.0]
        mesh = mesh or first_mesh(self.system, later[0])[0]
        field = Field(self.system, mesh.lowered(level.lowered), level.integrals)
        if near is None:
            field.check_reads_weights()
        weights = started(field, level)
        # The first law that is read sets the scale on which errors count.
        spreads = field.mesh.spreads(weights)
        if near is not None:
            spreads = near.field.mesh.spreads(near.laws[-min(len(later), len(near.laws))])
        flow = Flow(field, weights, level.steps, spreads, _FIRST_STEP * later[0])
        stops, longest = self._stops(self.system, self._times)
        try:
            journey = travelled(flow, stops, level.fineness if adapts else None, longest)
        except Escapes:
            raise Unsolved(
                f"the law runs off to infinity near time {flow.time:.4g}, or its tails fall too "
                "slowly for any box."
            ) from None
        return self._answer(journey, stops, level)

    def varied(self, system: System, level: Level, near: Answer) -> Answer:
        field = Field(system, near.field.mesh, level.integrals)
        stepper, stops = (
            Stepper(field, max(_SLACK * level.steps, 1e-12)),
            self._stops(system, [*self._times, *near.steps])[0],
        )
        way = [Stop(0.0, started(field, level))]
        for end in stops:
            way.append(Stop(end, _stepped(stepper, *way[-1], end)))
        ends = [stop.weights for stop in way[1:]]
        return self._answer(
            Journey(field, ends, way[:: 1 + len(way) // 32], [*near.steps], []), stops, level
        )

    def _stops(self, system: System, times: Sequence[float]) -> tuple[list[float], float]:
        """With the moments at which the model switches; and the longest step to see its pulses."""
        last = self._times[-1]
        if not (system.equation.is_forced and last):
            return sorted({*times}), math.inf
        forcing = Forcing(system.equation, 0, last)
        breaks = forcing.breaks()
        own = [at for at in breaks if np.abs(np.subtract(times, at)).min() > 1e-12 * last]
        return sorted({*times, *own}), 4 * forcing.longest_step(last / 16, breaks)

    def _answer(self, journey: Journey, stops: list[float], level: Level) -> Answer:
        field, last = journey.field, self._times[-1]
        laws = [journey.ends[stops.index(time)] for time in self._times]
        readings = [self._read(field, *at, level) for at in zip(laws, self._times, strict=True)]
        tables, *parts = zip(*readings, strict=True)
        seen = None
        if not level.lowered:
            shares = np.diff([stop.time for stop in journey.way], prepend=0) / (last or 1)
            sights = [Sight(stop.weights, s) for stop, s in zip(journey.way, shares, strict=True)]
            triples = zip(laws, self._times, tables, strict=True)
            sights += [Sight(law, float(time > 0), table) for law, time, table in triples]
            seen = Survey.of(field, sights, self._least, field.driven_by(laws[-1], last)[0])
            for time, weights in journey.way[:: -math.ceil(len(journey.way) / _LOOKS)]:
                seen = seen.with_coefficients(weights, field.driven_by(weights, time)[0])
        values, sizes, rounding = map(np.concatenate, parts)
        return Answer(field, laws, values, sizes, rounding, 0 * sizes, seen, journey.steps)

    def _read(self, field: Field, weights: Weights, time: float, level: Level) -> Reading:
        reading = read(field, weights, time)
        if time > 0:
            return reading
        # The start may lie on a jump of f, where no grid could tell its value.
        places = field.system.start_places(level.draws, level.lowered)
        return reading._replace(values=field.outputs_at(field.law(weights), places).mean(0))


class Limit(Curve):
    """The stationary average, as the end of a curve."""

    def __init__(self, system: System, tol: float, family: Varies):
        super().__init__(system, tol, [family.time, 1.5 * family.time])
        self._rate = family.rate

    def findings(self, answer: Answer, level: Level) -> Findings:
        return Findings(self._rate, notes=(_A_FAMILY,))

    def _answer(self, journey: Journey, stops: list[float], level: Level) -> Answer:
        both = super()._answer(journey, stops, level)
        (before, values), (_, sizes), (_, rounding) = (
            each.reshape(2, -1) for each in (both.values, both.sizes, both.rounding)
        )
        # At a critical point it falls as the root of the time, of which five times more is to come.
        parts = {"values": values, "sizes": sizes, "iteration": 5 * np.abs(values - before)}
        return dataclasses.replace(both, laws=both.laws[1:], rounding=rounding, **parts)


def _stepped(
    stepper: Stepper, time: float, weights: Weights, end: float, halvings: int = 8
) -> Weights:
    if end <= time:
        return weights
    if (found := stepper.step(weights, time, end - time)) is not None:
        return found[0]
    if not halvings:
        raise Unsolved(f"with a parameter changed, no step is short enough at time {time:.4g}.")
    middle = (time + end) / 2
    return _stepped(
        stepper, middle, _stepped(stepper, time, weights, middle, halvings - 1), end, halvings - 1
    )
