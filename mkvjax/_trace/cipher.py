"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011).

The rounds are written out, so that XLA fuses them with whatever uses the bits. On a CPU, JAX's own
are a loop, which takes several times as long for the same bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, UInt32

from .jaxprs import shape_of
from .rewriting import Replacement

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
DRAWS = ("random_bits", "random_split")


def threefry(key: UInt32[Array, "2 ..."], first: Any, second: Any) -> tuple[Array, Array]:
    """Two random words for each counter `(first, second)`; the two broadcast.

    NumPy arrays are computed on the host, which spares a compilation.
    """
    xp = np if all(isinstance(a, np.ndarray) for a in (key, first, second)) else jnp
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = xp.broadcast_arrays(xp.asarray(first, np.uint32), xp.asarray(second, np.uint32))
    left, right = left + key[0], right + key[1]
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << np.uint32(distance)) | (right >> np.uint32(32 - distance))) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right  # pyright: ignore[reportReturnType]


def written_out(equation: JaxprEqn) -> Replacement | None:
    """For a draw or a split by `jax.random`, with the very bits that it would give."""
    if equation.primitive.name not in DRAWS or not jax.threefry_partitionable.value:
        return None
    (key,), shape = equation.invars, tuple(equation.params["shape"])
    width = equation.params.get("bit_width")
    is_threefry = str(getattr(key.aval, "dtype", "")) == "key<fry>"
    if not is_threefry or width not in (None, 32, 64) or math.prod(shape) >= 2**32:
        return None

    def replacement(keys: Array) -> list[Array]:
        whole = (*shape_of(key), *shape)
        words: Any = [
            jax.lax.broadcast_in_dim(word, whole, range(word.ndim))
            for word in jnp.unstack(jax.random.key_data(keys), axis=-1)
        ]
        places = jnp.broadcast_to(jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape), whole)
        high, low = threefry(words, np.uint32(0), places)
        if width is None:
            return [jax.random.wrap_key_data(jnp.stack([high, low], -1), impl="threefry2x32")]
        if width == 32:
            return [high ^ low]
        return [(high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)]

    return replacement
