"""One turn of the loop: a law gives coefficients, and those a stationary law. And its slopes."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._density.grid.equilibrium import Changes
from mkvjax._density.grid.mesh import Weights
from mkvjax._density.grid.stencil import Coefficients

from .field import Field

Slopes = Float[np.ndarray, "columns nodes some"]

NUDGE = 1e-5  # of a spread, for a central difference that is good to about 1e-10


class Hold(NamedTuple):
    """Opens the loop. Particles see these features, and these sizes of the law's leading modes."""

    features: Float[np.ndarray, " features"]
    sizes: Float[np.ndarray, " modes"]
    probes: Float[np.ndarray, "nodes modes"]  # the functions whose averages are the sizes
    pushes: Float[np.ndarray, "nodes modes"]  # the changes of the weights that add 1 to each
    heat: float = 1.0  # a factor on the noise

    @classmethod
    def of_features(cls, features: np.ndarray, nodes: int, heat: float) -> "Hold":
        return cls(features, np.zeros(0), np.zeros((nodes, 0)), np.zeros((nodes, 0)), heat)

    def seen(self, weights: Weights) -> Weights:
        return weights + self.pushes @ (self.sizes - weights @ self.probes)


class Turn:
    def __init__(self, field: Field, weights: Weights, hold: Hold | None = None):
        self.field, self.hold, self.given = field, hold, weights
        self._seen = weights if hold is None else hold.seen(weights)
        self.law, self.coefficients = field.driven_by(self._seen, 0.0, hold and hold.features)
        if hold is not None and hold.heat != 1:
            is_noise = np.arange(len(self.coefficients))[:, None] >= field.system.axes
            self.coefficients = self.coefficients * hold.heat ** (2 * is_noise)
        self.equilibrium = field.equilibrium(self.coefficients, weights)
        self.weights = self.equilibrium.weights
        system = field.system
        self._has_atoms = system.moves_with("kernel", "particles", "weights")
        self.is_closed = self._has_atoms or (hold is None and system.moves_with("features"))

    def coefficients_in(self, other: Field) -> Coefficients:
        """With other parameters."""
        return other.driven_by(self._seen, 0.0, self.hold and self.hold.features)[1]

    def gain(self, changes: Changes) -> Changes:
        """What small changes in the given weights make of the stationary ones."""
        if (hold := self.hold) is not None:
            changes = changes - hold.pushes @ (hold.probes.T @ changes)
        found = self.by_atoms(changes)
        if hold is None and self.field.system.moves_with("features"):
            found += self.by_features @ (self.field.features.T @ changes)
        return found

    def gain_of_one(self, change: Weights) -> Weights:
        return self.gain(change[:, None])[:, 0]

    @functools.cached_property
    def by_features(self) -> Float[np.ndarray, "nodes features"]:
        field, features = self.field, self.law.shared["features"]
        if not field.system.moves_with("features"):
            return np.zeros_like(field.features)
        spread = np.abs(self._seen) @ np.abs(field.features - self._seen @ field.features)
        widths = _widths(spread + NUDGE * np.abs(features))
        sides = [
            [
                field.driven_by(self._seen, 0.0, features + nudge)[1]
                for nudge in np.diag(sign * widths)
            ]
            for sign in (1, -1)
        ]
        return self.equilibrium.moved(_central(sides, widths))

    def by_atoms(self, changes: Changes) -> Changes:
        """With the features held."""
        field, system, shared = self.field, self.field.system, self.law.shared
        if not (self._has_atoms and changes.size):
            return np.zeros_like(changes)
        if not system.moves_with("particles", "weights"):
            kernels = (self._kernel @ changes).reshape(len(changes), system.kernel.size, -1)
            return self.equilibrium.moved(np.einsum("cnk,nks->cns", self._by_kernel, kernels))
        widths = NUDGE / np.maximum(np.abs(changes).sum(0), 1e-300)
        sides = [
            [field.driven_by(self._seen + c, 0.0, shared["features"])[1] for c in nudges.T]
            for nudges in (changes * widths, -changes * widths)
        ]
        return self.equilibrium.moved(_central(sides, widths))

    @functools.cached_property
    def _kernel(self) -> Float[np.ndarray, "nodes*kernel nodes"]:
        return self.field.kernel(self.law.shared)

    @functools.cached_property
    def _by_kernel(self) -> Slopes:
        """Each node's coefficients read its own mean of the kernel alone."""
        law, mass = self.law, np.abs(self._seen)
        widths = _widths(
            np.abs(self._kernel.reshape(len(mass), -1, len(mass))[mass.argmax()]) @ mass
        )
        sides = [
            [
                self.field.coefficients(law._replace(kernel=law.kernel + n))
                for n in np.diag(sign * widths)
            ]
            for sign in (1, -1)
        ]
        return np.nan_to_num(_central(sides, widths))


def _widths(spreads: np.ndarray) -> np.ndarray:
    return NUDGE * np.where(spreads > 0, spreads, 1)


def _central(sides: list[list[Coefficients]], widths: np.ndarray) -> Slopes:
    return (np.stack(sides[0], -1) - np.stack(sides[1], -1)) / (2 * widths)
