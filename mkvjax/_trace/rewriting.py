"""Evaluates a program with some operations replaced, also within branches and loops."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .jaxprs import interpret, run_equation

# From an operation's operands to its results.
Replacement = Callable[..., Sequence[Any]]
Rule = Callable[[JaxprEqn], Replacement | None]


def rewritten(
    jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any], rule: Rule
) -> list[Any]:
    """A function with a derivative rule of its own is replaced as a whole, or not at all."""

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if replacement := rule(equation):
            return replacement(*operands)
        if not applies(rule, equation):
            return run_equation(equation, operands)
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            return rewritten(inner.jaxpr, inner.consts, operands, rule)
        parameters = {name: _within(value, rule) for name, value in equation.params.items()}
        return run_equation(equation.replace(params=parameters), operands)

    return interpret(jaxpr, constants, arguments, apply, lambda value: value)


def applies(rule: Rule, equation: JaxprEqn) -> bool:
    """Whether it replaces this operation, or one within it."""
    if rule(equation):
        return True
    inner = () if equation.primitive.name.startswith("custom_") else equation.params
    return any(applies(rule, e) for each in jaxprs_in_params(dict(inner)) for e in each.eqns)


def _within(parameter: Any, rule: Rule) -> Any:
    """An operation's parameter, with the programs in it rewritten."""
    if type(parameter) is tuple:
        return tuple(_within(each, rule) for each in parameter)
    if not isinstance(parameter, Jaxpr | ClosedJaxpr):
        return parameter
    jaxpr: Any = getattr(parameter, "jaxpr", parameter)
    constants = getattr(parameter, "consts", ())
    closed = jax.make_jaxpr(lambda *arguments: rewritten(jaxpr, constants, arguments, rule))(
        *(variable.aval for variable in jaxpr.invars)
    )
    return closed if isinstance(parameter, ClosedJaxpr) else closed.jaxpr
