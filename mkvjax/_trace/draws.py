"""Reads from a trace whether random indices pick among a function's own data."""

import enum
import functools
import math
import operator
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .jaxprs import equations_in, interpret, shape_of
from .program import Program


class Source(enum.Flag):
    """What a value depends on."""

    PARAMETER = enum.auto()
    ARGUMENT = enum.auto()
    FRESH = enum.auto()  # the one argument that is meant to be random
    RANDOM = enum.auto()  # a draw
    KEPT_KEY = enum.auto()  # a draw whose key comes from a parameter


_NOTHING = Source(0)


def random_picks(program: Program, fresh: str) -> list[Source]:
    """The sources of each such index, unless the keyword `fresh` is among them."""
    code, found = program.code, []
    if not _draws(code.jaxpr):
        return found
    names = [None] * (len(code.reads) - len(code.keywords)) + [*code.keywords]
    arguments = [Source.PARAMETER] * len(program.parameters)
    for name, reads in zip(names, code.reads, strict=True):
        arguments += [Source.FRESH if name == fresh else Source.ARGUMENT] * sum(reads)

    def walk(jaxpr: Jaxpr, arguments: Sequence[Source]) -> list[Source]:
        constants = [_NOTHING] * len(jaxpr.constvars)
        return interpret(jaxpr, constants, arguments, apply, lambda _: _NOTHING)

    def apply(equation: JaxprEqn, sources: list[Source]) -> list[Source]:
        name, inner = equation.primitive.name, [*jaxprs_in_params(equation.params)]
        if name == "jit":
            return walk(inner[0], sources)
        if (index := _index_in(equation, sources)) & Source.RANDOM and not index & Source.FRESH:
            found.append(index)
        joined = functools.reduce(operator.or_, sources, _NOTHING)
        if name == "random_bits" or any(map(_draws, inner)):
            joined |= Source.RANDOM | (Source.KEPT_KEY if joined & Source.PARAMETER else _NOTHING)
        return [joined] * len(equation.outvars)

    walk(code.jaxpr, arguments)
    return found


def _draws(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name == "random_bits" for equation in equations_in(jaxpr))


def _index_in(equation: JaxprEqn, sources: list[Source]) -> Source:
    """That with which it takes a part of some data, or shuffles them."""
    name, is_data = equation.primitive.name, [not each & ~Source.PARAMETER for each in sources]
    if name in ("gather", "dynamic_slice") and is_data[0]:
        whole, part = (math.prod(shape_of(each[0])) for each in (equation.invars, equation.outvars))
        return functools.reduce(operator.or_, sources[1:], _NOTHING) if part < whole else _NOTHING
    shuffles = name == "sort" and is_data[-1] and equation.outvars[-1].aval.dtype.kind == "f"  # pyright: ignore[reportAttributeAccessIssue]
    return sources[0] if shuffles else _NOTHING
