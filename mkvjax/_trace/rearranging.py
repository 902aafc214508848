"""Runs in NumPy the operations that only move elements, whatever those stand for."""

import numpy as np
from jax.extend.core import JaxprEqn

from .jaxprs import shape_of


def rearranged(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """Its results, or None if it is no such operation."""
    if not (operands and equation.outvars):
        return None
    name, parameters, first = equation.primitive.name, equation.params, operands[0]
    shape = shape_of(equation.outvars[0])
    match name:
        case "reshape":
            return [first.transpose(parameters["dimensions"] or range(first.ndim)).reshape(shape)]
        case "squeeze":
            return [first.reshape(shape)]
        case "broadcast_in_dim":
            kept = dict(zip(parameters["broadcast_dimensions"], first.shape, strict=True))
            aligned = first.reshape([kept.get(axis, 1) for axis in range(len(shape))])
            return [np.broadcast_to(aligned, shape)]
        case "slice":
            strides = parameters["strides"] or [1] * len(shape)
            cuts = map(slice, parameters["start_indices"], parameters["limit_indices"], strides)
            return [first[(*cuts, ...)]]
        case "concatenate":
            return [np.concatenate(operands, parameters["dimension"])]
        case "stack":
            return [np.stack(operands, parameters["axis"])]
        case "tile":
            return [np.tile(first, parameters["reps"])]
        case "transpose":
            return [first.transpose(parameters["permutation"])]
        case "rev":
            return [np.flip(first, parameters["dimensions"])]
        case "unstack":
            rows = np.moveaxis(first, parameters["axis"], 0)
            return [rows[place, ...] for place in range(len(rows))]
        case "split":
            return np.split(first, np.cumsum(parameters["sizes"])[:-1], parameters["axis"])
        case "pad":
            return [_padded(first, operands[1], parameters["padding_config"], shape)]
    return None


def _padded(
    array: np.ndarray,
    padding: np.ndarray,
    sides: tuple[tuple[int, ...], ...],
    shape: tuple[int, ...],
) -> np.ndarray:
    """A negative side cuts elements off."""
    result, taken, put = np.broadcast_to(padding, shape).copy(), [], []
    for (low, _, gap), before, after in zip(sides, array.shape, shape, strict=True):
        places = low + (gap + 1) * np.arange(before)
        taken.append(np.flatnonzero((places >= 0) & (places < after)))
        put.append(places[taken[-1]])
    result[np.ix_(*put)] = array[np.ix_(*taken)]
    return result
