"""Proves from its trace that a function is periodic in a coordinate, and finds how often.

Each value is followed by its shift: how much it grows if the coordinate grows by a period, in units
of that period. It is NaN where that is no fixed number. A sine or a rounding of a value with a
fixed shift holds for the periods in which it makes a whole number of turns.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from .degree import LINEAR
from .jaxprs import CALLS, ELEMENTWISE, equations_in, interpret, run_equation, shape_of
from .program import Program

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDINGS = ("floor", "ceil", "round")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_CANCELS = 1e-12  # of two terms, what rounding leaves when they are meant to cancel


class _Moving(NamedTuple):
    """A value that depends on the point or on the law. All others are their own numbers."""

    shift: Array


def may_repeat(program: Program) -> bool:
    for equation in equations_in(program.code.jaxpr):
        name = equation.primitive.name
        if name in (*_TURNS, *_ROUNDINGS, "rem") or (name == "exp" and _is_complex(equation)):
            return True
    return False


def shifts_of(
    program: Program, *shifts: Any, is_period: bool = True, **named: Any
) -> tuple[list[Array], Float[Array, " conditions"]]:
    """Those of the results' leaves, given the arguments'; and the turns in a unit of the period.

    Unless the shift `is_period`, it may have any size, and no sine or rounding comes round.
    """
    turns = [jnp.zeros(0)]

    def run(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        return interpret(jaxpr, constants, arguments, apply, lambda value: value)

    def repeats(shift: Array, every: Any) -> Array:
        turns.append(jnp.nan_to_num(shift / every, nan=0).real.ravel())
        return 0 * shift if is_period else jnp.where(shift == 0, shift, jnp.nan)

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, moves = equation.primitive.name, [isinstance(each, _Moving) for each in operands]
        if not any(moves):
            return run_equation(equation, operands)
        is_modulo = name == "jit" and equation.params["name"] == "remainder" and not moves[1]
        if name in CALLS and not is_modulo:
            inner = equation.params[CALLS[name]]
            return run(inner.jaxpr, inner.consts, operands)
        given = [_shift(*pair) for pair in zip(operands, equation.invars, strict=True)]
        if name in _COMPARISONS:
            found = _unless_moved(equation, [given[0] - given[1]])
        elif name == "select_n" and _is_inexact(equation.outvars[0]):
            apart = [given[0], *(case - given[1] for case in given[2:])]
            found = [_unless_moved(equation, apart)[0] + given[1]]
        elif not all(map(_is_inexact, [equation.invars[0], *equation.outvars])):
            found = _bound(equation, given) if name in LINEAR else _unless_moved(equation, given)
        elif is_modulo:
            found = [repeats(given[0], operands[1]) + _zeros(equation.outvars[0])]
        elif name in _TURNS and not _is_complex(equation):
            found = [repeats(given[0], _TURNS[name])]
        elif name == "exp" and _is_complex(equation):
            found = [jnp.where(given[0].real == 0, repeats(given[0], 2j * math.pi), jnp.nan)]
        elif name in _ROUNDINGS:
            found = [repeats(given[0], 1) + given[0]]
        elif name in ("add", "sub"):
            (total,) = _bound(equation, given)
            found = [jnp.where(abs(total) < _CANCELS * abs(given[0]), 0, total)]
        elif name in LINEAR or name in ("convert_element_type", "complex", "real", "imag"):
            found = _bound(equation, given)
        elif _is_scaling(name, moves):
            mixed = [s if m else each for s, m, each in zip(given, moves, operands, strict=True)]
            found = run_equation(equation, mixed)
        else:
            found = _unless_moved(equation, given)
        return [_Moving(each) for each in found]

    moving = map(_Moving, program.leaves_read(*shifts, **named))
    jaxpr = program.code.jaxpr
    results = run(jaxpr, program.constants, [*program.parameters, *moving])
    found = [_shift(*pair) for pair in zip(results, jaxpr.outvars, strict=True)]
    return found, jnp.concatenate(turns)


def _bound(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """With these in place of its literals too."""
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _is_scaling(name: str, moves: list[bool]) -> bool:
    """Whether it is linear in the one operand that moves."""
    if name in ("mul", "dot_general"):
        return sum(moves) == 1
    return name in ("div", "dynamic_slice", "gather") and not any(moves[1:])


def _unless_moved(equation: JaxprEqn, given: list[Array]) -> list[Array]:
    """Any function of what stays the same does so too."""
    is_each = equation.primitive.name in ELEMENTWISE
    moved = functools.reduce(
        jnp.logical_or, (shift != 0 if is_each else jnp.any(shift != 0) for shift in given)
    )
    return [jnp.where(moved, jnp.nan, _zeros(result)) for result in equation.outvars]


def _shift(value: Any, atom: Any) -> Array:
    return value.shift if isinstance(value, _Moving) else _zeros(atom)


def _zeros(atom: Any) -> Array:
    return jnp.zeros(shape_of(atom), atom.aval.dtype if _is_inexact(atom) else float)


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _is_complex(equation: JaxprEqn) -> bool:
    given: Any = equation.invars[0]
    return jnp.issubdtype(given.aval.dtype, jnp.complexfloating)
