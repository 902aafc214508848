"""Reads a model's domain, and holds its start against it."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.compile import evaluated
from mkvjax._trace.program import Program
from mkvjax.domains._space import Space, is_domain

from .model import AbstractModel
from .optional import declared_domain


def space_of(model: AbstractModel, dim: int, dtype: np.dtype) -> Space | None:
    domain = declared_domain(model)
    return model._space_of(domain, dim, dtype) if is_domain(domain) else None


def check_inside(domain: Program, points: Float[np.ndarray, "n d"] | None, name: str) -> None:
    """What is being traced cannot be checked, and is folded into the domain."""
    outside = None if points is None else evaluated(_excluded, domain, points)
    if points is None or outside is None or not outside.any():
        return
    row, coordinate = np.argwhere(outside)[0]
    space = evaluated(_space, domain)
    ends = np.cumsum([part.size for part in space.parts])
    part = space.parts[np.searchsorted(ends, coordinate, side="right")]
    bounds = ", ".join(np.array2string(each.squeeze()) for each in jax.tree.leaves(part))
    raise ValueError(
        f"{name} must lie in the model's domain, but it gives the point {points[row]}, whose "
        f"coordinate {coordinate} is not in {type(part).__name__}({bounds})."
    )


def _space(domain: Program) -> Space:
    return domain()


def _excluded(domain: Program, points: Float[Array, "n d"]) -> Bool[Array, "n d"]:
    return jax.vmap(domain().excludes)(points)
