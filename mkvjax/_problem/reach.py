"""How far a kernel reaches, as its model declares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.compile import evaluated
from mkvjax._base.node import node, static
from mkvjax._trace.program import Program, dotted

from .layout import Layout, OnVectors
from .optional import RADIUS, declared_radius

_SHAPE = (
    f"{RADIUS} must return one number, or a pair of it and the coordinates that are a position, "
    "as (0.1, [0, 1]), or (0.1, 'position') for an entry of a dict. It returned {!r:.80}."
)


@node
class Reach:
    radius: Float[Array, ""]
    coordinates: tuple[int, ...] = static()

    def holds(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Bool[Array, ""]:
        """For the nearest image of y. A pair with a NaN is near, so that the NaN shows."""
        gap = y - x
        squares = sum(gap[n] ** 2 for n in self.coordinates)
        return ~(squares > self.radius**2)


def reach_of(model: Any, dim: int, dtype: np.dtype) -> Reach | None:
    if (given := declared_radius(model)) is None:
        return None
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    radius, coordinates = given if is_pair else (given, slice(None))
    if not (
        isinstance(radius, int | float | np.ndarray | np.number | jax.Array)
        and np.size(radius) == 1
    ):
        raise TypeError(_SHAPE.format(given))
    layout = model._layout if isinstance(model, OnVectors) else None
    try:
        places = np.concatenate([_places(each, dim, layout) for each in _listed(coordinates)])
    except (IndexError, KeyError, TypeError, ValueError):
        raise ValueError(f"{_SHAPE.format(given)} The particle has {dim} coordinates.") from None
    if not 0 < len(places) == len(set(places)):
        raise ValueError(f"{_SHAPE.format(given)} Name each coordinate once, and one at least.")
    return Reach(jnp.asarray(radius, dtype).reshape(()), tuple(places.tolist()))


def check_radius(program: Program) -> None:
    radius = evaluated(_radius, program)
    if radius is not None and not radius >= 0:
        raise ValueError(f"{RADIUS} must not be negative or NaN, got {radius:g}.")


def _radius(program: Program) -> Float[Array, ""]:
    return program().radius


def _listed(coordinates: Any) -> list[Any]:
    return [*coordinates] if isinstance(coordinates, list | tuple) else [coordinates]


def _places(part: Any, dim: int, layout: Layout | None) -> np.ndarray:
    if not isinstance(part, str):
        return np.ravel(np.arange(dim)[part if isinstance(part, slice) else np.asarray(part)])
    entries = jax.tree.leaves_with_path(layout.arranged(np.arange(dim)) if layout else {})
    return np.ravel({dotted(path): places for path, places in entries}[part])
