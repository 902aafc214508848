"""Proves, where it can, that two-point increments change no average.

They match a normal's first three moments. So if the drift is affine in the particle, the noise
constant and the features affine, an observable of degree at most 3 has the same mean under
both. In any other case the difference is of order dt, and no coupled level could measure it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from mkvjax._base.jaxprs import interpret
from mkvjax._laws.base import model_view
from mkvjax._problem.law import Law
from mkvjax._problem.problem import Problem
from mkvjax._problem.signature import Signature

_LINEAR = """
    add add_any broadcast_in_dim concatenate copy neg pad reduce_sum reshape rev slice split
    squeeze stack sub transpose unstack
"""


def two_point_is_exact(problem: Problem, signature: Signature) -> bool:
    if signature.reads_atoms or not signature.constant_noise:
        return False
    x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)

    def zeros(name: str, *points: Any) -> Any:
        if not getattr(signature, f"has_{name}"):
            return None
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(model_view(problem, name), *points))

    def given_law(function: Callable[..., Any]) -> Callable[..., Any]:
        def of_particle(y: Any) -> Any:
            atoms = jnp.zeros((8, problem.dim), x.dtype), jnp.zeros(8, x.dtype)
            return function(y, Law(zeros("features", x), zeros("kernel", x, x), *atoms))

        return of_particle

    return (
        _degree(given_law(problem.model.drift), x) <= 1
        and _degree(given_law(problem.observe), x) <= 3
        and (not signature.reads_features or _degree(model_view(problem, "features"), x) <= 1)
    )


def _degree(function: Callable[..., Any], x: jax.ShapeDtypeStruct) -> float:
    """The function's degree as a polynomial, or infinity if it is not evidently one."""
    return max(_degrees(jax.make_jaxpr(function)(x), [1]), default=0)


def _degrees(closed: Any, arguments: Sequence[float]) -> list[float]:
    return interpret(closed.jaxpr, [0] * len(closed.consts), arguments, _apply, lambda _: 0)


def _apply(equation: JaxprEqn, degrees: list[float]) -> Sequence[float]:
    name = equation.primitive.name
    if name == "jit":
        return _degrees(equation.params["jaxpr"], degrees)
    degree = math.inf
    if not any(degrees) or name in _LINEAR.split():
        degree = max(degrees, default=0)
    elif name in ("mul", "dot_general"):
        degree = sum(degrees)
    elif name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        degree = degrees[0] * equation.params.get("y", 2)
    elif (name in ("div", "dynamic_slice", "gather") and not any(degrees[1:])) or (
        name == "convert_element_type" and equation.params["new_dtype"].kind == "f"
    ):
        degree = degrees[0]
    return [degree] * len(equation.outvars)
