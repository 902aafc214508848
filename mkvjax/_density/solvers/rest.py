"""The weights that one turn of the loop leaves as they are, on a mesh that holds them.

Newton's steps are taken in the few directions that the loop amplifies, by Arnoldi's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mkvjax._density.equation.feedback import Hold, Turn
from mkvjax._density.equation.field import Field
from mkvjax._density.failures import NEVER_RESTS, NotServed, Unsolved
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import FARTHEST
from mkvjax._density.meshing.survey import Sight, Survey

ROOMY = {1: 1200, 2: 3000}  # nodes, up to which a mesh is refined without asking what that gains
NEUTRAL = 1e-6  # the least distance from 1 at which a gain's own errors show that it is not 1

_MOST_STEPS, _MOST_DIRECTIONS, _MOST_MESHES, _MOST_REFINEMENTS = 60, 30, 200, 16
_UNRESOLVED = 0.1  # of the mass, which the polynomials leave out of a law that they hardly see
_PILED_UP = 0.1  # of the mass, at the end of a box that the law wants to leave
_LONGEST = 0.3  # of a step, as a mass
_ARRIVED = 1e-7  # a last step of this length leaves an error of about its square
_SOLVED = 1e-6  # the share of a residual that a step may ignore


class Rest(NamedTuple):
    turn: Turn
    doubt: float  # the mass that may be misplaced

    @property
    def weights(self) -> Weights:
        return self.turn.weights


def rest_on(
    field: Field, weights: Weights, neutral: float, hold: Hold | None = None, flows: bool = False
) -> Rest:
    """It does not move in a direction whose gain is within `neutral` of 1, as a symmetry's is.

    If it `flows`, its steps are too short to reach an unstable state, unless they aim right at it.
    """
    size = np.inf
    for _ in range(_MOST_STEPS):
        turn = Turn(field, weights, hold)
        if not turn.is_closed:
            return Rest(turn, 0.0)
        residual = turn.weights - weights
        left = float(np.abs(residual).sum())
        if size < _ARRIVED or left < 1e-14:
            return Rest(turn, left + min(size, _ARRIVED) * _SOLVED)
        step = amplified(turn.gain_of_one, residual, neutral, flows)
        size = float(np.abs(step).sum())
        weights = weights + step / max(1, size / max(_LONGEST, left * (not flows)))
    raise Unsolved("Newton's method finds no state of rest near the law that x0 leads to.")


def amplified(
    gain: Callable[[Weights], Weights], residual: Weights, neutral: float, flows: bool = False
) -> Weights:
    """The v with `v = residual + gain(v)`."""
    if not (norm := np.linalg.norm(residual)):
        return residual
    neutral, most = max(neutral, NEUTRAL), _MOST_DIRECTIONS + 1
    basis, gains = np.empty((most, len(residual))), np.zeros((most, most))
    basis[0], shares, count = residual / norm, np.ones(1), 1
    for count in range(1, _MOST_DIRECTIONS + 1):
        image, known = gain(basis[count - 1]), basis[:count]
        for _ in range(2):
            gains[:count, count - 1] += (parts := known @ image)
            image = image - parts @ known
        gap, beyond = np.eye(count) - gains[:count, :count], np.linalg.norm(image)
        if not np.isfinite(gap).all():
            return residual
        slowest = np.linalg.eigvals(gap).real.min()
        gap -= 2 * slowest * np.eye(count) * (flows and slowest < -neutral)
        shares = _solved(gap, neutral)
        if beyond * max(abs(shares[-1]), 1e-3) < _SOLVED:
            break
        basis[count], gains[count, count - 1] = image / beyond, beyond
    return norm * shares @ basis[:count]


def _solved(gap: np.ndarray, neutral: float) -> np.ndarray:
    """For the first unit vector, less its part along the neutral eigenvectors."""
    values, vectors = np.linalg.eig(gap)
    moves, first = np.abs(values) > neutral, np.eye(len(gap))[0]
    if moves.all():
        return np.linalg.solve(gap, first)
    parts = np.linalg.lstsq(vectors, first)[0]
    return (vectors[:, moves] @ (parts[moves] / values[moves])).real


class Care(NamedTuple):
    """When a mesh is refined at once, without asking what that gains."""

    coarse: float  # if it leaves out more than this
    most_nodes: int  # and has fewer nodes than this
    coarsens: bool = True


def settled(
    field: Field,
    weights: Weights,
    fineness: float,
    solve: Callable[[Field, Weights], Rest],
    survey: Callable[[Rest], Survey] | None = None,
    care: Care | None = None,
) -> tuple[Rest, Survey]:
    """On a mesh whose box is large enough."""
    system, refinements = field.system, 0
    care = care or Care(_UNRESOLVED, ROOMY[system.axes])
    roomy = min(care.most_nodes, system.most_nodes)
    for _ in range(_MOST_MESHES):
        rest = solve(field, weights)
        seen = (survey or surveyed)(rest).with_wells(rest.weights, fineness)
        mesh, is_out = seen.widened(fineness), seen.sure_rims.max() > _PILED_UP
        is_coarse = seen.worst > care.coarse and field.mesh.size < 0.8 * roomy
        if is_coarse and not is_out and refinements < _MOST_REFINEMENTS:
            mesh, refinements = seen.next_mesh(fineness, roomy, care.coarsens), refinements + 1
        if mesh is field.mesh or mesh.size > system.most_nodes:
            has_no_room = mesh is not field.mesh or _reach(mesh) == FARTHEST
            if is_out and has_no_room:
                break
            return rest, seen
        field, weights = field.on(mesh), field.mesh.carried_to(mesh, rest.weights)
    raise NotServed(NEVER_RESTS.format("spreads or runs off without end"))


def surveyed(rest: Rest) -> Survey:
    return Survey.of(rest.turn.field, [Sight(rest.weights)], 0, law=rest.turn.law)


def _reach(mesh: Mesh) -> float:
    return max(np.abs(axis.edges).max() for axis in mesh.axes)
