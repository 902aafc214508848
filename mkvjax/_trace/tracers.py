"""Tells traced values from concrete ones."""

import contextlib
from typing import Any

import jax
import jax.core
import numpy as np


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def untraced() -> contextlib.AbstractContextManager[Any]:
    """A context in which operations on concrete values run at once, whatever is being traced."""
    return jax.core.eval_context()


def differentiated_at(number: jax.Array) -> np.ndarray | None:
    """The value of `number`, if one derivative is being taken in it and nothing else traces it."""
    found = []

    @jax.custom_jvp
    def identity(value: Any) -> Any:
        return value

    @identity.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if not is_tracer(primals[0]):
            found.append(np.asarray(primals[0]))
        return primals[0], tangents[0]

    identity(number)
    return found[0] if found else None
