"""Errors, and the checks of plain numbers and names that raise them."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from mkvjax._trace.tracers import is_tracer


class DivergenceError(RuntimeError):
    """Particles have become NaN or infinite. The message names the time and the remedy."""


def real_number(name: str, value: Any) -> float:
    if is_tracer(value):
        raise TypeError(f"{name} fixes the shape of a run, so it cannot be a traced value.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = np.asarray(value)[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    # The shortest decimal, so that a float32 0.01 gives the same step count as 0.01.
    number = float(str(value)) if isinstance(value, np.floating) else float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}.")
    return number


def positive_count(name: str, value: Any) -> int:
    number = real_number(name, value)
    if number < 1 or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of at least 1, got {value}.")
    return int(number)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {value!r}.")
    return bool(value)


def spelling(text: str) -> str:
    """What is left of a name without letter case and separators."""
    return "".join(character for character in text.casefold() if character not in " -_")


def suggestion(text: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, and one that lists them all."""
    by_spelling = {spelling(option): option for option in known}
    close = difflib.get_close_matches(spelling(text), by_spelling, n=1)
    guess = f"Did you mean {by_spelling[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(known)}."


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    """The known name that `value` spells."""
    for option in known:
        if isinstance(value, str) and spelling(value) == spelling(option):
            return option
    raise ValueError(f"Unknown {name} {value!r}. {suggestion(str(value), known)}")
