"""What a user gives to the solver, and gets back."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from mkvjax._adaptive import AdaptiveResult
from mkvjax._base.errors import positive_number, real_number
from mkvjax._estimators.base import normalise, settings

# For each axis of a grid: its kind, the first coordinate that it stands for, and its nodes.
Axes = tuple[tuple[str, int, int], ...]


@settings
class FokkerPlanck:
    """Solves for the density of a model of one or two dimensions, on a grid that it chooses.

    It computes in float64, on the CPU, whatever JAX's settings are.

    Attributes:
        tol: The absolute error allowed in each output.
        max_seconds: The budget of time, compilation included.
        max_cost: The budget of work, in the units of a result's `cost`; by default none.
        edges: With `fineness`, a fixed grid, as a result's `plan` has: the ends of its elements
            along each axis. Such a method can be jitted, mapped and differentiated.
        fineness: How closely a fixed grid's integrals and steps in time are taken.
        shear: For a fixed grid along a stiff model's ridge: which axis is measured from a cubic in
            the other, that cubic's centre, and its three factors.

    Examples:
        >>> import jax, mkvjax as mk
        >>> method, key = mk.FokkerPlanck(tol=1e-6), jax.random.key(0)
        >>> result = mk.estimate(mk.models.Dawson(), lambda x: x[0], method, x0=[1.0], key=key)
        >>> print(f"{result.value:.6f}")
        0.666138
    """

    tol: float
    max_seconds: float = 300.0
    max_cost: float | None = None
    edges: tuple[tuple[float, ...], ...] | None = None
    fineness: float | None = None
    shear: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        normalise(self, "tol", positive_number)
        normalise(self, "max_seconds", positive_number)
        if self.max_cost is not None:
            normalise(self, "max_cost", positive_number)
        if (self.edges is None) != (self.fineness is None):
            raise ValueError("edges and fineness make a fixed grid together. Take a result's plan.")
        if self.edges is not None:
            normalise(self, "edges", _checked_edges)
            normalise(self, "fineness", positive_number)
        if self.shear is not None:
            normalise(self, "shear", lambda name, given: tuple(real_number(name, n) for n in given))
            if len(self.edges or ()) != 2 or len(self.shear) != 5 or self.shear[0] not in (0, 1):
                raise ValueError("shear belongs to a fixed grid of two axes. Take a result's plan.")


def _checked_edges(name: str, edges: Any) -> tuple[tuple[float, ...], ...]:
    try:
        found = tuple(tuple(real_number(name, edge) for edge in axis) for axis in edges)
    except TypeError:
        raise TypeError(
            f"{name} must hold a list of numbers for each axis, got {edges!r:.80}."
        ) from None
    if not all(len(axis) > 2 and all(a < b for a, b in itertools.pairwise(axis)) for axis in found):
        raise ValueError(f"{name} must hold three or more increasing numbers for each axis.")
    return found


class Density(NamedTuple):
    """A law as points with weights, which sum to 1. A curve has a row of weights for each time.

    Attributes:
        volumes: The length or area that each point stands for. The density is the weight over it.
    """

    nodes: Float[np.ndarray | Array, "n d"]
    weights: Float[np.ndarray | Array, "*times n"]
    volumes: Float[np.ndarray | Array, " n"]


class GridErrors(NamedTuple):
    """The parts of an estimated error, each shaped like the observable's output."""

    grid: PyTree[Array]
    box: PyTree[Array]
    iteration: PyTree[Array]
    rounding: PyTree[Array]


class DensityResult(AdaptiveResult):
    """An `AdaptiveResult` whose numbers are NumPy's float64, and whose `stderr` is 0.

    Attributes:
        errors: The parts of `rmse`: `grid`, `box`, `iteration` and `rounding`.
        density: The law, with `nodes` and `weights`; None if none was found.
        rate: That of the slowest return to the stationary state; None for a curve.
    """

    density: Density | None = None
    rate: float | None = None
    _axes: Axes = eqx.field(static=True, default=(), repr=False)

    @property
    def diverged(self) -> Any:
        return np.False_

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._notes
