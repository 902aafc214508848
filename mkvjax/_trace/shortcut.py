"""A function whose value is found one way, and whose derivatives another.

`jax.custom_jvp` would do, but JAX drops its rule when it hoists work out of a loop, and a later
derivative then meets the shortcut itself.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class _Ways:
    quick: Function
    plain: Function
    outputs: list[jax.ShapeDtypeStruct]


def shortcut(
    quick: Function, plain: Function, operands: Sequence[Any], outputs: list[jax.ShapeDtypeStruct]
) -> list[Array]:
    """`quick(*operands)`, with the derivatives of `plain`, which computes the same.

    Neither function may close over a traced value.
    """
    leaves, structure = jax.tree.flatten(operands)

    def of_leaves(function: Function) -> Function:
        return lambda *leaves: function(*jax.tree.unflatten(structure, leaves))

    return _primitive.bind(*leaves, ways=_Ways(of_leaves(quick), of_leaves(plain), outputs))


def _evaluate(*operands: Array, ways: _Ways) -> list[Array]:
    return ways.quick(*operands)


def _shapes(*_: Any, ways: _Ways) -> list[Any]:
    return [jax.core.ShapedArray(output.shape, output.dtype) for output in ways.outputs]


def _differentiate(primals: Any, tangents: Any, *, ways: _Ways) -> Any:
    moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def near(*moved: Array) -> list[Array]:
        given = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return ways.plain(*given.values())

    _, slopes = jax.jvp(near, [primals[n] for n in moving], [tangents[n] for n in moving])
    return _primitive.bind(*primals, ways=ways), slopes


def _batch(operands: Any, axes: Any, *, ways: _Ways) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    outputs = [jax.ShapeDtypeStruct((size, *each.shape), each.dtype) for each in ways.outputs]
    mapped = _Ways(jax.vmap(ways.quick, tuple(axes)), jax.vmap(ways.plain, tuple(axes)), outputs)
    return _primitive.bind(*operands, ways=mapped), [0] * len(outputs)


_primitive = Primitive("mkvjax_shortcut")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
ad.primitive_jvps[_primitive] = _differentiate
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
