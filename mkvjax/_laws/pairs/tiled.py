"""The plain pair sum: a few large tiles, each one fused reduction.

This is the form for kernels that are too large to split.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import ceil_div, weighted_sum
from mkvjax._trace.kernel import Kernel

# Elements in a tile's largest intermediate value: one cloud's within the cache, or all clouds'
# enough to fill a device.
CPU_TILE = 2**16
ACCELERATOR_TILE = 2**25
# A path that fills up is cut into this many tiles at least, so that the empty ones are skipped.
_TILES_OF_A_PATH = 16


def pad_sources(
    sources: Float[Array, "m d"], weights: Float[Array, " m"] | None, multiple: int
) -> tuple[Float[Array, "padded d"], Float[Array, " padded"] | None]:
    """Pads with weightless copies of a real source, at which the kernel is sure to be finite."""
    missing = -len(sources) % multiple
    if not missing:
        return sources, weights
    weights = jnp.ones(len(sources), sources.dtype) if weights is None else weights
    copies = jnp.broadcast_to(sources[:1], (missing, sources.shape[1]))
    return jnp.concatenate([sources, copies]), jnp.pad(weights, (0, missing))


def pair_sum(
    kernel: Kernel,
    constants: Sequence[Array],
    targets: Float[Array, "n d"],
    sources: Float[Array, "m d"],
    weights: Float[Array, " m"] | None,
    filled: Int[Array, ""] | None,
    tile: int,
) -> list[Array]:
    widest = max(targets.shape[1], *kernel.value_sizes, 1)
    tiles = ceil_div(len(sources), max(1, tile // (widest * len(targets))))
    if filled is not None:
        tiles = max(tiles, min(_TILES_OF_A_PATH, ceil_div(len(sources), 64)))
    rows = ceil_div(len(sources), tiles)
    sources, weights = pad_sources(sources, weights, rows)
    tiles = len(sources) // rows
    for_all_targets = jax.vmap(lambda x, y: kernel(constants, x, y), (0, None))

    def add(totals: list[Array], block: Array, shares: Array | None) -> list[Array]:
        values = jax.vmap(for_all_targets, (None, 0))(targets, block)
        return [
            total + (value.sum(0) if shares is None else weighted_sum(shares, value))
            for total, value in zip(totals, values, strict=True)
        ]

    @jax.checkpoint
    def turn(totals: list[Array], inputs: tuple) -> tuple[list[Array], None]:
        first, *block = inputs
        if filled is None:
            return add(totals, *block), None
        return jax.lax.cond(first < filled, add, lambda totals, *_: totals, totals, *block), None

    zeros = [jnp.zeros((len(targets), *output.shape), output.dtype) for output in kernel.outputs]
    blocks = (
        jnp.arange(tiles, dtype=jnp.int32) * rows,
        sources.reshape(tiles, rows, -1),
        None if weights is None else weights.reshape(tiles, rows),
    )
    return jax.lax.scan(turn, zeros, blocks)[0]
