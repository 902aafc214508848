"""Turns errors and warnings into lines that a user can act on."""

import functools
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import typer

from mkvjax._base.errors import DivergenceError
from mkvjax._base.exhaustion import as_memory_error

from .interrupts import INTERRUPTED, follows_an_interrupt

Arguments = ParamSpec("Arguments")

_SELF_EXPLAINING = (ValueError, TypeError, MemoryError, DivergenceError)


def say(message: str) -> None:
    """On standard error, and on one line, so that a log can be searched."""
    print(message, file=sys.stderr, flush=True)


def plainly(command: Callable[Arguments, None]) -> Callable[Arguments, None]:
    @functools.wraps(command)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        try:
            with as_memory_error(), warnings.catch_warnings():
                warnings.filterwarnings("default", module=r"mkvjax\.")
                warnings.showwarning = _show_warning
                command(*args, **kwargs)
        except (typer.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, Exception):
                if os.environ.get("MKVJAX_TRACEBACK"):
                    raise
                say(f"Error: {_explained(error)}")
            if not follows_an_interrupt(error):
                raise typer.Exit(1) from None
            say("Interrupted." + " The same command goes on from here." * bool(kwargs.get("out")))
            raise typer.Exit(INTERRUPTED) from None

    return wrapped


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    elif type(error).__module__.startswith("mkvjax") or type(error) in _SELF_EXPLAINING:
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    notes = [note for note in getattr(error, "__notes__", []) if "JAX has removed" not in note]
    return " ".join([text, *notes, *_place_in_user_code(error)])


def _place_in_user_code(error: BaseException | None) -> list[str]:
    places = []
    while error is not None and not places:
        places = [
            f"(At line {line} of {frame.f_code.co_filename}.)"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").startswith("mkvjax_user_code")
        ]
        error = error.__cause__
    return places[-1:]
