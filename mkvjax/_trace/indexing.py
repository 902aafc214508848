"""Follows forms through reads and writes at known indices."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .forms import STEADY, Forms, added, as_forms, blurred, forms, is_forms, multiplied
from .jaxprs import shape_of

_UPDATES = {
    "scatter": lambda old, new: new,
    "scatter-add": added,
    "scatter-sub": lambda old, new: added(old, new, "sub"),
    "scatter-mul": multiplied,
}
# Places are numbered in float32, to be exact up to this many.
_MOST_PLACES = 2**24


def indexed(equation: JaxprEqn, operands: list[np.ndarray]) -> list[Forms] | None:
    """Its results, or None if it is no such operation."""
    name, table = equation.primitive.name, operands[0]
    if table.size >= _MOST_PLACES:
        return None
    if name == "dynamic_slice" and not any(map(is_forms, operands[1:])):
        return [table[_window(table, operands[1:], shape_of(equation.outvars[0]))]]
    if name == "dynamic_update_slice" and not any(map(is_forms, operands[2:])):
        result = as_forms(table).copy()
        result[_window(table, operands[2:], operands[1].shape)] = as_forms(operands[1])
        return [result]
    if name == "gather" and not is_forms(operands[1]):
        places = np.arange(table.size, dtype=np.int32).reshape(table.shape)
        taken = equation.primitive.bind(places, operands[1], **equation.params | {"fill_value": -1})
        fill = equation.params["fill_value"]
        outside = forms(STEADY) if fill is None else as_forms(np.asarray(fill))
        return [np.where(np.asarray(taken) < 0, outside, table.flat[np.asarray(taken)])]
    # `x.at[i].apply(f)` is a plain scatter with a function of its own.
    is_applied = name == "scatter" and equation.params["update_jaxpr"] is not None
    if name in _UPDATES and not is_applied and not is_forms(operands[1]):
        return [_scattered(equation, as_forms(table), operands[1], as_forms(operands[2]))]
    return None


def _window(table: np.ndarray, starts: list[np.ndarray], shape: tuple[int, ...]) -> Any:
    sides = zip(starts, table.shape, shape, strict=True)
    firsts = [min(max(int(start), 0), whole - size) for start, whole, size in sides]
    return (*(slice(first, first + size) for first, size in zip(firsts, shape, strict=True)), ...)


def _scattered(equation: JaxprEqn, table: Forms, indices: np.ndarray, updates: Forms) -> Forms:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    targets = np.asarray(_targets(table.shape, updates.shape, numbers, mode, indices), int) - 1
    targets, new = targets[targets >= 0], updates[targets >= 0]
    result = table.flatten()
    result[targets] = _UPDATES[equation.primitive.name](result[targets], new)
    result[np.bincount(targets, minlength=table.size) > 1] = blurred([table, updates])
    return result.reshape(table.shape)


@functools.partial(jax.jit, static_argnums=range(4))
def _targets(
    table: tuple[int, ...], updates: tuple[int, ...], numbers: Any, mode: Any, indices: Any
) -> Any:
    """For each update, the place that it goes to, from 1; the transpose of a scatter reads that."""
    places = 1 + jnp.arange(math.prod(table), dtype=np.float32).reshape(table)

    def scatter(new: Any) -> Any:
        return jax.lax.scatter_add(0 * places, indices, new, numbers, mode=mode)

    return jax.vjp(scatter, jnp.zeros(updates, np.float32))[1](places)[0]
