"""Keys as two words, and new ones from them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from mkvjax._trace.cipher import threefry
from mkvjax._trace.tracers import is_tracer

Words = UInt32[Array, "2"]

# Far from the counters that jax.random.split and fold_in use on the same key.
_FIRST_DERIVED_COUNTER = 0x6D6B7600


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
