"""`jax.jit` for functions of arbitrary pytrees, with the CPU's options where they are allowed."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .context import insulated
from .leaves import is_traced

Options = tuple[tuple[str, Any], ...]

# Each holds some megabytes and memory maps, and the least recently used is let go.
_MOST_PROGRAMS = 128
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", "512")
# This library fusion takes reductions out of XLA's own loops, which slows a pair sum.
_NO_YNN = ("xla_cpu_experimental_ynn_fusion_type", "")
# These compile a third sooner, and slow nothing but a pair sum.
_QUICKLY = [("xla_backend_optimization_level", 1), ("xla_cpu_parallel_codegen_split_count", 1)]


def options_for(platform: str, has_pairs: bool) -> Options:
    """Those that help and that this XLA knows. Only an untransformed program can take any."""
    if platform != "cpu":
        return ()
    return tuple(filter(_is_known, [_WIDE_VECTORS, *([_NO_YNN] if has_pairs else _QUICKLY)]))


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Calls `function` compiled. Arrays in `args` are traced, and the rest is static."""
    arrays, form = _split(args)
    return _entry(function, (), form).jitted(arrays)


class Executable:
    """A program that is traced and lowered ahead, to be compiled and called from any thread.

    A thread does not inherit JAX's context managers, so it must not do the tracing.
    """

    def __init__(self, lowered: jax.stages.Lowered):
        self._stage: jax.stages.Lowered | jax.stages.Compiled = lowered
        self._x64 = jax.enable_x64.value
        self._lock = threading.Lock()
        self._analysis: Any = None

    def compile(self) -> jax.stages.Compiled:
        with self._lock, jax.enable_x64(self._x64):
            if isinstance(self._stage, jax.stages.Lowered):
                self._stage = self._stage.compile()
                self._analysis = self._stage.memory_analysis()
            return self._stage

    @property
    def scratch_bytes(self) -> int:
        self.compile()
        return getattr(self._analysis, "temp_size_in_bytes", 0)

    @property
    def bytes_needed(self) -> int:
        """On each device, for a call whose arguments are there already."""
        return self.scratch_bytes + getattr(self._analysis, "output_size_in_bytes", 0)

    def __call__(self, *args: Any) -> Any:
        """Takes the same arrays as the function, in order; static arguments may be left out."""
        compiled = self.compile()
        with jax.enable_x64(self._x64), insulated():
            return jax.block_until_ready(compiled([*filter(_is_array, jax.tree.leaves(args))]))


def executable(
    function: Callable[..., Any], options: Options, device: Any, *args: Any
) -> Executable:
    """`function`, for arguments like `args` on `device`."""
    arrays, form = _split(args)
    entry = _entry(function, options, form)
    traced = entry.jitted.trace(arrays)
    # JAX keeps one jaxpr for each of its settings.
    if (traced.jaxpr, device) not in entry.executables:
        entry.executables[traced.jaxpr, device] = Executable(traced.lower())
    return entry.executables[traced.jaxpr, device]


def evaluated(function: Callable[..., Any], *args: Any) -> Any:
    """The result in NumPy arrays, also within the caller's `jit`; None if `args` are traced."""
    if is_traced(args):
        return None
    return jax.device_get(executable(function, (), None, *args)(*args))


class _Slot(NamedTuple):
    """Stands for an array among the arguments."""

    shape: tuple[int, ...]
    dtype: Any


class _Entry(NamedTuple):
    jitted: Any
    executables: dict[Any, Executable]


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _split(args: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(args)
    rest = tuple(_Slot(leaf.shape, leaf.dtype) if _is_array(leaf) else leaf for leaf in leaves)
    return [*filter(_is_array, leaves)], (rest, structure)


@functools.lru_cache(_MOST_PROGRAMS)
def _entry(function: Callable[..., Any], options: Options, form: Any) -> _Entry:
    """A `jit` of its own for each form, since JAX forgets a program only with its function."""

    def joined(arrays: list[Any]) -> Any:
        (rest, structure), remaining = form, iter(arrays)
        leaves = [next(remaining) if isinstance(leaf, _Slot) else leaf for leaf in rest]
        return function(*jax.tree.unflatten(structure, leaves))

    joined.__name__ = function.__name__
    return _Entry(jax.jit(joined, compiler_options=dict(options) or None), {})


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
