"""The equation on one mesh: the law that some weights make, and the coefficients under it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.failures import NotServed, Unsolved
from mkvjax._density.grid.equilibrium import Equilibrium, Singular
from mkvjax._density.grid.mesh import Mesh, Places, Weights
from mkvjax._density.grid.quadrature import Functions, Projection, projected
from mkvjax._density.grid.stencil import Coefficients, Stencil

from .pointwise import Pointwise, Shared
from .system import System

Table = Float[np.ndarray, "nodes outputs"]

OF_THE_LAW = ("features", "kernel", "particles", "weights", "time")
AT_NODES = 1e-3  # from this tolerance on, a kernel's values at the nodes serve
_CLOUD = 1024
_READERS = ("kernel", "drift", "diffusion", "f")
_UNEQUAL = "but a grid's nodes have unequal weights: write an average as law.weights @ ..."
_PIECES = {1: 32, 2: 2}  # of an element at first, so that a narrow bump is not stepped over
_MOST_VALUES, _MOST_PAIRS = 2**24, 2**26  # for one projection, which then takes seconds
_TARGETS_PROBED, _PAIRS_AT_ONCE = 8, 2**20
_ROUGH = 1e-8, 4  # a kernel is rough if, for this tolerance, it needs more halvings than this


class NotFinite(Unsolved):
    pass


class Law(NamedTuple):
    shared: Shared
    kernel: Float[np.ndarray, "nodes kernel"]


class Field:
    """`tolerance` is that of its integrals."""

    def __init__(self, system: System, mesh: Mesh, tolerance: float):
        self.system, self.mesh, self.tolerance = system, mesh, tolerance

    def on(self, mesh: Mesh) -> "Field":
        return self if mesh is self.mesh else Field(self.system, mesh, self.tolerance)

    @functools.cached_property
    def stencil(self) -> Stencil:
        system, mesh = self.system, self.mesh
        if "stencil" not in mesh.kept:
            mesh.kept["stencil"] = Stencil(mesh, system.ends_of(mesh), system.columns)
        return mesh.kept["stencil"]

    @functools.cached_property
    def features(self) -> Table:
        system = self.system
        if not system.features.size:
            return np.zeros((self.mesh.size, 0))

        def at(_: np.ndarray, places: Places) -> np.ndarray:
            return system.values(Pointwise.features, {}, places)

        if system.is_polynomial("features"):
            return self._kept("features", lambda: at(np.zeros(0), self.mesh.nodes))
        return self._kept("features", lambda: self._projected(at, system.features.size))

    def law(self, weights: Weights, elapsed: float = 0.0, features: Any = None) -> Law:
        """The `features` may be held at other values than the weights give."""
        system, mesh = self.system, self.mesh
        shared = {"features": weights @ self.features if features is None else features}
        shared["elapsed"] = np.float64(elapsed)
        if system.equation.signature.reads_particles:
            spare = system.equation.atoms - mesh.size
            shared["weights"] = np.append(weights, np.zeros(spare))
            shared["places"] = self._atoms
        if not system.kernel.size:
            return Law(shared, np.zeros((mesh.size, 0)))
        return Law(shared, (self.kernel(shared) @ weights).reshape(mesh.size, -1))

    def kernel(self, shared: Shared) -> Float[np.ndarray, "nodes*kernel nodes"]:
        if self.system.reads("kernel", *OF_THE_LAW):
            return self._kernel(shared)
        return self._kept("kernel", lambda: self._kernel(shared))

    def has_rough_kernel(self, shared: Shared) -> bool:
        """That only chooses how it is integrated: the lowered levels show a wrong choice."""
        mesh = self.mesh
        if self.tolerance >= AT_NODES:
            return False
        if "is rough" not in mesh.kept:
            probed = mesh.nodes[np.random.default_rng(0).integers(0, mesh.size, _TARGETS_PROBED)]
            depth = self._integrated(shared, probed, _ROUGH[0], _MOST_VALUES / 16, False).depth
            mesh.kept["is rough"] = depth > _ROUGH[1]
        return mesh.kept["is rough"]

    def coefficients(self, law: Law, places: Places | None = None) -> Coefficients:
        """At the nodes, or at other places."""
        return self._at(Pointwise.coefficients, law, places).T

    def driven_by(
        self, weights: Weights, elapsed: float = 0.0, features: Any = None
    ) -> tuple[Law, Coefficients]:
        """Without its negative weights, if the model cannot take those."""
        for signed in (True, False):
            weights = weights if signed else positive(weights)
            law = self.law(weights, elapsed, features)
            if np.isfinite(coefficients := self.coefficients(law)).all():
                return law, coefficients
        raise self.not_finite("the drift or the diffusion", coefficients.T, weights)

    def equilibrium(self, coefficients: Coefficients, guess: Weights) -> Equilibrium:
        self.system.spend(self.mesh.size)
        try:
            return Equilibrium(self.stencil, coefficients, guess, self.system.frozen)
        except Singular:
            raise Unsolved("the equation on the grid has no single stationary law.") from None

    def outputs(self, law: Law, is_rough: bool = False) -> Table:
        """f at the nodes. A rough table does not see what lies between them."""
        system, size = self.system, self.system.outputs.size
        if not system.reads("f", 0, "kernel"):
            at_one = system.values(
                Pointwise.outputs, law.shared, self.mesh.nodes[:1], law.kernel[:1]
            )
            return np.broadcast_to(at_one, (self.mesh.size, size))
        if is_rough or system.is_polynomial("f"):
            return self._at(Pointwise.outputs, law, None)

        def table() -> Table:
            return self._projected(lambda _, places: self._at(Pointwise.outputs, law, places), size)

        return table() if system.reads("f", *OF_THE_LAW) else self._kept("f", table)

    def roughly_observed(self, law: Law) -> Table:
        """For a look at where f is large."""
        return np.nan_to_num(self.outputs(law, True), posinf=0, neginf=0)

    def outputs_at(self, law: Law, places: Places) -> Float[np.ndarray, "n outputs"]:
        return self._at(Pointwise.outputs, law, places)

    def observed(self, weights: Weights, elapsed: float = 0.0, is_rough: bool = False) -> Table:
        """f under the weights' own law."""
        for signed in (True, False):
            law = self.law(weights if signed else positive(weights), elapsed)
            if np.isfinite(table := self.outputs(law, is_rough)).all():
                return table
        raise self.not_finite("the observable", table, weights)

    def between_nodes(self, law: Law) -> Coefficients:
        """The coefficients' projection, which differs from their values where they are rough."""

        def at(_: np.ndarray, places: Places) -> np.ndarray:
            return self.coefficients(law, places).T * self.system.smoothing(places).T

        return self._projected(at, self.system.columns, _MOST_VALUES / 8).T

    def check_reads_weights(self) -> None:
        """What reads the law's atoms must not count them, nor mind one without weight."""
        system, mesh = self.system, self.mesh
        if not system.equation.signature.reads_particles:
            return
        if any(system.reads(n, "particles") and not system.reads(n, "weights") for n in _READERS):
            raise NotServed(f"law.particles is read without law.weights, {_UNEQUAL}")
        weights = positive(mesh.volumes * (2 + np.cos(np.arange(mesh.size) * 5 / mesh.size)))
        whole = self.law(weights).shared
        halves = whole | {"places": np.resize(np.repeat(mesh.nodes, 2, 0), whole["places"].shape)}
        halves["weights"] = np.repeat(whole["weights"] / 2, 2)[: len(whole["weights"])]

        def results(shared: Shared) -> np.ndarray:
            some = mesh.nodes[:: mesh.size // 8]
            kernel = (
                system.values(Pointwise.kernel, shared, some, some[::-1].copy())
                if system.kernel.size
                else some[:, :0]
            )
            functions = Pointwise.coefficients, Pointwise.outputs
            return np.hstack([kernel, *(system.values(f, shared, some, kernel) for f in functions)])

        first, second = np.nan_to_num([results(whole), results(halves)])
        if np.any(np.abs(first - second) > 1e-8 * np.abs(first).max(0) + 1e-14):
            raise NotServed(f"a result depends on the number of law.particles, {_UNEQUAL}")

    def typical_points(self, weights: Weights) -> Float[np.ndarray, "n d"]:
        """As a cloud of this law would have them, for the probes that particles use."""
        nodes = np.random.default_rng(0).permutation(self.mesh.typical(weights, _CLOUD, 0.0))
        return self.system.points_at(self.mesh.nodes[nodes])

    def not_finite(self, what: str, table: Table, weights: Weights) -> NotFinite:
        node = np.where(np.isfinite(table).all(1), -1, np.abs(weights)).argmax()
        return NotFinite(
            f"{what} is NaN or infinite near {self.system.mention(self.mesh.nodes[node])}."
        )

    @functools.cached_property
    def _atoms(self) -> Places:
        return np.resize(self.mesh.nodes, (self.system.equation.atoms, self.system.axes))

    def _at(self, function: Any, law: Law, places: Places | None) -> np.ndarray:
        kernel = law.kernel
        if places is None:
            places = self.mesh.nodes
        else:
            kernel = self.mesh.basis(places) @ kernel if kernel.size else places[:, :0]
        return self.system.values(function, law.shared, places, kernel)

    def _projected(self, at: Functions, size: int, most: float = _MOST_VALUES) -> Table:
        pieces = _PIECES[self.system.axes]
        return projected(at, self.mesh, size, self.tolerance, most, pieces=pieces).values[0]

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """For the latest parameters that it depends on."""
        mark, kept = (self.system.mark(name), self.tolerance), self.mesh.kept
        if kept.get(name, (None,))[0] != mark:
            kept.pop(name, None)
            kept[name] = mark, make()
        return kept[name][1]

    def _integrated(
        self, shared: Shared, targets: Places, tolerance: float, most: float, parts: bool
    ) -> Projection:
        def at(owners: np.ndarray, places: Places) -> np.ndarray:
            return self.system.values(Pointwise.kernel, shared, targets[owners], places)

        return projected(
            at, self.mesh, self.system.kernel.size, tolerance, most, centres=targets, parts=parts
        )

    def _kernel(self, shared: Shared) -> Float[np.ndarray, "nodes*kernel nodes"]:
        system, mesh, size = self.system, self.mesh, self.system.kernel.size
        matrix, step = np.empty((mesh.size, size, mesh.size)), max(1, _PAIRS_AT_ONCE // mesh.size)
        for first in range(0, mesh.size, step):
            targets = mesh.nodes[first : first + step]
            if self.has_rough_kernel(shared):
                most = _MOST_PAIRS * len(targets) / mesh.size
                rows = self._integrated(shared, targets, self.tolerance, most, True).values
            else:
                pairs = np.repeat(targets, mesh.size, 0), np.tile(mesh.nodes, (len(targets), 1))
                rows = system.values(Pointwise.kernel, shared, *pairs)
            matrix[first : first + step] = rows.reshape(-1, mesh.size, size).swapaxes(1, 2)
        return matrix.reshape(-1, mesh.size)


def positive(weights: Weights) -> Weights:
    kept = np.maximum(weights, 0)
    return kept / kept.sum()
