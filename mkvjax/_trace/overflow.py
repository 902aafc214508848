"""Tells an infinity that comes of overflow from one at a pole."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .jaxprs import CALLS, interpret, run_equation

_POLES_AT_ONE = ("log1p", "atanh")


def is_finite(tree: Any) -> bool:
    return all(np.isfinite(each).all() for each in reals_in(tree))


def reals_in(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(a) for a in leaves if jnp.issubdtype(jax.typeof(a).dtype, np.inexact)]


def overflows(thunk: Callable[[], Any]) -> bool:
    """Whether some operation makes an infinity, other than at a pole."""
    found = []

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if (name := equation.primitive.name) in CALLS:
            inner = equation.params[CALLS[name]]
            return interpret(inner.jaxpr, inner.consts, operands, apply, lambda value: value)
        results = run_equation(equation, operands)
        if is_finite(operands) and any(np.isinf(each).any() for each in reals_in(results)):
            at_zero = any((each == 0).any() for each in reals_in(operands))
            found.append(name in ("exp", "mul") or not (at_zero or name in _POLES_AT_ONE))
        return results

    closed = jax.make_jaxpr(thunk)()
    interpret(closed.jaxpr, closed.consts, [], apply, lambda value: value)
    return any(found)
