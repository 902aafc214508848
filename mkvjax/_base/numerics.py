"""Small pieces of careful arithmetic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

EXACT = jax.lax.Precision.HIGHEST
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Sum(NamedTuple):
    """A running sum that keeps its rounding error (Kahan), so that float32 does not stall."""

    rounded: Inexact[Array, "*s"]
    lost: Inexact[Array, "*s"]

    @classmethod
    def zero(cls, like: Inexact[Array, "*s"]) -> "Sum":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like))

    def plus(self, term: Inexact[Array, "*s"]) -> "Sum":
        term = term + self.lost
        rounded = self.rounded + term
        return Sum(rounded, term - (rounded - self.rounded))


def weighted_sum(weights: Float[Array, " n"], values: Inexact[Array, "n *s"]) -> Array:
    """Not a matrix product, which an accelerator may run at low precision."""
    column = weights.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)
    return jnp.sum(column * values, axis=0)


def times(scale: Float[Array, "..."], vector: Float[Array, " k"]) -> Float[Array, " d"]:
    """`scale` is a number, a diagonal or a matrix."""
    return jnp.dot(scale, vector, precision=EXACT) if scale.ndim == 2 else scale * vector


def rows_of(table: Array, places: Sequence[int]) -> Array:
    """`table[places]`, by slices, since a gather is slow."""
    runs = np.split(np.array(places, int), np.flatnonzero(np.diff(places) != 1) + 1)
    return jnp.concatenate([table[run[0] : run[-1] + 1] if len(run) else table[:0] for run in runs])


def at(table: Array, places: Int[Array, "*s"]) -> Array:
    """Along its last axis, for places that are known to lie within it."""
    return table.at[..., places].get(**IN_BOUNDS)


def stacked_by_selection(rows: Sequence[Array]) -> Array:
    """`jnp.stack(rows)`, in a form that a GPU fuses with whatever reads it."""
    found = jnp.zeros((len(rows), *rows[0].shape), rows[0].dtype)
    places = jax.lax.broadcasted_iota(np.int32, found.shape, 0)
    for place, row in enumerate(rows):
        found = jnp.where(places == place, row[None], found)
    return found


def place_among(
    increasing: Int[Array | np.ndarray, " n"], numbers: Int[Array, "*s"]
) -> tuple[Int[Array, "*s"], Bool[Array, "*s"]]:
    """The place of the last entry that is at most each number, and whether it is that number."""
    increasing = jnp.asarray(increasing)
    after = jnp.searchsorted(increasing, numbers, "right", method="scan_unrolled")
    place = jnp.maximum(after - 1, 0).astype(np.int32)
    return place, increasing[place] == numbers


def add_all(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [a + b for a, b in zip(left, right, strict=True)]


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def power_of_two_below(number: float) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << (max(1, int(number)).bit_length() - 1)
