"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011).

The rounds are written out, so that XLA fuses them with whatever uses the bits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from mkvjax._trace.tracers import is_tracer

Words = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Far from the counters that jax.random.split and fold_in use on the same key.
_FIRST_DERIVED_COUNTER = 0x6D6B7600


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


def derive(key: Words, purpose: int, indices: Any) -> UInt32[Array, "*indices 2"]:
    """An independent key for each purpose and index."""
    left, right = threefry(key, np.array(_FIRST_DERIVED_COUNTER + purpose, np.uint32), indices)
    return left.__array_namespace__().stack([left, right], axis=-1)


def words_of(key: PRNGKeyArray) -> Any:
    """Two words from a typed or a raw JAX key, of any generator."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else key
    shapes = [data.shape[-1:]] if typed else [(1,), (2,), (4,)]
    if getattr(data, "dtype", None) != np.uint32 or data.shape not in shapes:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}.")
    if data.shape != (2,):
        first, *pairs = jnp.pad(data, (0, len(data) % 2)).reshape(-1, 2)
        data = functools.reduce(lambda key, pair: jnp.stack(threefry(key, *pair)), pairs, first)
    return data if is_tracer(data) else np.asarray(data)
