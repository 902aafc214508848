"""Proves from its trace that a kernel is a function of x - y alone, and finds what it reads."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.compile import evaluated
from mkvjax._base.leaves import is_traced
from mkvjax._trace.periods import shifts_of
from mkvjax._trace.program import Program

from .equation import Equation, shapes_of_views


def coordinates_of_differences(equation: Equation) -> tuple[int, ...] | None:
    """Those that the kernel reads. None unless it stays the same as both particles move alike."""
    random, programs = np.random.default_rng(0), equation.programs

    def generic(array: Any) -> Any:
        """No two terms cancel by chance, and none is switched off, as it may be at one value."""
        if jnp.issubdtype(array.dtype, jnp.inexact):
            return np.asarray(random.uniform(0.5, 1, array.shape), array.dtype)
        return np.ones(array.shape, array.dtype) if is_traced(array) else array

    kernel = programs["kernel"]
    constants = [generic(each) if is_traced(each) else each for each in kernel.constants]
    kernel = dataclasses.replace(
        kernel, constants=constants, parameters=[*map(generic, kernel.parameters)]
    )
    shift = generic(jax.ShapeDtypeStruct((equation.dim,), equation.dtype))
    leaves, structure = jax.tree.flatten(shapes_of_views(programs, equation.atoms, shift))
    views = tuple((each.shape, each.dtype) for each in leaves), structure
    holds, reads = evaluated(_stays, kernel, _Shapes(*views), shift)
    return tuple(np.flatnonzero(reads).tolist()) if holds else None


@dataclasses.dataclass(frozen=True)
class _Shapes:
    leaves: tuple[Any, ...]
    structure: Any


def _stays(
    kernel: Program, shapes: _Shapes, shift: Float[Array, " d"]
) -> tuple[Bool[Array, ""], Bool[Array, " d"]]:
    views = jax.tree.unflatten(shapes.structure, [jnp.zeros(*each) for each in shapes.leaves])

    def is_changed(x: Float[Array, " d"], y: Float[Array, " d"]) -> Bool[Array, ""]:
        results, _ = shifts_of(kernel, x, y, is_period=False, **views)
        return jnp.stack([jnp.any(each != 0) for each in results]).any()

    units = jnp.eye(len(shift), dtype=shift.dtype)
    return ~is_changed(shift, shift), jax.vmap(is_changed, (0, None))(units, 0 * shift)
