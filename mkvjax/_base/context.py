"""Keeps the caller's JAX context from reaching into a run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import numpy as np
from jax.sharding import AbstractMesh

from .leaves import is_traced


@contextlib.contextmanager
def insulated() -> Iterator[None]:
    """Without the debugging modes and the caller's mesh. Every entry point runs in this.

    A run is traced in any case, explains its own NaNs, and spreads itself over `devices`.
    """
    with contextlib.ExitStack() as stack:
        for mode in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
            stack.enter_context(mode(False))
        mesh = jax.sharding.get_abstract_mesh()
        # Within the caller's own `shard_map`, a run is one device's work already.
        if not mesh.empty and not mesh.manual_axes:
            if is_staged():
                stack.enter_context(jax.sharding.use_abstract_mesh(AbstractMesh((), ())))
            else:
                with jax.core.eval_context():  # `grad` and `vmap` alone hold no mesh
                    stack.enter_context(jax.set_mesh(None))
        yield


def is_staged() -> bool:
    """Inside `jit` or `scan`, even an operation on a constant is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def on_device(tree: Any) -> Any:
    """With JAX arrays for NumPy's. The others may span hosts, and stay where they are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)
