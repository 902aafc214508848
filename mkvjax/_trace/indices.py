"""Finds a constant index that is out of bounds, which JAX would clamp or drop in silence."""

import dis
import functools
import itertools
import os
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.lax import GatherScatterMode

from .jaxprs import CALLS, interpret, run_equation, shape_of
from .program import Trace
from .tracers import is_tracer, untraced

# Gives a value that depends on no real input; None stands for any other. Few are ever needed.
Known = Callable[[], Any] | None

_JAX = os.path.dirname(jax.__file__) + os.sep
# The files of JAX whose functions take an index as it was written.
_INDEXING = ("array_methods.py", "core.py", "indexing.py", "slicing.py")


def check_indices(name: str, trace: Trace) -> None:
    def apply(equation: JaxprEqn, operands: list[Known]) -> Sequence[Known]:
        if equation.primitive.name in CALLS:
            return run(equation.params[CALLS[equation.primitive.name]], operands)
        if equation.primitive.name == "cond" and operands[0] is not None:
            return run(equation.params["branches"][int(operands[0]())], operands[1:])
        for inner in jaxprs_in_params(equation.params):
            interpret(
                inner, [None] * len(inner.constvars), [None] * len(inner.invars), apply, _known
            )
        for index, size in _out_of_bounds(equation, operands):
            if _is_meant(equation):
                break
            raise ValueError(
                f"{name} uses index {index} on an axis of size {size}. Check that x0 has all the "
                "coordinates that it needs. To index past an end on purpose, say so, as in "
                "x.at[i].get(mode='clip')."
            )
        given = [each for each in operands if each is not None]
        if len(given) < len(operands) or equation.effects:
            return [None] * len(equation.outvars)
        results = functools.cache(lambda: run_equation(equation, [each() for each in given]))
        return [lambda place=place: results()[place] for place in range(len(equation.outvars))]

    def run(closed: Any, arguments: list[Known]) -> list[Known]:
        return interpret(closed.jaxpr, [*map(_known, closed.consts)], arguments, apply, _known)

    whole = [
        _known(a) if jnp.issubdtype(a.dtype, jnp.integer) else None for _, a in trace.parameters
    ]
    with untraced():
        run(trace.closed, whole + [None] * sum(trace.argument_sizes))


def _known(value: Any) -> Known:
    return None if is_tracer(value) else lambda: value


def _is_meant(equation: JaxprEqn) -> bool:
    """Whether one of JAX's own functions made the index, or its writer gave a `mode`.

    Only the calls that led to it can tell, since `mode="drop"` and no mode have one trace.
    """
    traceback = equation.source_info.traceback
    calls = [*zip(*traceback.raw_frames(), strict=True)] if traceback else []  # innermost first
    for (callee, _), (caller, place) in itertools.pairwise(calls):
        if not caller.co_filename.startswith(_JAX):
            is_written = os.path.basename(callee.co_filename) in _INDEXING
            return not is_written or "mode" in _keywords_at(caller, place)
    return False


def _keywords_at(code: types.CodeType, place: int) -> list[Any]:
    """Of the call at this place. Python loads them as one tuple, just before it."""
    before = [each for each in dis.get_instructions(code) if each.offset <= place][-3:]
    loaded = [code.co_consts[each.arg or 0] for each in before if each.opcode in dis.hasconst]
    return [name for names in loaded if isinstance(names, tuple) for name in names]


def _out_of_bounds(equation: JaxprEqn, operands: list[Known]) -> Iterator[tuple[int, int]]:
    """Each index as the user wrote it, with the size of its axis."""
    name, parameters = equation.primitive.name, equation.params
    mode, numbers = parameters.get("mode"), parameters.get("dimension_numbers")
    is_scatter = name.startswith("scatter") and mode != GatherScatterMode.CLIP
    if name in ("dynamic_slice", "dynamic_update_slice"):
        starts = operands[1 if name == "dynamic_slice" else 2 :]
        indices = {axis: np.asarray(start()) for axis, start in enumerate(starts) if start}
    elif is_scatter or (name == "gather" and mode == GatherScatterMode.PROMISE_IN_BOUNDS):
        if operands[1] is None or numbers is None:
            return
        axes = numbers.scatter_dims_to_operand_dims if is_scatter else numbers.start_index_map
        indices = dict(zip(axes, np.moveaxis(np.asarray(operands[1]()), -1, 0), strict=True))
    else:
        return
    for axis, values in indices.items():
        size = shape_of(equation.invars[0])[axis]
        outside = values[(values < 0) | (values >= size)]
        # Histograms and segment sums drop some of their updates on purpose, but not all.
        if outside.size and (not is_scatter or outside.size == values.size):
            # JAX has added the size to a negative index.
            yield int(outside[0]) - size * bool(outside[0] < 0), size
