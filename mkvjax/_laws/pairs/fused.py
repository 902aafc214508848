"""An accelerator's inner loop: all pairs in one reduction, which is one launch.

Where the kernel is computed ahead of a reduction, XLA's cost model often decides to write what its
results share to an array of all pairs. So the kernel is computed inside the reducer, which cannot
be split. An element is either a pair, marked as raw, or a partial sum in the same slots. The
reducer turns each of its two into a sum and adds them, so it is associative and commutative.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import add_all, ceil_div
from mkvjax._trace.jaxprs import Pruned

from .columns import Columns

# XLA cuts a longer reduction in two, through an array of N^1.5 partial sums.
_LONGEST_ROW = 8192
_MOST_ROWS_A_TURN = 16
_PAIRS_A_TILE = 2**20  # They fill a device, in a few megabytes for each value.


def _layout(sources: int) -> tuple[int, int]:
    """The turns, and the rows of sources in each."""
    fewest = ceil_div(sources, _LONGEST_ROW)
    turns = ceil_div(fewest, _MOST_ROWS_A_TURN)
    options = range(ceil_div(fewest, turns), min(2 * fewest, _MOST_ROWS_A_TURN + 1))
    return turns, min(options, key=lambda rows: -sources % (turns * rows))


def multiple(sources: int, targets: int) -> int:
    return math.prod(_layout(sources))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_columns(
    term: Callable[[Sequence[Array]], list[Array]],
    shared: list[Array],
    targets: Columns,
    sources: Columns,
    filled: Int[Array, ""] | None,
) -> Columns:
    """As the CPU's. Sources past `filled` have no weight, and skipping them would cost launches."""
    turns, rows = _layout(len(sources[0]))

    def turn(block: list[Float[Array, "rows m"]]) -> Columns:
        shape = rows, len(targets[0]), block[0].shape[1]
        given = [
            *(jax.lax.broadcast_in_dim(scalar, shape, ()) for scalar in shared),
            *(jax.lax.broadcast_in_dim(column, shape, (1,)) for column in targets),
            *(jax.lax.broadcast_in_dim(column, shape, (0, 2)) for column in block),
        ]
        return [
            functools.reduce(jax.lax.add, jnp.unstack(each)) for each in sums_along(term, given)
        ]

    blocks = [column.reshape(turns, rows, -1) for column in sources]
    if turns == 1:
        return turn([block[0] for block in blocks])
    like = jax.eval_shape(turn, [block[0] for block in blocks])
    zeros = [jnp.zeros(each.shape, each.dtype) for each in like]
    return jax.lax.scan(lambda sums, block: (add_all(sums, turn(block)), None), zeros, blocks)[0]


@sum_columns.defjvp
def _(term: Callable[[Sequence[Array]], list[Array]], primals: Any, tangents: Any) -> Any:
    """Only a second derivative comes here. JAX cannot take one through the reducer."""

    def plainly(shared: list[Array], targets: Columns, sources: Columns, _: Any) -> Columns:
        @jax.checkpoint
        def at(x: list[Array]) -> list[Array]:
            return [each.sum() for each in jax.vmap(lambda y: term([*shared, *x, *y]))(sources)]

        return jax.lax.map(at, targets, batch_size=ceil_div(_PAIRS_A_TILE, len(sources[0])))

    return jax.jvp(plainly, primals, tangents)


def sums_along(term: Callable[[Sequence[Array]], list[Array]], given: list[Array]) -> list[Array]:
    """Of `term`, over the last axis."""
    shape = given[0].shape
    if shape[-1] == 1:
        # XLA turns a reduction of one element into a reshape, and never calls the reducer.
        each = jax.vmap(term)([column.ravel() for column in given])
        return [values.reshape(shape[:-1]) for values in each]
    pruned = Pruned.of(term, [jax.ShapeDtypeStruct((), each.dtype) for each in given])
    slots = [*itertools.compress(given, pruned.used)]
    inputs, places = len(slots), []
    for dtype in pruned.dtypes:
        free = (n for n, slot in enumerate(slots) if slot.dtype == dtype and n not in places)
        places.append(next(free, len(slots)))
        if places[-1] == len(slots):
            slots.append(jnp.zeros(shape, dtype))
    zeros = [np.zeros((), slot.dtype) for slot in slots]

    def as_sums(is_raw: Array, *values: Array) -> list[Array]:
        results = zip(pruned.function(*values[:inputs]), places, strict=True)
        return [jax.lax.select(is_raw, result, values[place]) for result, place in results]

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        sums = dict(zip(places, map(jax.lax.add, as_sums(*left), as_sums(*right)), strict=True))
        return [jnp.bool(False), *(jnp.asarray(sums.get(n, zero)) for n, zero in enumerate(zeros))]

    _, *totals = jax.lax.reduce([jnp.ones(shape, bool), *slots], [np.False_, *zeros], add, (2,))
    return [totals[place] for place in places]
