"""Ends the command promptly on Ctrl-C, and on the SIGTERM with which a scheduler ends a job."""

import _thread
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

INTERRUPTED = 130
_REMINDER_SECONDS = 0.1


@contextlib.contextmanager
def heeded() -> Iterator[Callable[[], None]]:
    """Exits at once, until the function given is called. Then it lets work be saved first."""
    pressed = threading.Event()

    def interrupt(*_: Any) -> None:
        if not pressed.is_set():
            pressed.set()
            threading.Thread(target=_remind, daemon=True).start()
        if not follows_an_interrupt(sys.exception()):  # Else work is being saved.
            raise KeyboardInterrupt

    _on_signals(lambda *_: _exit())
    try:
        yield lambda: _on_signals(interrupt)
    finally:
        _on_signals(lambda *_: _exit())
        if pressed.is_set():
            _exit()


def _on_signals(handler: Callable[..., Any]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _remind() -> NoReturn:
    """An exception is lost if it is raised in a destructor, or in an import that may fail."""
    while True:
        time.sleep(_REMINDER_SECONDS)
        _thread.interrupt_main()


def follows_an_interrupt(error: BaseException | None) -> bool:
    """Whether it is one, or arose while one was being handled."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _exit() -> NoReturn:
    """Without the interpreter's shutdown, which crashes while a thread is compiling."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            stream.flush()
    os._exit(INTERRUPTED)
