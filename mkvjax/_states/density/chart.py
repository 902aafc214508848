"""Coordinates for a law that is read through a kernel or its particles, and so has no few features.

They are the averages of the functions that feed back most strongly, about a hot law. Only those are
held. The rest of the interaction stays in the loop, where it is too weak to make a second state, so
no part of it is left out (the reduction of Lyapunov and Schmidt).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from mkvjax._density.equation.feedback import Turn
from mkvjax._density.equation.system import System
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import planned_mesh

_WEAK = 0.15  # a gain that a concentrated law, too, does not raise to 1
_MOST = {1: 12, 2: 16}  # by the number of axes
_ALIKE = 0.97  # modes whose gains are so close may be each other's images, and stay together


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    mesh: Mesh
    weights: Weights  # of the hot law, under which the functions are orthonormal
    functions: Float[np.ndarray, "nodes modes"]

    @classmethod
    def of(cls, turns: Sequence[Turn], weights: Weights, cooling: float) -> "Chart":
        """The `turns` are hot ones, whose gains the true noise raises by `cooling`."""
        mesh, system = turns[0].field.mesh, turns[0].field.system
        if not turns[0].is_closed:
            return cls(mesh, weights, np.zeros((mesh.size, 0)))
        weights = np.maximum(weights, 1e-12 * mesh.volumes / mesh.volumes.sum())
        roots = np.sqrt(weights)
        changes = np.diag(roots) - np.outer(weights, roots)
        # Rounding in a far tail must not pass for an answer.
        images = (turn.by_atoms(changes) / np.maximum(roots, 1e-4)[:, None] for turn in turns)
        most = min(_MOST[system.axes], mesh.size - 1)
        leading = [mesh.size - most - 1, mesh.size - 1]
        squares, vectors = scipy.linalg.eigh(sum(m.T @ m for m in images), subset_by_index=leading)
        gains, vectors = cooling * np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
        cuts = [n for n in range(1, most + 1) if gains[n] < _ALIKE * gains[n - 1]] or [1]
        count = next((n for n in cuts if gains[n] < _WEAK), cuts[-1])
        return cls(mesh, weights, vectors[:, :count] / roots[:, None])

    @classmethod
    def from_stored(cls, system: System, stored: dict[str, Any]) -> "Chart":
        weights, functions = np.array(stored["weights"]), np.array(stored["functions"])
        return cls(
            planned_mesh(system, stored["edges"]), weights, functions.reshape(len(weights), -1)
        )

    def stored(self) -> dict[str, Any]:
        edges = [axis.edges.tolist() for axis in self.mesh.axes]
        return {
            "edges": edges,
            "weights": self.weights.tolist(),
            "functions": self.functions.tolist(),
        }

    @property
    def size(self) -> int:
        return self.functions.shape[1]

    def on(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """The functions at its nodes, and the changes of its weights that add 1 to each average."""
        if not self.size:
            return np.zeros((mesh.size, 0)), np.zeros((mesh.size, 0))
        if "chart" not in mesh.kept:
            table = np.c_[self.functions, np.ones(self.mesh.size)]
            pushes = self.mesh.carried_to(mesh, self.weights[:, None] * table)
            pushes = pushes[:, :-1] - np.outer(pushes[:, -1], pushes[:, :-1].sum(0))
            # Projected where they are known, so that meshes differ by their own errors alone.
            probes = self.mesh.carried_to(mesh, self.mesh.volumes[:, None] * table)
            probes = probes / mesh.volumes[:, None]
            is_inside = np.abs(probes[:, -1:] - 1) < 1e-9
            beyond = self.mesh.basis(mesh.nodes) @ self.functions
            mesh.kept["chart"] = np.where(is_inside, probes[:, :-1], beyond), pushes
        return mesh.kept["chart"]
