"""Means over the particles, in a GPU's form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mkvjax._base.numerics import add_all, stacked_by_selection

# With more, the rows are not made one by one, and a plain mean serves as well.
_MOST_ROWS = 16


@jax.custom_jvp
def means_of_rows(tables: list[Array]) -> list[Array]:
    """Each one's `mean(-1)`, in a form that a GPU computes in the launch that makes the rows."""
    counts = [math.prod(table.shape[:-1]) for table in tables]
    if not 0 < sum(counts) <= _MOST_ROWS or any(map(jnp.iscomplexobj, tables)):
        return [table.mean(-1) for table in tables]
    rows = [row for table in tables for row in jnp.unstack(table.reshape(-1, table.shape[-1]))]
    # Counted too, since XLA hands a lone sum to Triton, which launches it apart.
    rows.append(jnp.ones_like(rows[0]))
    *sums, count = jax.lax.reduce(rows, [np.zeros((), rows[0].dtype)] * len(rows), add_all, (0,))
    means = (each / count for each in sums)

    def gathered(size: int, table: Array) -> Array:
        rows = [next(means) for _ in range(size)]
        found = stacked_by_selection(rows) if rows else jnp.zeros(0, table.dtype)
        return found.reshape(table.shape[:-1])

    return [*map(gathered, counts, tables)]


@means_of_rows.defjvp
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    return means_of_rows(*primals), [tangent.mean(-1) for tangent in tangents[0]]
