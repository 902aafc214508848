"""Cuts a cloud in two. Coupling takes each half for a smaller cloud of the same law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import EXACT
from mkvjax._base.threefry import Words, derive

# Mixtures of the coordinates, which show what lies only in how those go together.
_MIXTURES = 4
# How often halves that were drawn at random would be taken for unlike.
_FALSE_ALARMS = 0.05


def halves_of(columns: Float[Array, "m n"]) -> Float[Array, "2 m n/2"]:
    return columns.reshape(len(columns), 2, -1).swapaxes(0, 1)


def dealt(columns: Float[Array, "d n"], key: Words) -> Int[Array, " n"]:
    """An order of given particles whose halves are alike, in whatever order they were given.

    They are dealt out in turn. If that parts kinds which alternate, neighbours in space are paired
    instead, and a coin parts each pair.
    """
    columns, count = jax.lax.stop_gradient(columns), columns.shape[1]
    spread = columns.std(1, keepdims=True)
    scaled = (columns - columns.mean(1, keepdims=True)) / jnp.where(spread > 0, spread, 1)
    in_turn = np.arange(count, dtype=np.int32).reshape(-1, 2)
    pairs = _by_place(scaled).reshape(-1, 2)
    coins = derive(key, 1, np.arange(count // 2))[:, :1] % 2 == 1
    tossed = jnp.where(coins, pairs, pairs[:, ::-1])
    return jnp.where(_alternate(scaled), tossed, in_turn).T.ravel()


def _alternate(scaled: Float[Array, "d n"]) -> Bool[Array, ""]:
    """Whether the odd particles differ from the even ones, by Kolmogorov and Smirnov's test."""
    dim, count = scaled.shape
    mixing = np.random.default_rng(0).normal(size=(_MIXTURES * (dim > 1), dim)).astype(scaled.dtype)
    rows = jnp.concatenate([scaled, jnp.dot(mixing, scaled, precision=EXACT)])
    signs = jnp.broadcast_to(np.resize(np.array([1, -1], np.int32), count), rows.shape)
    values, signs = jax.lax.sort_key_val(rows, signs)
    leads = jnp.where(values[:, 1:] > values[:, :-1], abs(signs.cumsum(1)[:, :-1]), 0)
    by_chance = math.sqrt(count / 2 * math.log(2 * len(rows) / _FALSE_ALARMS))
    # In a tiny cloud, chance would excuse even halves that share nothing.
    return leads.max() >= min(math.ceil(by_chance), max(2, count // 2))


def _by_place(scaled: Float[Array, "d n"]) -> Int[Array, " n"]:
    """The order of a k-d tree's leaves: each cell is cut across its widest coordinate."""
    count = scaled.shape[1]
    places, levels = jax.lax.iota(jnp.int32, count), (count // 2 - 1).bit_length()

    def cut(level: Array, order: Int[Array, " n"]) -> Array:
        cells, points = places >> (levels + 1 - level), scaled.T[order]
        widths = jax.ops.segment_max(points, cells, count) - jax.ops.segment_min(
            points, cells, count
        )
        along = jnp.take_along_axis(points, widths.argmax(1)[cells, None], 1)[:, 0]
        return jax.lax.sort((cells, along, order), num_keys=2)[2]

    return jax.lax.fori_loop(np.int32(0), np.int32(levels), cut, places)
