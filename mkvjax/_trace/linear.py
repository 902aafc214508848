"""A linear map with a transpose of our choosing.

`jax.custom_vjp` would rule out forward mode, and JAX's own transpose of a pair sum reduces
over the innermost axis, which is slow on a CPU. This primitive gives each mode its own loop.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Map = Callable[[list[Array], list[Array]], list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Maps:
    forward: Map
    transpose: Map
    residuals: int
    outputs: list[jax.ShapeDtypeStruct]


def linear_map(
    forward: Map,
    transpose: Map,
    residuals: Sequence[Array],
    tangents: Sequence[Array],
    outputs: list[jax.ShapeDtypeStruct],
) -> list[Array]:
    """`forward(residuals, tangents)`, whose transpose is `transpose(residuals, cotangents)`.

    Neither function may close over a traced value.
    """
    maps = _Maps(forward, transpose, len(residuals), outputs)
    return _primitive.bind(*residuals, *tangents, maps=maps)


def inner_function(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    """What this operation computes, if it is a linear map."""
    return (
        functools.partial(_evaluate, **equation.params)
        if equation.primitive is _primitive
        else None
    )


def opaque(function: Callable[[list[Array]], list[Array]], operands: list[Array]) -> list[Array]:
    """`function(operands)` as one operation, of which JAX can hoist no part out of a loop."""

    def whole(operands: list[Array], _: list[Array]) -> list[Array]:
        return function(operands)

    like = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands]
    return linear_map(whole, whole, operands, [], jax.eval_shape(function, like))


def _evaluate(*operands: Array, maps: _Maps) -> list[Array]:
    return maps.forward(list(operands[: maps.residuals]), list(operands[maps.residuals :]))


def _shapes(*_: Any, maps: _Maps) -> list[Any]:
    return [jax.core.ShapedArray(output.shape, output.dtype) for output in maps.outputs]


def _differentiate(primals: Any, tangents: Any, *, maps: _Maps) -> Any:
    filled = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *operands: _evaluate(*operands, maps=maps), list(primals), filled)


def _transpose(cotangents: Any, *operands: Any, maps: _Maps) -> list[Any]:
    filled = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    results = maps.transpose(list(operands[: maps.residuals]), filled)
    pairs = zip(operands[maps.residuals :], results, strict=True)
    return [None] * maps.residuals + [r if ad.is_undefined_primal(o) else None for o, r in pairs]


def _batch(operands: Any, axes: Any, *, maps: _Maps) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    tangents = [
        jnp.broadcast_to(operand, (size, *operand.shape))
        if axis is None
        else jnp.moveaxis(operand, axis, 0)
        for operand, axis in pairs[maps.residuals :]
    ]
    in_axes = (list(axes[: maps.residuals]), 0)
    results = linear_map(
        jax.vmap(maps.forward, in_axes),
        jax.vmap(maps.transpose, in_axes),
        operands[: maps.residuals],
        tangents,
        [jax.ShapeDtypeStruct((size, *output.shape), output.dtype) for output in maps.outputs],
    )
    return results, [0] * len(results)


_primitive = Primitive("mkvjax_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
