"""Where a mesh begins, and how far it may reach."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from mkvjax._density.equation.chart import Kind, Side
from mkvjax._density.equation.field import AT_NODES, Field, Law, positive
from mkvjax._density.equation.system import System
from mkvjax._density.grid.axis import Axis
from mkvjax._density.grid.mesh import Mesh, Places, Weights

ORDER = {1: 8, 2: 6}  # the nodes of an element along each axis, by the number of axes
FARTHEST = 1e60  # so that a fourth power is still a number
FIRST_DRAWS = 2**12
_MOST_SHIFTS = 20
_RETREATS = 12  # halvings of a new element, whose far edge lies where the model is not finite
_LENGTHS = 2.0 ** np.arange(-40, 41)
_FIRST_EDGES = np.array([-3.5, -2, -2 / 3, 2 / 3, 2, 3.5])  # in the law's spreads, about its start


def planned_mesh(system: System, edges: Sequence[Sequence[float]]) -> Mesh:
    def fits(own: Sequence[float], side: Side) -> bool:
        bounds = zip(side.kind.bounds, (own[0], own[-1]), strict=True)
        return all(math.isinf(bound) or bound == end for bound, end in bounds)

    if len(edges) != system.axes or not all(map(fits, edges, system.sides)):
        raise ValueError(
            "This plan's grid was made for another domain. Make a plan for this model, with "
            "FokkerPlanck(tol=...)."
        )
    if (mesh := _mesh_with(system, edges)).size > system.most_nodes:
        raise ValueError(
            f"edges make {mesh.size:,} nodes, and this model's grid may have {system.most_nodes:,}."
        )
    return mesh


def _mesh_with(system: System, edges: Sequence[Any]) -> Mesh:
    pairs = zip(edges, system.sides, strict=True)
    return Mesh(tuple(Axis(np.array(e), ORDER[system.axes], s.kind.wraps) for e, s in pairs))


def first_mesh(system: System, horizon: float) -> tuple[Mesh, float]:
    """One that suits the coefficients about the start; and the time in which they act there."""
    start = system.start_places(FIRST_DRAWS)
    field, law, centre, lengths = about_the_start(system, horizon)
    here, jacobian = (
        field.coefficients(law, centre[None])[:, 0],
        jacobian_at(field, law, centre, lengths),
    )
    speeds, noises = np.abs(here[: system.axes]), here[system.axes : 2 * system.axes]
    rates = [*noises / lengths**2, *speeds / lengths / 8, *np.abs(np.linalg.eigvals(jacobian)) / 2]
    time = min(horizon, 1 / (np.nan_to_num(rates, posinf=0).max() or 1))
    for n in system.quiet:
        lengths[n] = abs(jacobian[n, 1 - n]) * lengths[1 - n] * time / 4 or lengths[n]
    wide = _about(system, start, centre, lengths)
    edges = [
        _within_limits(field, law, n, axis.edges, start[:, n]) for n, axis in enumerate(wide.axes)
    ]
    return wide.with_edges(edges), float(time)


def about_the_start(system: System, horizon: float) -> tuple[Field, Law, np.ndarray, np.ndarray]:
    """Its law and its centre; and the lengths over which the drift's change matches the noise."""
    start = system.start_places(FIRST_DRAWS)
    centre = np.median(start, 0)
    if system.sides[0].kind is Kind.POLAR:  # The coefficients are singular at a pole.
        centre[0] = np.clip(centre[0], 1 / 4, 3 / 4)
    unit = np.where(centre == 0, 1, np.abs(centre))
    field = Field(system, _about(system, start, centre, 1e-4 * unit), AT_NODES)
    law = field.law(positive(field.mesh.law_of(start)))
    here, lengths = np.nan_to_num(field.coefficients(law, centre[None])[:, 0]), unit / 8
    for n in (n for n in range(system.axes) if n not in system.quiet):
        moves, bounds = np.outer(unit[n] * _LENGTHS, [-1, 1]), system.sides[n].kind.bounds
        places = np.tile(centre, (moves.size, 1))
        places[:, n] = np.clip(centre[n] + moves.ravel(), *bounds)
        there = field.coefficients(law, places).reshape(-1, *moves.shape)
        noise, reach = np.abs(there[system.axes + n]), np.abs(moves)
        ends = ~(np.abs(there[n] - here[n]) * reach < noise) | (reach**2 > 2 * noise * horizon)
        ends = (ends & (noise != 0)).any(1) | (reach[:, 0] > np.diff(bounds) / 4)
        if (
            not ends.any() and noise.any()
        ):  # A steady drift holds the law against a wall, if at all.
            ends = (abs(here[n]) * reach > noise).any(1)
        lengths[n] = reach[ends.argmax(), 0] if ends.any() else unit[n]
    return field, law, centre, lengths


def jacobian_at(
    field: Field, law: Law, centre: np.ndarray, lengths: np.ndarray
) -> Float[np.ndarray, "axes axes"]:
    """The drift's, over these lengths."""
    low, high = np.array([side.kind.bounds for side in field.system.sides]).T
    ends = [np.clip(centre + sign * np.diag(lengths), low, high) for sign in (-1, 1)]
    below, above = (field.coefficients(law, each)[: len(centre)] for each in ends)
    return np.nan_to_num((above - below) / np.diag(ends[1] - ends[0]), posinf=0, neginf=0)


def moved_along(field: Field, weights: Weights, features: np.ndarray) -> Field:
    """On the same mesh, shifted to where these weights have no mean drift, if that is far.

    A box that had to grow all the way there would take many more solves.
    """
    system, mesh = field.system, field.mesh
    edges = [axis.edges for axis in mesh.axes]
    if any(side.kind is not Kind.FREE for side in system.sides) or system.frozen is not None:
        return field
    if not all(own[0] and own[-1] for own in edges):  # It may end at a 0 that nothing passes.
        return field
    places, spreads = mesh.nodes[mesh.typical(weights, 64, 0.01)], mesh.spreads(weights)
    law, shift = field.law(weights, 0.0, features), np.zeros(system.axes)
    nudges = np.vstack([0 * spreads, np.diag(spreads / 10)])
    for _ in range(_MOST_SHIFTS):
        drifts = field.coefficients(law, np.vstack([places + shift + nudge for nudge in nudges]))
        drifts = drifts[: system.axes].reshape(system.axes, len(nudges), -1).mean(2)
        jacobian = (drifts[:, 1:] - drifts[:, :1]) / (spreads / 10)
        if not (np.isfinite(jacobian).all() and np.linalg.eigvals(jacobian).real.max() < 0):
            break
        shift -= (step := np.linalg.solve(jacobian, drifts[:, 0]))
        if np.all(np.abs(shift) < spreads / 2):
            break
        if np.all(np.abs(step) < spreads / 10):
            return field.on(mesh.with_edges([a + b for a, b in zip(edges, shift, strict=True)]))
    return field


def is_closed(field: Field, law: Law, axis: int, side: int) -> bool:
    """Whether the mesh ends at the domain's bound, or at a 0 that nothing can pass."""
    edge = field.mesh.axes[axis].edges[-side]
    is_bound = edge == field.system.sides[axis].kind.bounds[side]
    return is_bound or (edge == 0 and _stops_at_zero(field, law, axis, side))


def further(
    field: Field, law: Law, axis: int, side: int, edges: np.ndarray, widenings: Sequence[float]
) -> Float[np.ndarray, " _"]:
    """With more elements at one end, each so much wider, as far as the model is finite."""
    sign, bound = 2 * side - 1, field.system.sides[axis].kind.bounds[side]
    outwards = list(edges[::sign] * sign)
    for widening in widenings:
        last, width = outwards[-1], widening * (outwards[-1] - outwards[-2])
        limit = min(sign * bound, FARTHEST)
        if last < 0 <= last + 1.5 * width and _stops_at_zero(field, law, axis, side):
            limit = 0.0
        tried = last + width / 2.0 ** np.arange(_RETREATS)
        tried = np.where(tried + (tried - last) / 2 > limit, limit, tried)
        usable = tried[(tried == limit) | _is_finite_at(field, law, axis, sign * tried)]
        if not len(usable) or usable[0] - last <= 1e-9 * abs(last):
            break
        outwards.append(usable[0])
        if usable[0] < tried[0] or usable[0] == limit:
            break
    return np.array(outwards)[::sign] * sign + 0.0


def _across(field: Field, law: Law, axis: int, at: np.ndarray) -> Float[np.ndarray, "columns at _"]:
    """The coefficients on the lines through these places of an axis."""
    mesh = field.mesh
    others = mesh.axes[1 - axis].nodes[:: mesh.axes[0].order - 1] if len(mesh.axes) > 1 else [0.0]
    places = np.stack(np.meshgrid(at, others, indexing="ij")[:: 1 - 2 * axis], -1)
    found = field.coefficients(law, places.reshape(-1, 2)[:, : len(mesh.axes)])
    return found.reshape(len(found), len(at), -1)


def _is_finite_at(field: Field, law: Law, axis: int, at: np.ndarray) -> np.ndarray:
    return np.abs(_across(field, law, axis, at)).max((0, 2)) < FARTHEST**4


def _stops_at_zero(field: Field, law: Law, axis: int, side: int) -> bool:
    """As a price or a population does: its noise vanishes there, and its drift does not go on."""
    outside = (2 * side - 1) * 1e-100
    at, beyond = _across(field, law, axis, np.array([0, outside])).swapaxes(0, 1)
    is_held = (at[field.system.axes + axis] == 0) & (at[axis] * (2 * side - 1) <= 0)
    return bool(is_held.all() or not np.isfinite(beyond).any(1).all())


def _about(system: System, start: Places, centre: np.ndarray, lengths: np.ndarray) -> Mesh:
    edges, spreads = [], np.diff(np.quantile(start, [0.16, 0.84], axis=0), axis=0)[0] / 2
    for n, side in enumerate(system.sides):
        low, high = side.kind.bounds
        if math.isfinite(high):
            edges.append(np.linspace(low, high, 16 // system.axes**2 + 1))
            continue
        own = centre[n] + max(lengths[n], spreads[n]) * _FIRST_EDGES
        while own[0] > start[:, n].min():
            own = np.append(own[0] - 2 * (own[1] - own[0]), own)
        while own[-1] < start[:, n].max():
            own = np.append(own, own[-1] + 2 * (own[-1] - own[-2]))
        if system.bouncing == 1 - n:
            own = np.linspace(-1, 1, len(own)) * np.abs(own).max()
        edges.append(own if own[0] > low else np.linspace(low, own[-1], len(own)))
    return _mesh_with(system, edges)


def _within_limits(
    field: Field, law: Law, axis: int, edges: np.ndarray, start: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " _"]:
    """Drawn in towards the start, from a 0 that nothing passes and from what is not finite."""
    ends, inner = [edges[0], edges[-1]], [start.min(), start.max()]
    for side, sign in enumerate((-1, 1)):
        if ends[side] == field.system.sides[axis].kind.bounds[side]:
            continue
        is_behind = sign * inner[side] <= 0 < sign * ends[side] and ends[1 - side] != 0
        if is_behind and _stops_at_zero(field, law, axis, side):
            ends[side] = 0.0
            continue
        tried = inner[side] + (ends[side] - inner[side]) / 2.0 ** np.arange(3 * _RETREATS)
        usable = tried[_is_finite_at(field, law, axis, tried)]
        ends[side] = usable[0] if len(usable) and usable[0] != tried[0] else ends[side]
    return edges if ends == [edges[0], edges[-1]] else np.linspace(ends[0], ends[1], len(edges))
