"""The CPU's inner loop: some sources a turn, against all targets.

One reduction with many results lets them share the work on each pair. LLVM vectorises it over
the targets only if it can unroll the reduced axis, so sources are summed in small bundles
first, and the bundles after. A longer kernel takes smaller bundles. One too long to unroll
would run ten times slower, and gets a reduction for each result instead.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import add_all, ceil_div
from mkvjax._trace.jaxprs import Pruned

_BUNDLE = 8
# Sources in a bundle, and the most instructions for which that many are unrolled.
_UNROLLED = ((_BUNDLE, 48), (4, 80), (2, 160))
# A turn has a fixed cost, but its partial sums should stay in the cache.
_MOST_SOURCES_A_TURN, _MOST_PAIRS_A_TURN = 128, 2**18
_TURNS_ENOUGH = 64  # Very many sources take longer turns, if they have few targets.
# With more targets, a turn would have too few bundles to share among the cores.
_MOST_TARGETS = 4096

Columns = list[Float[Array, " n"]]


def sources_a_turn(sources: int, targets: int) -> int:
    """The caller pads the sources to a multiple of this, which is chosen to pad little."""
    sizes = _turn_sizes(sources, targets)
    return min(sizes, key=lambda size: ceil_div(sources, size) * (size + _BUNDLE))


def _abreast(targets: int) -> int:
    return ceil_div(targets, ceil_div(targets, _MOST_TARGETS))


def _turn_sizes(sources: int, targets: int) -> range:
    longest = max(_MOST_SOURCES_A_TURN, sources // _TURNS_ENOUGH)
    # XLA would dissolve a loop of one turn, and fuse so much into it that it does not vectorise.
    most = max(_BUNDLE, min(sources // 2, longest, _MOST_PAIRS_A_TURN // _abreast(targets)))
    return range(_BUNDLE, most + 1, _BUNDLE)


def sum_columns(
    term: Callable[[Sequence[Array]], list[Array]],
    shared: list[Array],
    targets: Columns,
    sources: Columns,
    filled: Int[Array, ""] | None,
) -> Columns:
    """For each target, the sums over the sources of `term`, a function of scalars."""
    pruned, bundle = bundled(term, shared, targets, sources)
    for_all_targets = jax.vmap(
        lambda x, y: pruned.function(*itertools.compress([*shared, *x, *y], pruned.used)), (0, None)
    )
    count = len(sources[0])
    rows = max(size for size in _turn_sizes(count, len(targets[0])) if count % size == 0)
    turns = (count if filled is None else filled + (rows - 1)) // rows

    def summed(targets: Columns) -> Columns:
        def add(turn: Int[Array, ""], totals: Columns) -> Columns:
            block = [
                jax.lax.dynamic_slice_in_dim(each, turn * rows, rows, allow_negative_indices=False)
                for each in sources
            ]
            bundles = [column.reshape(-1, bundle or _BUNDLE) for column in block]
            values = jax.vmap(jax.vmap(for_all_targets, (None, 0)), (None, 0))(targets, bundles)
            return add_all(totals, sum_bundles(values, bundle))

        zeros = [jnp.zeros(len(targets[0]), dtype) for dtype in pruned.dtypes]
        return jax.lax.fori_loop(0, turns, add, zeros)

    size = len(targets[0])
    if (width := _abreast(size)) == size:
        return summed(targets)
    parts = [jnp.pad(each, (0, -size % width), "edge").reshape(-1, width) for each in targets]
    return [each.ravel()[:size] for each in jax.lax.map(summed, parts)]


def bundled(
    term: Callable[[Sequence[Array]], list[Array]], shared: list[Array], *particles: Columns
) -> tuple[Pruned, int | None]:
    """The term, and the sources for which it can be unrolled, if there are any."""
    columns = [*itertools.chain(*particles)]
    pruned = Pruned.of(term, [jax.ShapeDtypeStruct((), each.dtype) for each in shared + columns])
    instructions = pruned.operations + 2 * len(columns) + len(pruned.dtypes)
    return pruned, next((size for size, most in _UNROLLED if instructions <= most), None)


def sum_bundles(values: list[Float[Array, "bundles bundle *n"]], bundle: int | None) -> list[Array]:
    if bundle is None or len(values) == 1:
        sums = [_sum(value, 1) for value in values]
    else:
        sums = jax.lax.reduce(values, [np.zeros((), v.dtype) for v in values], add_all, (1,))
    return [_sum(each, 0) for each in sums]


def _sum(values: Float[Array, "... n"], axis: int) -> Float[Array, "... n"]:
    """A plain sum in disguise: XLA would hand one to YNN, which is very slow on this shape."""
    kind = jnp.finfo(values.dtype)

    def add(a: Array, b: Array) -> Array:
        return jax.lax.reduce_precision(a + b, kind.nexp, kind.nmant)

    return jax.lax.reduce(values, np.zeros((), values.dtype), add, (axis,))
