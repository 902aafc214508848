"""Runs points side by side, as far as the cores and the memory allow.

On a CPU each point calls the one compiled program from its own thread. Under `vmap` its rounding
would depend on its place in the batch, and so on the other points.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Self

import jax

from mkvjax._base.exhaustion import as_memory_error
from mkvjax._base.machine import core_count
from mkvjax._loop.capacity import bytes_available

from .study import Job

# A thread does not inherit these from the context that the sweep was called in.
_SETTINGS = (
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
)
_SHARE_OF_MEMORY = 0.25


class Batch:
    """A context. If it is left by an exception, `stopping` is set for the running points."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._width = core_count()
        self._pool = futures.ThreadPoolExecutor(self._width)
        self._running: set[futures.Future[None]] = set()
        self._has_compiled = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._wait_until(0)
        finally:
            self.stopping.set()
            self._pool.shutdown()

    def run(self, job: Job, work: Callable[[], None]) -> None:
        room = self._room_for(job) if self._has_compiled else 1
        self._wait_until(room - 1)
        if room == 1:
            work()
            self._has_compiled = True
            return
        values = [setting.value for setting in _SETTINGS]

        def in_context() -> None:
            with contextlib.ExitStack() as stack:
                for setting, value in zip(_SETTINGS, values, strict=True):
                    stack.enter_context(setting(value))
                work()

        self._running.add(self._pool.submit(in_context))

    def _room_for(self, job: Job) -> int:
        """How many points like this may run at once."""
        if job.placement.devices or job.placement.platform != "cpu":
            return 1  # A device takes one call at a time.
        try:
            with as_memory_error():
                if not job.terms:  # An adaptive point has a budget of time.
                    return 1
        except (MemoryError, TypeError, ValueError):  # Running it records the reason.
            return 1
        fitting = _SHARE_OF_MEMORY * bytes_available(job.placement.device) / job.bytes_needed
        return max(1, min(self._width, int(fitting)))

    def _wait_until(self, running: int) -> None:
        while len(self._running) > running:
            done, self._running = futures.wait(self._running, return_when=futures.FIRST_COMPLETED)
            for future in done:
                future.result()
