"""Reading and evaluating traced programs."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import partial_eval
from jaxtyping import Array

# The operations that only call an inner program, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite
    le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or pow rem round rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())


def sizes_in(jaxpr: Jaxpr) -> Iterator[int]:
    """The number of elements of every value that one evaluation computes."""
    for equation in equations_in(jaxpr):
        yield from map(size_of, equation.outvars)


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of its inner programs too."""
    programs = [jaxpr]
    for program in programs:
        for equation in program.eqns:
            programs += jaxprs_in_params(equation.params)
            yield equation


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def size_of(variable: Any) -> int:
    return math.prod(shape_of(variable))


def program_of(
    inputs: Sequence[Any], equations: Sequence[JaxprEqn], results: Sequence[Any]
) -> Jaxpr:
    effects = {effect for equation in equations for effect in equation.effects}
    return Jaxpr([], list(inputs), list(results), list(equations), effects, _nameless())


def interpret(
    jaxpr: Jaxpr,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    from_literal: Callable[[Any], Any],
) -> list[Any]:
    """Evaluates a program, leaving each operation to `apply`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return from_literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def run_equation(equation: JaxprEqn, operands: Sequence[Any]) -> list[Array]:
    """Runs one operation as JAX would, custom derivative rules included."""
    given = {
        atom: operand
        for atom, operand in zip(equation.invars, operands, strict=True)
        if not isinstance(atom, Literal)
    }
    program = program_of(list(given), [equation], equation.outvars)
    return jaxpr_as_fun(ClosedJaxpr(program, []))(*given.values())


@functools.cache
def _nameless() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()


def zeros_among(function: Callable[[Any], list[Array]], like: Sequence[Any]) -> list[bool]:
    """Which results of a function of a list of scalars are zero, whatever those are."""
    results = jax.make_jaxpr(function)(like).jaxpr.outvars
    return [isinstance(each, Literal) and bool(each.val == 0) for each in results]


class Pruned(NamedTuple):
    """A function of a list of arrays, without the operations that its results do not need."""

    function: Callable[..., list[Array]]  # of the arguments that are used
    used: list[bool]
    dtypes: list[np.dtype]  # of its results
    operations: int  # conversions of type apart

    @classmethod
    def of(cls, function: Callable[[Any], list[Array]], like: Sequence[Any]) -> "Pruned":
        closed = jax.make_jaxpr(function)(like)
        jaxpr, used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
        operations = sum(each.primitive.name != "convert_element_type" for each in jaxpr.eqns)
        dtypes = [result.dtype for result in closed.out_avals]
        return cls(jaxpr_as_fun(ClosedJaxpr(jaxpr, closed.consts)), used, dtypes, operations)
