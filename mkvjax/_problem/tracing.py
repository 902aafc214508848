"""Traces a user's function, and refuses one that a trace would misrepresent."""

import collections
import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mkvjax._trace.digest import hash_of
from mkvjax._trace.indices import check_indices
from mkvjax._trace.program import Program, Trace

# A draw from a few values can come out the same again, so one more trace would not do.
_REPEATS = 5
_SAMPLED_ELEMENTS = 256
_checked: collections.deque[tuple[str, str]] = collections.deque(maxlen=1024)


def traced(
    name: str, function: Callable[..., Any], owner: Any, *like: Any, **named: Any
) -> Program:
    return traced_whole(name, function, owner, *like, **named)[0]


def traced_whole(
    name: str, function: Callable[..., Any], owner: Any, *like: Any, **named: Any
) -> tuple[Program, Trace]:
    """Every call traces, as only that shows what a function reads. A new program is checked."""
    try:
        trace = Trace.of(function, owner, *like, **named)
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"{name} uses a parameter or a position as a Python value, as in "
            "`if self.sigma > 0` or `math.sqrt(self.sigma)`. Use jax.numpy (jnp.where, jnp.sqrt), "
            "or declare the field with eqx.field(static=True)."
        ) from error
    program = trace.program()
    if (mark := _mark_of(program)) not in _checked:
        if _draws(mark, lambda: Trace.of(function, owner, *like, **named).program()):
            raise ValueError(
                f"{name} computes something else each time it is called, as with np.random or "
                "random. It is traced once, so one draw would serve all particles and steps. For "
                "noise, return its scale from diffusion. For a random start, give x0 as "
                "`lambda key: jax.random.normal(key, (d,))`. For a random parameter of each "
                "particle, draw it in x0 as one more coordinate, with no drift and no noise."
            )
        check_indices(name, trace)
        _checked.append(mark)
    return program, trace


def _mark_of(program: Program) -> tuple[str, str]:
    """All that could hold a draw or an index."""
    whole = [each for each in program.parameters if jnp.issubdtype(each.dtype, jnp.integer)]
    return program.code.digest.text, hash_of([*program.constants, *whole], _SAMPLED_ELEMENTS)


def _draws(mark: tuple[str, str], trace_again: Callable[[], Program]) -> bool:
    """Whether the program varies, or every trace takes from a global generator."""
    states = [_generators()]
    for _ in range(_REPEATS):
        if _mark_of(trace_again()) != mark:
            return True
        states.append(_generators())
    return len(set(states)) == len(states)


def _generators() -> int:
    state = np.random.get_state(legacy=False)
    words = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state)]
    return hash((random.getstate(), *words))
