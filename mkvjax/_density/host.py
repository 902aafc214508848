"""The context in which the solver computes."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """In float64, which not every accelerator has."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(in_float64())
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(_ONE_THREAD)
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """The model's own float32 arrays are widened as they are used."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        yield


class _OneThread:
    """BLAS's threads, which spin between its many small calls, would double the time.

    The limit is the whole process's, so the last solve to end lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = self._libraries.limit(limits=1, user_api="blas")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()
