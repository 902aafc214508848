"""Evaluates a user's program as JAX would, but for a few operations that it does better."""

from collections.abc import Sequence
from typing import Any

import jax.core
from jax.extend.core import Jaxpr, JaxprEqn

from .cipher import DRAWS, written_out
from .derivatives import with_better_derivative
from .jaxprs import equations_in
from .rewriting import Replacement, applies, rewritten
from .sines import as_polynomial

_MOST_DRAWS = 6  # Each takes some 20 ms to trace and compile when it is written out.


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> Sequence[Any]:
    outermost = set(map(id, jaxpr.eqns))
    has_few_draws = sum(e.primitive.name in DRAWS for e in equations_in(jaxpr)) <= _MOST_DRAWS

    def rule(equation: JaxprEqn) -> Replacement | None:
        # A sine within a call or a loop is left, since that would have to be traced again.
        faster = as_polynomial(equation) if id(equation) in outermost else None
        faster = faster or (written_out(equation) if has_few_draws else None)
        return faster or with_better_derivative(equation)

    if not any(applies(rule, equation) for equation in jaxpr.eqns):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    return rewritten(jaxpr, constants, arguments, rule)
