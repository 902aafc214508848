"""`jax.jit` for functions of arbitrary pytrees, with the CPU's options where they are allowed."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

Options = tuple[tuple[str, Any], ...]

_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", "512")
# This library fusion takes reductions out of XLA's own loops, which slows a pair sum.
_NO_YNN = ("xla_cpu_experimental_ynn_fusion_type", "")


def options_for(platform: str, has_pairs: bool) -> Options:
    """Those that help and that this XLA knows. Only an untransformed program can take any."""
    if platform != "cpu":
        return ()
    return tuple(filter(_is_known, [_WIDE_VECTORS, _NO_YNN] if has_pairs else [_WIDE_VECTORS]))


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function` compiled. Arrays in `args` are traced, and the rest is static."""
    arrays, static = _split(args)
    return _jitted(function, ())(static, arrays)


class Executable:
    """A program that is traced and lowered ahead, to be compiled and called from any thread.

    A thread does not inherit JAX's context managers, so it must not do the tracing.
    """

    def __init__(self, lowered: jax.stages.Lowered):
        self._lowered = lowered
        self._x64 = jax.enable_x64.value
        self._lock = threading.Lock()
        self._compiled: jax.stages.Compiled | None = None
        self._scratch_bytes = 0

    def compile(self) -> jax.stages.Compiled:
        with self._lock, jax.enable_x64(self._x64):
            if self._compiled is None:
                self._compiled = self._lowered.compile()
                self._scratch_bytes = getattr(
                    self._compiled.memory_analysis(), "temp_size_in_bytes", 0
                )
            return self._compiled

    @property
    def scratch_bytes(self) -> int:
        self.compile()
        return self._scratch_bytes

    def __call__(self, *args: Any) -> Any:
        """Takes the same arrays as the function, in order; static arguments may be left out."""
        compiled = self.compile()
        with jax.enable_x64(self._x64):
            return jax.block_until_ready(compiled(_split(args)[0]))


# JAX keeps one jaxpr for each function, shapes and settings, for as long as they are of use.
_executables: "weakref.WeakKeyDictionary[Any, dict[Any, Executable]]" = weakref.WeakKeyDictionary()


def executable(
    function: Callable[..., Any], options: Options, device: Any, *args: Any
) -> Executable:
    """`function`, for arguments like `args` on `device`."""
    arrays, static = _split(args)
    traced = _jitted(function, options).trace(static, arrays)
    known = _executables.setdefault(traced.jaxpr, {})
    if device not in known:
        known[device] = Executable(traced.lower())
    return known[device]


def _split(args: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(args)
    is_array = [eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]
    arrays = [leaf for leaf, traced in zip(leaves, is_array, strict=True) if traced]
    rest = tuple(None if traced else leaf for leaf, traced in zip(leaves, is_array, strict=True))
    return arrays, (rest, structure)


@functools.cache
def _jitted(function: Callable[..., Any], options: Options) -> Any:
    def joined(static: Any, arrays: list[Any]) -> Any:
        (rest, structure), remaining = static, iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in rest]
        return function(*jax.tree.unflatten(structure, leaves))

    joined.__name__ = function.__name__
    return jax.jit(joined, static_argnums=0, compiler_options=dict(options) or None)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
