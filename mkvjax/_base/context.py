"""Keeps the caller's JAX context from reaching into a run."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, PartitionSpec

from mkvjax._trace.tracers import untraced

from .exhaustion import as_memory_error
from .leaves import is_traced

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_NO_MESH = AbstractMesh((), ())


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Runs `function` insulated, and hands what is traced back to the caller's mesh."""

    def handed_back(leaf: Any) -> Any:
        is_spread = is_traced(leaf) and not jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if is_spread else leaf

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with as_memory_error(), insulated():
            # A device may run out of memory after the call that started its work has returned.
            result = function(*args, **kwargs)
            jax.block_until_ready([leaf for leaf in jax.tree.leaves(result) if not is_traced(leaf)])
        mesh = jax.sharding.get_abstract_mesh()
        is_typed = mesh.explicit_axes and not mesh.manual_axes
        return jax.tree.map(handed_back, result) if is_typed else result

    return wrapped


@contextlib.contextmanager
def insulated() -> Iterator[None]:
    """Without the debugging modes and the caller's mesh.

    A run is traced in any case, explains its own NaNs, and spreads itself over `devices`.
    """
    with contextlib.ExitStack() as stack:
        for mode in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
            stack.enter_context(mode(False))
        mesh = jax.sharding.get_abstract_mesh()
        # Within the caller's own `shard_map`, a run is one device's work already.
        if not mesh.empty and not mesh.manual_axes:
            if is_staged():
                stack.enter_context(jax.sharding.use_abstract_mesh(_NO_MESH))
            else:
                with untraced():  # `grad` and `vmap` alone hold no mesh
                    stack.enter_context(jax.set_mesh(None))
        yield


def is_staged() -> bool:
    """Inside `jit` or `scan`, even an operation on a constant is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def on_device(tree: Any) -> Any:
    """With JAX arrays for NumPy's. The others may span hosts, and stay where they are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)
