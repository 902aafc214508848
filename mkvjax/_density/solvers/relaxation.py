"""Follows the law from its start until it is near a state of rest, and tells which one that is.

The way only has to be good enough to end at the right state. It is taken in stretches, each as long
as all before it, on a mesh that follows the law.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive import GiveUp
from mkvjax._density.equation.feedback import Turn
from mkvjax._density.equation.field import Field
from mkvjax._density.failures import NEVER_RESTS, NotServed, Unsolved
from mkvjax._density.grid.mesh import Weights
from mkvjax._density.meshing.survey import Sight, Survey

from .flow import Flow
from .journey import Escapes, Journey, travelled
from .modes import Modes, Slowest
from .rest import NEUTRAL, ROOMY, Rest, rest_on

_NEAR = 0.1  # spreads, within which Newton's method takes over
_TURNS = 0.8  # of a stretch that may go in circles. One to and fro is four times its radius long
_KEEPS_UP = 0.9  # of the last stretch's radius
_MOST_STRETCHES, _MOST_REPEATS = 50, 3
_FEW_STEPS = 3  # after a stretch with no more, the next is longer still
_AGES = 1e9  # first stretches. What is still to come then is a leak, which Newton's steps follow
_PASSING = 0.1  # how much the details of a law on the way count
_STEP_SHARE = {1: 10, 2: 2}  # of the fineness, for a step's error, which is far overrated
_LINGERS = 10  # a law that speeds up by this much has passed close to an unstable state
_MODES = 40


class Arrival(NamedTuple):
    rest: Rest
    slowest: Slowest
    time: float  # that it took
    has_lingered: bool  # so that a small error may have decided where it went


class _Circle(NamedTuple):
    """A stretch, seen from its mean law."""

    centre: Weights
    spreads: Float[np.ndarray, " axes"]
    radius: float  # in those
    turns: float


def relaxed(field: Field, weights: Weights, time: float, fineness: float) -> Arrival:
    """The first stretch takes this `time`. The state is unstable only if the law aims at it."""
    tolerance, ages = _STEP_SHARE[field.system.axes] * fineness, _AGES * time
    flow = Flow(field, weights, tolerance, field.mesh.spreads(weights), time / 16)
    before, speeds = None, []
    for _ in range(_MOST_STRETCHES):
        try:
            journey = _stretch(flow, time, fineness)
        except Escapes:
            break
        except GiveUp as stop:
            raise Unsolved(f"{stop} The law was still moving at time {flow.time:.3g}.") from None
        speeds += [*np.divide(journey.moves, np.diff(journey.steps, prepend=journey.way[0].time))]
        is_calm = len(journey.steps) <= _FEW_STEPS
        with contextlib.suppress(Unsolved):
            if found := _arrival(flow, fineness, np.inf if is_calm and time > ages else _NEAR):
                has_lingered = np.any(speeds > _LINGERS * np.minimum.accumulate(speeds))
                return Arrival(*found, flow.time, bool(has_lingered))
        circle = _circle(journey, None)
        if before and circle.turns > 2 * _TURNS and min(circle.radius, before.radius) > fineness:
            keeps_up = _circle(journey, before.spreads).radius > _KEEPS_UP * before.radius
            if keeps_up and not _fades_slowly(journey.field, circle.centre, time, fineness):
                raise NotServed(NEVER_RESTS.format("oscillates or travels for ever"))
        before, time = circle if circle.turns > _TURNS else None, time * (4 if is_calm else 2)
        seen = _surveyed(journey.field, [Sight(flow.weights)])
        if _is_coarse(seen, fineness) or journey.field.mesh.size > _roomy(seen) / 3:
            flow.go_on_with(*_refitted(seen, flow.weights, fineness), flow.time)
    raise NotServed(NEVER_RESTS.format("spreads or runs off without end"))


def judged(rest: Rest, fineness: float, size: int = _MODES) -> tuple[Modes, Slowest]:
    modes = Modes(rest.turn, size)
    return modes, modes.slowest(modes.neutral(max(fineness, NEUTRAL)).shape[1])


def _stretch(flow: Flow, end: float, fineness: float) -> Journey:
    """It is taken again on a finer mesh, while the law on its way is far from resolved."""
    begun, length = flow.time, flow.length
    for _ in range(_MOST_REPEATS):
        journey = travelled(flow, [end], fineness)
        later = [stop for stop in journey.way if stop.time > begun + (end - begun) / 4]
        sights = [Sight(stop.weights, _PASSING) for stop in later[:: 1 + len(later) // 8]]
        seen = _surveyed(journey.field, [Sight(journey.way[0].weights, 0), *sights])
        if not _is_coarse(seen, fineness):
            return journey
        flow.go_on_with(*_refitted(seen, journey.way[0].weights, fineness), begun)
        flow.length = length
    return travelled(flow, [end], fineness)


def _surveyed(field: Field, sights: list[Sight]) -> Survey:
    seen = Survey.of(field, sights, 0)
    return seen.with_coefficients(sights[-1].weights, seen.law)


def _roomy(seen: Survey) -> int:
    return min(ROOMY[seen.field.system.axes], seen.field.system.most_nodes)


def _is_coarse(seen: Survey, fineness: float) -> bool:
    return seen.worst > 10 * fineness and seen.field.mesh.size < 0.7 * _roomy(seen)


def _refitted(seen: Survey, weights: Weights, fineness: float) -> tuple[Field, Weights]:
    mesh = seen.next_mesh(fineness, int(0.9 * _roomy(seen)))
    carried = seen.field.mesh.carried_to(mesh, weights)
    return seen.field.on(mesh), carried / carried.sum()


def _arrival(flow: Flow, fineness: float, near: float) -> tuple[Rest, Slowest] | None:
    field, weights, spreads = flow.field, flow.weights, flow.spreads

    def is_near(other: Weights, within: float) -> bool:
        return field.mesh.distance(other - weights, spreads) < within

    if not is_near(Turn(field, weights).weights, near):
        return None
    rest = rest_on(field, weights, fineness, flows=True)
    if not (is_near(rest.weights, 2 * near) and rest.doubt < fineness):
        return None
    slowest = judged(rest, fineness)[1]
    is_spiral = slowest.growth.real > 0 and slowest.growth.imag
    return None if is_spiral and not is_near(rest.weights, fineness) else (rest, slowest)


def _circle(journey: Journey, spreads: Float[np.ndarray, " axes"] | None) -> _Circle:
    mesh, (times, laws) = journey.field.mesh, map(np.array, zip(*journey.way, strict=True))
    centre = np.diff(times) @ laws[1:] / np.ptp(times)
    spreads = mesh.spreads(centre) if spreads is None else spreads
    radius = max(mesh.distance(law - centre, spreads) for law in laws)
    length = sum(mesh.distance(move, spreads) for move in np.diff(laws, axis=0))
    return _Circle(centre, spreads, radius, length / (4 * radius + 1e-300))


def _fades_slowly(field: Field, centre: Weights, time: float, fineness: float) -> bool:
    """Whether the state that it circles is stable, but has not had the time to show that."""
    try:
        growth = judged(rest_on(field, centre, fineness), fineness, 3 * _MODES)[1].growth
    except Unsolved:
        return False
    return -1 / time < growth.real < -1e-4 * abs(growth)
