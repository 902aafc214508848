"""Follows a flow to given times, in a box that grows with the law, and keeps what it passed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mkvjax._density.equation.field import Field
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.survey import Sight, Survey

from .flow import Flow

_KEPT = 32  # laws at about even times; and as many more as it takes to double the time
_RUNS_OFF, _FARTHEST = 1e-7, 1e9  # so much mass at the end of a box that has grown so many times


class Stop(NamedTuple):
    time: float
    weights: Weights


class Journey(NamedTuple):
    field: Field
    ends: list[Weights]  # at the times that were asked for
    way: list[Stop]  # from the start on
    steps: list[float]  # the time after each
    moves: list[float]  # the length of each, in spreads


class Escapes(Exception):
    """The mass has gone further than any box."""


def travelled(
    flow: Flow, times: Sequence[float], fineness: float | None, longest: float = math.inf
) -> Journey:
    """Without a `fineness`, the box stays as it is."""
    begun, steps, moves = flow.time, [], []
    way: list[tuple[float, Mesh, Weights]] = [(begun, flow.field.mesh, flow.weights)]
    ends: list[tuple[Mesh, Weights]] = []
    for end in times:
        while flow.time < end:
            field, weights, time = flow.field, flow.weights, flow.time
            flow.step_towards(end, longest)
            if fineness and (mesh := _wider(flow, fineness)) is not field.mesh:
                flow.go_on_with(field.on(mesh), field.mesh.carried_to(mesh, weights), time)
                continue
            steps.append(flow.time)
            moves.append(field.mesh.distance(flow.weights - weights, flow.spreads))
            last = way[-1][0]
            if (
                flow.time - last > min((times[-1] - begun) / _KEPT, last - begun)
                or flow.time == times[-1]
            ):
                way.append((flow.time, field.mesh, flow.weights))
        ends.append((flow.field.mesh, flow.weights))
    laws = _on_one(flow.field.mesh, [*ends, *(stop[1:] for stop in way)])
    stops = [Stop(stop[0], law) for stop, law in zip(way, laws[len(ends) :], strict=True)]
    return Journey(flow.field, laws[: len(ends)], stops, steps, moves)


def _wider(flow: Flow, fineness: float) -> Mesh:
    field, mesh = flow.field, flow.field.mesh
    rims = [
        np.abs(mesh.along(n, flow.weights)[-side, -side]).sum()
        for n, axis in enumerate(mesh.axes)
        for side, bound in enumerate(field.system.sides[n].kind.bounds)
        if axis.edges[-side] != bound
    ]
    if max(rims, default=0) < fineness / 1e4:
        return mesh
    law = field.driven_by(flow.weights, flow.time)[0]
    wider = Survey.of(field, [Sight(flow.weights)], 0, law).widened(fineness)
    widths = np.array([axis.widths.sum() for axis in mesh.axes])
    if max(rims) > _RUNS_OFF and np.any(widths > _FARTHEST * flow.first_widths):
        raise Escapes
    if wider.size > field.system.most_nodes:
        raise Unsolved(f"at time {flow.time:.3g} the law needs more nodes than a grid may have.")
    return wider


def _on_one(mesh: Mesh, laws: list[tuple[Mesh, Weights]]) -> list[Weights]:
    moved = {}
    for own in {id(own): own for own, _ in laws}.values():
        numbers = [n for n, law in enumerate(laws) if law[0] is own]
        table = own.carried_to(mesh, np.stack([laws[n][1] for n in numbers], 1))
        moved |= dict(zip(numbers, table.T.copy(), strict=True))
    return [moved[n] for n in range(len(laws))]
