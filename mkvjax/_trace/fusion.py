"""Keeps XLA's CPU back end from fusing what is quicker as two loops."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with both stored. No fusion reaches through a branch.

    A fused chain may be too long for a CPU to overlap, or be computed again for each of its uses.
    """
    like = jax.eval_shape(function, *arguments)
    always = jax.lax.optimization_barrier(jnp.bool(True))
    return jax.lax.cond(always, function, lambda *_: jax.tree.map(jnp.zeros_like, like), *arguments)
