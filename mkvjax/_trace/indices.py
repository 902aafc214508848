"""Finds a constant index that is out of bounds, which JAX would clamp or drop in silence."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.lax import GatherScatterMode

from .jaxprs import CALLS, interpret, run_equation, shape_of
from .program import Trace
from .tracers import is_tracer, untraced

# Gives a value that depends on no real input; None stands for any other. Few are ever needed.
Known = Callable[[], Any] | None


def check_indices(name: str, trace: Trace) -> None:
    def apply(equation: JaxprEqn, operands: list[Known]) -> Sequence[Known]:
        if equation.primitive.name in CALLS:
            return run(equation.params[CALLS[equation.primitive.name]], operands)
        for inner in jaxprs_in_params(equation.params):
            interpret(
                inner, [None] * len(inner.constvars), [None] * len(inner.invars), apply, _known
            )
        for index, size in _out_of_bounds(equation, operands):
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
