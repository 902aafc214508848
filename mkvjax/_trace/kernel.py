"""A user's kernel as a traced program whose parameters are explicit arguments."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PyTree

from .jaxprs import shape_of, sizes_in
from .rewriting import rewritten
from .roots import safe_root, safe_sqrt
from .split import splits_wholly


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    jaxpr: Jaxpr
    structure: Any
    outputs: list[jax.ShapeDtypeStruct]
    sqrt: Callable[[Array], Array] = safe_sqrt

    @classmethod
    def trace(
        cls, function: Callable[[Array, Array], PyTree[Array]], points: Float[Array, "n d"]
    ) -> tuple["Kernel", list[Array]]:
        """The kernel, and the arrays that it closes over."""
        point = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, point)
        outputs, structure = jax.tree.flatten(shapes)
        return cls(closed.jaxpr, structure, outputs), [jnp.asarray(c) for c in closed.consts]

    def __call__(
        self, constants: Sequence[Array], x: Float[Array, " d"], y: Float[Array, " d"]
    ) -> list[Array]:
        """Every particle meets itself, where a distance would otherwise have a NaN derivative."""
        return rewritten(self.jaxpr, constants, [x, y], functools.partial(safe_root, self.sqrt))

    @property
    def value_sizes(self) -> list[int]:
        """The number of elements of every value that it computes."""
        return [*sizes_in(self.jaxpr)]

    @property
    def input_sizes(self) -> list[int]:
        """Those of its constants, and then of x and y."""
        return [math.prod(shape_of(each)) for each in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    @property
    def splits_wholly(self) -> bool:
        return splits_wholly(self.jaxpr)
