"""A user's kernel as a traced program whose parameters are explicit arguments."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, PyTree

from .jaxprs import size_of, sizes_in
from .rewriting import rewritten
from .roots import safe_root, safe_sqrt
from .split import splits_wholly
from .staging import inlined, staged


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    jaxpr: Jaxpr  # of the constants, x and y
    structure: Any
    outputs: list[jax.ShapeDtypeStruct]
    sqrt: Callable[[Array], Array] = safe_sqrt

    @classmethod
    def trace(
        cls, function: Callable[[Array, Array], PyTree[Array]], points: Float[Array, "n d"]
    ) -> tuple["Kernel", list[Array]]:
        """The kernel, and its constants: all that depends on neither x nor y is computed here."""
        point = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, point)
        outputs, structure = jax.tree.flatten(shapes)
        whole, arrays = inlined(closed.jaxpr, closed.consts, {"jit": "jaxpr"})
        once, of_a_pair = staged(whole, whole.invars[:-2])
        constants = rewritten(once, [], arrays, functools.partial(safe_root, safe_sqrt))
        return cls(of_a_pair, structure, outputs), [jnp.asarray(each) for each in constants]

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
        return [*map(size_of, self.jaxpr.invars)]

    @property
    def splits_wholly(self) -> bool:
        return splits_wholly(self.jaxpr)
