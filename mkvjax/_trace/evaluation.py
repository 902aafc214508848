"""Evaluates a user's program as JAX would, but for a few operations that it does better."""

from collections.abc import Sequence
from typing import Any

import jax.core
from jax.extend.core import Jaxpr, JaxprEqn

from .derivatives import with_better_derivative
from .rewriting import Replacement, applies, rewritten
from .sines import as_polynomial


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> Sequence[Any]:
    outermost = set(map(id, jaxpr.eqns))

    def rule(equation: JaxprEqn) -> Replacement | None:
        # A sine within a call or a loop is left, since that would have to be traced again.
        faster = as_polynomial(equation) if id(equation) in outermost else None
        return faster or with_better_derivative(equation)

    if not any(applies(rule, equation) for equation in jaxpr.eqns):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    return rewritten(jaxpr, constants, arguments, rule)
