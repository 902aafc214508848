"""Maps an observable's pytree to a flat vector of reals, and back."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from mkvjax._base.context import on_device


@dataclasses.dataclass(frozen=True)
class Outputs:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def like(cls, tree: PyTree[jax.ShapeDtypeStruct]) -> "Outputs":
        leaves, structure = jax.tree.flatten(tree)
        is_complex = tuple(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves)
        return cls(structure, tuple(leaf.shape for leaf in leaves), is_complex)

    @property
    def sizes(self) -> list[int]:
        """The length of each piece: one for a real leaf, two for a complex one."""
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return [math.prod(shape) for shape, twice in pairs for _ in range(1 + twice)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def stacked(self, count: int) -> "Outputs":
        """With a first axis of this length in each leaf."""
        return dataclasses.replace(self, shapes=tuple((count, *shape) for shape in self.shapes))

    def stacking(self, count: int, copies: int) -> Int[np.ndarray, " columns"]:
        """The order that takes a flat table (count, copies, outputs) to (copies, stacked)."""
        places = np.arange(count * copies * self.size).reshape(count, copies, -1).swapaxes(0, 1)
        pieces = np.split(places, np.cumsum(self.sizes)[:-1], axis=2)
        return np.concatenate([piece.reshape(copies, -1) for piece in pieces], 1).ravel()

    def pieces(self, tree: PyTree[ArrayLike], dtype: np.dtype) -> list[Float[Array, " _"]]:
        """Kept apart, because joining them in every step would stop XLA from vectorising."""
        parts = []
        for leaf, is_complex in zip(jax.tree.leaves(tree), self.is_complex, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex else [leaf]
        return [jnp.asarray(part, dtype).ravel() for part in parts]

    def mention(self, flags: Bool[np.ndarray, "*batch outputs"]) -> str:
        """Names the flagged leaves, as an aside in a sentence."""
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        names = [
            jax.tree_util.keystr(path, simple=True, separator=".")
            for (path, _), twice in zip(
                jax.tree.leaves_with_path(numbered), self.is_complex, strict=True
            )
            for _ in range(1 + twice)
        ]
        flagged = np.repeat(names, self.sizes)[flags.reshape(-1, self.size).any(0)]
        return f" (in {', '.join(dict.fromkeys(flagged))})" if any(flagged) else ""

    def sentences(self, advice: Mapping[str, str], flags: Mapping[str, Any]) -> tuple[str, ...]:
        """Each piece of advice whose flag is raised for some output, with those outputs named."""
        found = {name: np.asarray(flags[name]) for name in advice}
        return tuple(advice[n].format(self.mention(f)) for n, f in found.items() if f.any())

    def tree(self, flat: Float[Array, "*batch outputs"] | np.ndarray) -> PyTree[Array]:
        return on_device(self.arranged(flat))

    def arranged(self, flat: Float[Array, "*batch outputs"] | np.ndarray) -> PyTree[Any]:
        ends = np.cumsum(self.sizes).tolist()
        pieces = (flat[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True))
        leaves = []
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            leaf = next(pieces)
            if is_complex:
                wide = np.result_type(leaf.dtype, np.complex64)
                leaf = leaf.astype(wide) + 1j * next(pieces).astype(wide)
            leaves.append(leaf.reshape(flat.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)
