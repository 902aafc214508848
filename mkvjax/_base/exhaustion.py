"""Turns XLA's many ways of running out of memory into Python's one."""

import contextlib
import re
import traceback
from collections.abc import Iterator

import jax

_XLAS_WORDS = re.compile(r"RESOURCE_EXHAUSTED|out[ _]of[ _]memory", re.IGNORECASE)


def is_exhaustion(error: BaseException) -> bool:
    if isinstance(error, jax.errors.JaxRuntimeError):
        return bool(_XLAS_WORDS.search(str(error)))
    # JAX's fast path for a repeated call raises XLA's status in this form.
    return isinstance(error, ValueError) and str(error).startswith("RESOURCE_EXHAUSTED")


@contextlib.contextmanager
def as_memory_error() -> Iterator[None]:
    """XLA may say so as it compiles, as it starts a program, or when a result is read."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not is_exhaustion(error):
            raise
        # The frames hold the failed run's arrays, whose room the next run needs.
        traceback.clear_frames(error.__traceback__)
        raise MemoryError(
            "The device ran out of memory. Use fewer particles or clouds, or more devices. "
            f"XLA says: {str(error).splitlines()[0]:.300}"
        ) from error
