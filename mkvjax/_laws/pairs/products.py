"""The pair sum in many dimensions: matrix products, in tiles.

A square such as |x - y|^2 is expanded about the targets' mean, and so cancels for a pair that is
near. Such pairs are summed as the kernel is written: a particle's pair with itself always, and any
other with the few targets and the tile around it. Derivatives are those of the plain form.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import add_all, ceil_div
from mkvjax._trace.factoring import FEW, factored
from mkvjax._trace.kernel import Kernel
from mkvjax._trace.parts import Parts
from mkvjax._trace.shortcut import shortcut
from mkvjax._trace.terms import Cut, Tile, UnprovedError, weighted

from .tiled import ACCELERATOR_TILE

_FEWEST_PARTICLES = 16  # With fewer targets or sources, the work on each outweighs the pairs'.
_FEWEST_ROWS = 64  # sources in a tile, so that a product outweighs the pass over its results
# Work on sources alone is done for this many at a time, or for as many as there are targets. A long
# path then takes no more memory than a cloud, and its empty part is skipped.
_PANEL = 1024

# The share of each pair, from the sources' weights, the first one's place and the targets' places.
Shares = Callable[[Float[Array, " rows"], Any, Int[Array, " k"]], Float[Array, "rows k"]]


@dataclasses.dataclass(frozen=True)
class Form:
    """How a platform cuts the pairs, and how many it wants."""

    tile: int  # pairs
    redone: tuple[int, int]  # the targets that are summed again together, and the sources a turn
    least_work: int  # pairs times coordinates

    def suits(
        self, kernel: Kernel, constants: Sequence[Array], targets: Array, sources: Array
    ) -> bool:
        def prove(constants: Sequence[Array], targets: Array, sources: Array) -> None:
            parts = Parts.of(kernel, constants)
            factored(parts, parts.of_targets(targets), parts.of_sources(sources), targets.dtype)

        is_large = min(len(targets), len(sources)) >= _FEWEST_PARTICLES and targets.shape[1] > FEW
        if not (is_large and len(sources) * targets.size >= self.least_work):
            return False
        try:
            jax.eval_shape(prove, constants, targets, sources)
        except UnprovedError:
            return False
        return True


# The fastest of those tried in 50 dimensions.
CPU = Form(2**19, (32, 1), 0)


def on_an_accelerator(clouds: int) -> Form:
    """A tile fits an H100's cache. What one plain tile holds is left to it, as fewer launches."""
    return Form(2**23 // clouds, (max(32, 512 // clouds), 256), ACCELERATOR_TILE // clouds)


def pair_sum(
    form: Form,
    plain: Callable[..., list[Array]],
    kernel: Kernel,
    constants: Sequence[Array],
    targets: Float[Array, "n d"],
    sources: Float[Array, "m d"],
    weights: Float[Array, " m"] | None,
    filled: Int[Array, ""] | None,
) -> list[Array]:
    """`plain` takes the last five arguments, and gives the same sums."""
    like = [jax.ShapeDtypeStruct((len(targets), *out.shape), out.dtype) for out in kernel.outputs]
    quick = functools.partial(_pair_sum, form, kernel)
    return shortcut(quick, plain, (constants, targets, sources, weights, filled), like)


def _pair_sum(
    form: Form,
    kernel: Kernel,
    constants: Sequence[Array],
    targets: Float[Array, "n d"],
    sources: Float[Array, "m d"],
    weights: Float[Array, " m"] | None,
    filled: Int[Array, ""] | None,
) -> list[Array]:
    parts, count = Parts.of(kernel, constants), len(targets)
    xs = parts.of_targets(targets)
    weights = jnp.ones(len(sources), sources.dtype) if weights is None else weights
    zeros = [jnp.zeros((*output.shape, count), output.dtype) for output in kernel.outputs]
    # A cloud that is its own sources has each particle's pair with itself on the diagonal.
    has_diagonal = len(sources) == count

    def of_panel(cut: Cut, weights: Float[Array, " panel"], start: Any) -> list[Array]:
        ys = parts.of_sources(cut(sources, 0))
        near, sums = factored(parts, xs, ys, targets.dtype)

        def of_tile(cut: Cut, weights: Float[Array, " rows"], first: Any) -> list[Array]:
            def shares(weights: Array, offset: Any, places: Array) -> Float[Array, "rows k"]:
                is_own = (first + offset + _places(len(weights)))[:, None] == places[None]
                return jnp.where(has_diagonal & is_own, 0, weights[:, None])

            tile, own = Tile(cut, (len(weights), count)), shares(weights, 0, _places(count))
            # The products themselves carry the mark to a target, which saves a pass over the tile.
            marked = jnp.where(tile.read(near) & (own != 0), jnp.nan, own)
            found = [each(tile, marked) for each in sums]
            return _mended(form, found, parts, xs, [cut(y, -1) for y in ys], weights, shares)

        totals, rows = zeros, max(_FEWEST_ROWS, form.tile // count)
        if has_diagonal:
            values = jax.vmap(parts.pair, -1, -1, axis_size=count)(xs, ys)
            totals = [weighted(weights, value) for value in values]
        rest = None if filled is None else filled - start
        return _in_blocks(of_tile, totals, weights, rows, rest)

    totals = _in_blocks(of_panel, zeros, weights, max(_PANEL, count), filled)
    return [jnp.moveaxis(total, -1, 0) for total in totals]


def _in_blocks(
    summed: Callable[[Cut, Array, Any], list[Array]],
    totals: list[Array],
    weights: Float[Array, " m"],
    most: int,
    filled: Int[Array, ""] | None = None,
) -> list[Array]:
    """Adds the sums of blocks of sources. The last reaches back, with no weight for the overlap."""
    count = len(weights)
    turns = ceil_div(count, most)
    size = ceil_div(count, turns)
    if turns == 1:
        return add_all(totals, summed(lambda array, _: array, weights, 0))

    def add(turn: Int[Array, ""], totals: list[Array]) -> list[Array]:
        first = jnp.minimum(turn * size, count - size)

        def cut(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                array, first, size, axis % array.ndim, allow_negative_indices=False
            )

        is_new = first + _places(size) >= turn * size
        return add_all(totals, summed(cut, jnp.where(is_new, cut(weights, 0), 0), first))

    last = turns if filled is None else jnp.minimum((filled + (size - 1)) // size, turns)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(last), add, totals)


def _mended(
    form: Form,
    sums: list[Float[Array, "... n"]],
    parts: Parts,
    xs: list[Float[Array, "... n"]],
    ys: list[Float[Array, "... rows"]],
    weights: Float[Array, " rows"],
    shares: Shares,
) -> list[Array]:
    """A tile's sums, of which those that are not finite are taken again, pair by pair."""
    count = sums[0].shape[-1]
    width = min(form.redone[0], count)
    of_source = jax.vmap(parts.pair, (-1, None), -1, axis_size=width)

    def redo(state: tuple[Bool[Array, " n"], list[Array]]) -> tuple[Array, list[Array]]:
        first = jnp.minimum(jnp.where(state[0], _places(count), count).min(), count - width)
        some = [jax.lax.dynamic_slice_in_dim(x, first, width, x.ndim - 1) for x in xs]
        rows = [jnp.moveaxis(y, -1, 0) for y in ys]

        def plainly(cut: Cut, weights: Array, offset: Any) -> list[Array]:
            of_block = jax.vmap(of_source, (None, 0), -2, axis_size=len(weights))
            own = shares(weights, offset, first + _places(width))
            return [weighted(own, v).sum(-2) for v in of_block(some, [cut(y, 0) for y in rows])]

        def put(old: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(old, new, first, old.ndim - 1)

        zeros = [jnp.zeros_like(each[..., :width]) for each in sums]
        again = _in_blocks(plainly, zeros, weights, form.redone[1])
        return jax.tree.map(put, state, (jnp.zeros(width, bool), again))

    finite = [jnp.isfinite(each).reshape(-1, count).all(0) for each in sums]
    wrong = ~functools.reduce(jnp.logical_and, finite)
    return jax.lax.while_loop(lambda state: state[0].any(), redo, (wrong, sums))[1]


def _places(count: int) -> Int[Array, " count"]:
    return jax.lax.iota(jnp.int32, count)
