"""Follows the law from its start until it is near a state of rest, and tells which one that is.

The way only has to be good enough to end at the right state. It is taken in stretches, each as long
as all before it, on a mesh that follows the law.
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from mkvjax._density.equation.feedback import Turn
from mkvjax._density.equation.field import Field
from mkvjax._density.failures import NEVER_RESTS, NotServed, Unsolved
from mkvjax._density.grid.mesh import Weights
from mkvjax._density.meshing.survey import Sight, Survey

from .flow import Flow
from .journey import Escapes, Journey, travelled
from .modes import Modes, Slowest
from .rest import ROOMY, Rest, rest_on

_NEAR = 0.1  # spreads, within which Newton's method takes over
_TURNS = 10  # a way that is this many times its own radius long goes in circles
_KEEPS_UP = 0.9  # of the last stretch's radius
_MOST_STRETCHES, _MOST_REPEATS = 50, 4
_FEW_STEPS = 3  # after a stretch with no more, the next is longer still
_FARTHEST = 1e12  # times the first box
_STEP_SHARE = {1: 10, 2: 2}  # of the fineness, for a step's error, which is far overrated
_LINGERS = 10  # a law that speeds up by this much has passed close to an unstable state
_MODES = 40


class Arrival(NamedTuple):
    rest: Rest
    slowest: Slowest
    time: float  # that it took
    has_lingered: bool  # so that a small error may have decided where it went


def relaxed(field: Field, weights: Weights, time: float, fineness: float) -> Arrival:
    """The first stretch takes this `time`. The state is unstable only if the law aims right at it."""
    first = np.array([axis.widths.sum() for axis in field.mesh.axes])
    tolerance = _STEP_SHARE[field.system.axes] * fineness
    flow = Flow(field, weights, tolerance, field.mesh.spreads(weights), time / 16)
    radii, speeds = [], []
    for _ in range(_MOST_STRETCHES):
        try:
            journey = _stretch(flow, time, fineness)
        except Escapes:
            break
        speeds += [*np.divide(journey.moves, np.diff(journey.steps, prepend=journey.way[0].time))]
        time *= 2 if len(journey.steps) > _FEW_STEPS else 4
        field, mesh, spreads = flow.field, flow.field.mesh, flow.spreads
        if any(
            np.abs(a.edges[[0, -1]] @ [1, -1]) > _FARTHEST * w
            for a, w in zip(mesh.axes, first, strict=True)
        ):
            break
        with contextlib.suppress(Unsolved):
            if (found := _arrival(field, flow.weights, spreads, fineness)) is not None:
                has_lingered = np.any(speeds > _LINGERS * np.minimum.accumulate(speeds))
                return Arrival(*found, flow.time, bool(has_lingered))
        centre, radius = _circle(journey, spreads)
        radii = [*radii, radius] if sum(journey.moves) > _TURNS * radius > _TURNS * fineness else []
        keeps_up = len(radii) > 1 and radii[-1] > _KEEPS_UP * radii[-2]
        if keeps_up and not _fades_slowly(journey.field, centre, flow.time, fineness):
            raise NotServed(NEVER_RESTS.format("oscillates or travels for ever"))
        flow.go_on_with(
            *_refitted(journey, [Sight(flow.weights)], flow.weights, fineness), flow.time
        )
    raise NotServed(NEVER_RESTS.format("spreads or runs off without end"))


def judged(rest: Rest, fineness: float, size: int = _MODES) -> tuple[Modes, Slowest]:
    modes = Modes(rest.turn, size)
    return modes, modes.slowest(modes.neutral(fineness).shape[1])


def _stretch(flow: Flow, end: float, fineness: float) -> Journey:
    """It is taken again on a finer mesh, while the law on its way is far from resolved."""
    begun, length = flow.time, flow.length
    for repeat in range(_MOST_REPEATS):
        journey = travelled(flow, [end], fineness)
        later = [stop for stop in journey.way if stop.time > begun + (end - begun) / 4]
        sights = [Sight(stop.weights, 0.1) for stop in later[:: 1 + len(later) // 8]]
        start = journey.way[0].weights
        field, weights = _refitted(journey, [Sight(start, 0), *sights], start, fineness)
        if field is journey.field or repeat == _MOST_REPEATS - 1:
            break
        flow.go_on_with(field, weights, begun)
        flow.length = length
    return journey  # pyright: ignore[reportPossiblyUnbound]


def _refitted(
    journey: Journey, sights: list[Sight], weights: Weights, fineness: float
) -> tuple[Field, Weights]:
    field, roomy = (
        journey.field,
        min(ROOMY[journey.field.system.axes], journey.field.system.most_nodes),
    )
    seen = Survey.of(field, sights, 0)
    seen = seen.with_coefficients(sights[-1].weights, seen.law)
    is_last = len(sights) == 1
    is_coarse = seen.worst > 10 * fineness and field.mesh.size < 0.7 * roomy
    if not (is_coarse or (is_last and field.mesh.size > 0.3 * roomy)):
        return field, weights
    mesh = seen.next_mesh(fineness, int(0.9 * roomy))
    carried = field.mesh.carried_to(mesh, weights)
    return field.on(mesh), carried / carried.sum()


def _arrival(
    field: Field, weights: Weights, spreads: np.ndarray, fineness: float
) -> tuple[Rest, Slowest] | None:
    def is_near(other: Weights, within: float) -> bool:
        return field.mesh.distance(other - weights, spreads) < within

    if not is_near(Turn(field, weights).weights, _NEAR):
        return None
    rest = rest_on(field, weights, fineness, flows=True)
    if not (is_near(rest.weights, 2 * _NEAR) and rest.doubt < fineness):
        return None
    slowest = judged(rest, fineness)[1]
    is_passing = (
        slowest.growth.real > 0 and slowest.growth.imag and not is_near(rest.weights, fineness)
    )
    return None if is_passing else (rest, slowest)


def _circle(journey: Journey, spreads: np.ndarray) -> tuple[Weights, float]:
    """The law's mean over a stretch, and how far it strays from that."""
    times, laws = map(np.array, zip(*journey.way, strict=True))
    centre = np.diff(times) @ laws[1:] / np.ptp(times)
    distance = functools.partial(journey.field.mesh.distance, spreads=spreads)
    return centre, max(distance(law - centre) for law in laws)


def _fades_slowly(field: Field, centre: Weights, time: float, fineness: float) -> bool:
    """Whether the state that it circles is stable, but has not had the time to show that."""
    try:
        growth = judged(rest_on(field, centre, fineness), fineness, 3 * _MODES)[1].growth
    except Unsolved:
        return False
    return -1 / time < growth.real < -1e-4 * abs(growth)
