"""Rewrites a function of small arrays as a function of their single elements.

XLA's CPU back end vectorises badly over a short axis. After the rewrite, and a `vmap`, every
coordinate is an array of its own and the whole kernel is one elementwise loop. A value is held
as a NumPy array of objects, each a JAX scalar, so that NumPy does the rearranging.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .jaxprs import CALLS, ELEMENTWISE, equations_in, interpret, run_equation, shape_of, sizes_in
from .linear import inner_function
from .rearranging import rearranged

_REARRANGEMENTS = """
    broadcast_in_dim concatenate dot_general iota pad reshape rev slice split squeeze stack
    transpose unstack
"""
# Past these sizes, splitting by rows costs more to compile than it saves.
_MOST_ROWS, _LARGEST_VALUE, _MOST_ROW_OPERATIONS = 16, 64, 1000
_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def by_element(
    function: Callable[..., Sequence[Array]], like: Sequence[jax.ShapeDtypeStruct]
) -> Callable[[Sequence[Array]], list[Array]]:
    """A function from all elements of the arguments, in order, to all those of the results.

    It drops custom derivative rules, so differentiate before splitting.
    """
    closed = jax.make_jaxpr(function)(*like)

    def split_function(scalars: Sequence[Array]) -> list[Array]:
        remaining = iter(scalars)
        arguments = [_filled(value.shape, lambda _: next(remaining)) for value in like]
        return [scalar for result in _run(closed, arguments) for scalar in result.flat]

    return split_function


def splits_wholly(jaxpr: Jaxpr) -> bool:
    """Whether nothing but operations on scalars is left of it, and of its derivatives."""
    known = {*ELEMENTWISE, *_REDUCTIONS, *_REARRANGEMENTS.split(), *CALLS}
    return all(equation.primitive.name in known for equation in equations_in(jaxpr))


def by_rows(
    function: Callable[..., PyTree[Array]],
    *arguments: PyTree[Array],
    most_operations: int = _MOST_ROW_OPERATIONS,
) -> PyTree[Array]:
    """Maps over the last axis of everything. If values are small, each row is its own array."""
    leaves, structure = jax.tree.flatten(arguments)
    like = [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
    closed, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*like)
    sizes = [*map(np.size, closed.consts), *(each.size for each in like), *sizes_in(closed.jaxpr)]
    is_small = 0 < min(sizes) <= max(sizes) <= _LARGEST_VALUE and sum(sizes) <= most_operations
    is_small &= max(each.size for each in like) <= _MOST_ROWS
    if not (is_small and splits_wholly(closed.jaxpr)):
        results = jax.vmap(jaxpr_as_fun(closed), -1, -1)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def spread(scalar: Array, row: Array) -> Array:
        """As wide as a row, so that its gradient is summed once, and not once for each use."""
        return jnp.where(True, scalar, row) if scalar.dtype == row.dtype else scalar

    def on_scalars(scalars: list[Array]) -> list[list[Array]]:
        remaining = iter(scalars)
        split = [_filled(each.shape, lambda _: next(remaining)) for each in like]
        like_row = jax.lax.stop_gradient(scalars[0])
        constants = [
            _filled(c.shape, lambda at, c=c: spread(c[at], like_row))
            for c in map(_elements, closed.consts)
        ]
        apply = functools.partial(_apply, inlined=("jit",))
        return [list(r.flat) for r in interpret(closed.jaxpr, constants, split, apply, _elements)]

    count = leaves[0].shape[-1]
    rows = jax.vmap(on_scalars)(
        [row for leaf in leaves for row in jnp.unstack(leaf.reshape(-1, count))]
    )
    pairs = zip(rows, jax.tree.leaves(shapes), strict=True)
    results = [jnp.stack(each).reshape(*shape.shape, count) for each, shape in pairs]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def without_unit_axes(thunk: Callable[[], PyTree[Array]]) -> PyTree[Array]:
    """Calls `thunk`, on scalars if no value in it has more than one element.

    In one dimension, means and the parameters' gradients would be sums over arrays whose last axis
    has length 1, which XLA's CPU back end does thirty times slower.
    """
    closed, shapes = jax.make_jaxpr(thunk, return_shape=True)()
    if all(size == 1 for size in (*map(np.size, closed.consts), *sizes_in(closed.jaxpr))):
        results = [jnp.reshape(r.flat[0], r.shape) for r in _run(closed, [], inlined=("jit",))]
    else:
        results = jaxpr_as_fun(closed)()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(
    closed: Any, arguments: Sequence[np.ndarray], inlined: Collection[str] = tuple(CALLS)
) -> list[np.ndarray]:
    constants = [_elements(constant) for constant in closed.consts]
    apply = functools.partial(_apply, inlined=inlined)
    return interpret(closed.jaxpr, constants, arguments, apply, _elements)


def _filled(shape: tuple[int, ...], element: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    result = np.empty(shape, object)
    for index in np.ndindex(shape):
        result[index] = element(index)
    return result


def _elements(array: Any) -> np.ndarray:
    shape = np.shape(array)
    if math.prod(shape) == 1:
        return _filled(shape, lambda _: array.reshape(()) if shape else array)
    return _filled(shape, lambda index: array[index])


def _apply(
    equation: JaxprEqn, operands: list[np.ndarray], inlined: Collection[str]
) -> Sequence[np.ndarray]:
    name, parameters = equation.primitive.name, equation.params
    if name in inlined:
        return _run(parameters[CALLS[name]], operands, inlined)
    if function := inner_function(equation):
        return _run(jax.make_jaxpr(function)(*(v.aval for v in equation.invars)), operands, inlined)
    if (moved := rearranged(equation, operands)) is not None:
        return moved
    if all(operand.size for operand in operands) and len(equation.outvars) == 1:
        result = _split_operation(equation, operands, shape_of(equation.outvars[0]))
        if result is not None:
            return [result]
    # Any other operation runs whole, between a stack and an unstack.
    whole = [
        jnp.asarray(list(operand.flat), atom.aval.dtype).reshape(operand.shape)  # pyright: ignore
        for operand, atom in zip(operands, equation.invars, strict=True)
    ]
    return [_elements(result) for result in run_equation(equation, whole)]


def _split_operation(
    equation: JaxprEqn, operands: list[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    name, parameters = equation.primitive.name, equation.params
    if name in ELEMENTWISE:
        spread = [np.broadcast_to(operand, shape) for operand in operands]
        return _filled(
            shape, lambda at: equation.primitive.bind(*(each[at] for each in spread), **parameters)
        )
    if name in _REDUCTIONS:
        return _reduce(_REDUCTIONS[name], operands[0], parameters["axes"])
    match name:
        case "iota":
            return _filled(
                shape, lambda at: np.array(at[parameters["dimension"]], parameters["dtype"])
            )
        case "dot_general" if len({str(v.aval.dtype) for v in _atoms(equation)}) == 1:
            return _product(operands[0], operands[1], parameters["dimension_numbers"])
    return None


def _atoms(equation: JaxprEqn) -> list[Any]:
    return [*equation.invars, *equation.outvars]


def _reduce(combine: Callable[..., Array], operand: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(operand, axes, range(-len(axes), 0))
    shape = moved.shape[: moved.ndim - len(axes)]
    return _filled(shape, lambda at: functools.reduce(combine, moved[(*at, ...)].flat))


def _product(left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    (left_summed, right_summed), (left_batch, right_batch) = dimensions

    def arrange(operand: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(operand.ndim) if axis not in (*batch, *summed)]
        moved = operand.transpose([*batch, *free, *summed])
        return moved.reshape(*moved.shape[: len(batch) + len(free)], -1)

    left, right = arrange(left, left_batch, left_summed), arrange(right, right_batch, right_summed)
    batches, rows = len(left_batch), left.ndim - 1

    def entry(at: tuple[int, ...]) -> Array:
        terms = map(jax.lax.mul, left[at[:rows]], right[at[:batches] + at[rows:]])
        return functools.reduce(jax.lax.add, terms)

    return _filled(left.shape[:-1] + right.shape[batches:-1], entry)
