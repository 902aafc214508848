"""Cuts a program in two: what some of its inputs decide, and the rest."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .jaxprs import interpret, program_of, run_equation, size_of

# Up to this size, a value made of literals is left where the compiler can fold it into its uses.
# It is the largest value that any form splits by element.
_FOLDED = 64


def inlined(
    jaxpr: Jaxpr, constants: Sequence[Any], calls: Mapping[str, str]
) -> tuple[Jaxpr, list[Any]]:
    """The same without these calls, and the constants that are now its first inputs.

    `calls` gives for each operation the parameter that holds its program.
    """

    def run(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
        return interpret(jaxpr, constants, arguments, apply, lambda value: value)

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name not in calls:
            return run_equation(equation, operands)
        inner = equation.params[calls[equation.primitive.name]]
        return run(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), *operands)

    if any(equation.primitive.name in calls for equation in jaxpr.eqns):
        like = [each.aval for each in [*jaxpr.constvars, *jaxpr.invars][len(constants) :]]
        closed = jax.make_jaxpr(lambda *arguments: run(jaxpr, constants, *arguments))(*like)
        jaxpr, constants = closed.jaxpr, closed.consts
    return program_of([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars), [*constants]


def staged(jaxpr: Jaxpr, given: Sequence[Var], shared: Sequence[Var] = ()) -> tuple[Jaxpr, Jaxpr]:
    """A program of the `given` inputs, and one of its results and then of the other inputs.

    The first also takes the `shared` inputs, but hands on nothing that those alone decide.
    """
    early, known, folded, repeated = [], {*given, *shared}, set(), set()
    common = {*shared}
    for equation in jaxpr.eqns:
        operands = _variables(equation.invars)
        if equation.effects or not known.issuperset(operands):
            continue
        early.append(equation)
        known.update(equation.outvars)
        if shared and common.issuperset(operands):
            common.update(equation.outvars)
        is_small = all(size_of(each) <= _FOLDED for each in (*operands, *equation.outvars))
        if is_small and folded.issuperset(operands) and not _has_programs(equation):
            folded.update(equation.outvars)
        # A broadcast is free where it is used. The sums of derivatives are of real numbers.
        if equation.primitive.name == "broadcast_in_dim" or (is_small and _is_complex(equation)):
            repeated.update(equation.outvars)
    handed = known - folded - repeated - common
    late, needed = _needed(jaxpr.eqns, jaxpr.outvars, handed.__contains__)
    computed = [each for equation in early for each in equation.outvars]
    results = [each for each in (*given, *computed) if each in needed and each in handed]
    others = [each for each in jaxpr.invars if each not in given]
    early, _ = _needed(early, results, lambda _: False)
    first = program_of([*given, *shared], early, results)
    return first, program_of([*results, *others], late, jaxpr.outvars)


def _needed(
    equations: Sequence[JaxprEqn], results: Sequence[Any], is_given: Callable[[Var], bool]
) -> tuple[list[JaxprEqn], set[Var]]:
    """The operations that lead to the results, and all that those read."""
    kept, needed = [], {*_variables(results)}
    for equation in reversed(equations):
        if equation.effects or any(v in needed and not is_given(v) for v in equation.outvars):
            kept.append(equation)
            needed.update(_variables(equation.invars))
    return kept[::-1], needed


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _has_programs(equation: JaxprEqn) -> bool:
    return any(True for _ in jaxprs_in_params(equation.params))


def _is_complex(equation: JaxprEqn) -> bool:
    dtypes = (getattr(each.aval, "dtype", bool) for each in equation.outvars)
    return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)
