"""The law under more noise. It shows where particles can be, and so where to search."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from mkvjax._density.equation.feedback import Hold, Turn
from mkvjax._density.equation.field import Field, positive
from mkvjax._density.equation.system import System
from mkvjax._density.failures import NotServed, Unsolved
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import first_mesh
from mkvjax._density.questions.base import Level, started
from mkvjax._density.solvers.rest import ROOMY, Care, Rest, settled
from mkvjax._states.maps import HEAT

_TURNS = 3  # of the loop, which is weak when it is hot


class Hot(NamedTuple):
    field: Field
    weights: Weights
    hold: Hold  # at the start's features, and with the heat that it bears
    start: Weights
    start_mesh: Mesh

    @classmethod
    def of(cls, system: System, level: Level) -> "Hot":
        """With the true noise, if more leaves it no stationary law."""
        field = Field(system, first_mesh(system, np.inf)[0], level.integrals)
        field.check_reads_weights()
        start = started(field, level)
        care = Care(5 * level.fineness, ROOMY[system.axes])

        def heated(heat: float) -> Hot:
            solve = functools.partial(_turned, start @ field.features, heat)
            turn = settled(field, start, level.fineness, solve, care=care)[0].turn
            assert turn.hold is not None
            return cls(turn.field, positive(turn.weights), turn.hold, start, field.mesh)

        with contextlib.suppress(NotServed, Unsolved):
            return heated(HEAT)
        return heated(1.0)


def evened(field: Field, weights: Weights) -> Weights:
    """Uniform along each axis that a symmetry may turn, so that what follows has that symmetry."""
    system, mesh = field.system, field.mesh
    table, volumes = weights.reshape(mesh.shape), system.volumes_of(mesh).reshape(mesh.shape)
    is_globe = system.equation.layout.curved.all() and system.equation.dim == 3
    axes = tuple(n for n, axis in enumerate(mesh.axes) if axis.wraps or is_globe)
    return (table.sum(axes, keepdims=True) * volumes / volumes.sum(axes, keepdims=True)).ravel()


def _turned(features: np.ndarray, heat: float, field: Field, weights: Weights) -> Rest:
    hold = Hold.of_features(features, field.mesh.size, heat)
    turn = Turn(field, evened(field, weights), hold)
    for _ in range(_TURNS * turn.is_closed):
        turn = Turn(field, evened(field, (turn.given + turn.weights) / 2), hold)
    return Rest(turn, 0.0)
