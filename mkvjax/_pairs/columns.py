"""The CPU's inner loop: a few sources a turn, against all targets.

One reduction with many results lets them share the work on each pair. LLVM vectorises it over
the targets only if it can unroll the sources, so a longer kernel takes fewer sources a turn.
Beyond that it would run ten times slower, and each result gets its own reduction instead.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, Int

SOURCES_MULTIPLE = 16
# Sources a turn, and the most instructions for which that many are unrolled.
_UNROLLED = ((8, 48), (4, 80))

Columns = list[Float[Array, " n"]]


def sum_columns(
    term: Callable[[Sequence[Array]], list[Array]],
    shared: list[Array],
    targets: Columns,
    sources: Columns,
    filled: Int[Array, ""] | None,
) -> Columns:
    """For each target, the sums over the sources of `term`, a function of scalars."""
    like = [jax.ShapeDtypeStruct((), column.dtype) for column in (*shared, *targets, *sources)]
    traced = jax.make_jaxpr(term)(like)
    program, _ = partial_eval.dce_jaxpr(
        traced.jaxpr, [True] * len(traced.out_avals), instantiate=True
    )
    evaluate = jaxpr_as_fun(ClosedJaxpr(program, traced.consts))
    for_all_targets = jax.vmap(lambda x, y: evaluate(*shared, *x, *y), (0, None))
    operations = sum(equation.primitive.name != "convert_element_type" for equation in program.eqns)
    instructions = operations + 2 * (len(targets) + len(sources)) + len(program.outvars)
    rows = next((rows for rows, most in _UNROLLED if instructions <= most), SOURCES_MULTIPLE)

    def add(turn: Int[Array, ""], totals: Columns) -> Columns:
        block = [
            jax.lax.dynamic_slice_in_dim(column, turn * rows, rows, allow_negative_indices=False)
            for column in sources
        ]
        values = jax.vmap(for_all_targets, (None, 0))(targets, block)
        if rows == SOURCES_MULTIPLE or len(values) == 1:
            return _add_all(totals, [_sum_rows(value) for value in values])
        zeros = [np.zeros((), value.dtype) for value in values]
        return _add_all(totals, jax.lax.reduce(values, zeros, _add_all, (0,)))

    zeros = [jnp.zeros(len(targets[0]), result.dtype) for result in traced.out_avals]
    turns = len(sources[0]) if filled is None else filled + (rows - 1)
    return jax.lax.fori_loop(0, turns // rows, add, zeros)


def _add_all(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _sum_rows(values: Float[Array, "rows n"]) -> Float[Array, " n"]:
    """A plain sum in disguise: XLA would hand one to YNN, which is very slow on this shape."""
    kind = jnp.finfo(values.dtype)

    def add(a: Array, b: Array) -> Array:
        return jax.lax.reduce_precision(a + b, kind.nexp, kind.nmant)

    return jax.lax.reduce(values, np.zeros((), values.dtype), add, (0,))
