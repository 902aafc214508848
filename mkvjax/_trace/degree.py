"""Reads from a trace whether a function is a polynomial."""

import math
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn

from .jaxprs import interpret
from .program import Program

_LINEAR = """
    add add_any broadcast_in_dim concatenate copy neg pad reduce_sum reshape rev slice split
    squeeze stack sub transpose unstack
"""
LINEAR = frozenset(_LINEAR.split())


def degree_of(program: Program) -> float:
    """Its degree as a polynomial in x, or infinity if it is not evidently one."""
    (reads_x,), *law = program.code.reads
    arguments = [0] * len(program.parameters) + [1] * reads_x + [0] * sum(map(sum, law))
    return max(_degrees(program.code.jaxpr, arguments), default=0)


def _degrees(jaxpr: Jaxpr, arguments: Sequence[float]) -> list[float]:
    return interpret(jaxpr, [0] * len(jaxpr.constvars), arguments, _apply, lambda _: 0)


def _apply(equation: JaxprEqn, degrees: list[float]) -> Sequence[float]:
    name = equation.primitive.name
    if name == "jit":
        return _degrees(equation.params["jaxpr"].jaxpr, degrees)
    degree = math.inf
    if not any(degrees) or name in LINEAR:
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
