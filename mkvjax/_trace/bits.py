"""Runs a function of a key with other leading bits in its draws, so that they can be spread evenly.

Draws within a loop or a branch are left as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Bool, UInt32

from .jaxprs import interpret, run_equation
from .program import Program


def bits_drawn(program: Program, words: UInt32[Array, "2"]) -> UInt32[Array, " draws"]:
    """The leading 32 of each draw."""
    found = [jnp.zeros(0, np.uint32)]

    def noted(bits: Array) -> Array:
        found.append((bits >> _spare(bits)).astype(np.uint32).ravel())
        return bits

    _with_draws(program, words, noted)
    return jnp.concatenate(found)


def with_bits(
    program: Program,
    words: UInt32[Array, "2"],
    leading: UInt32[Array, " draws"],
    is_given: Bool[Array, " draws"],
) -> Array:
    taken = 0

    def replaced(bits: Array) -> Array:
        nonlocal taken
        own, taken, spare = slice(taken, taken + bits.size), taken + bits.size, _spare(bits)
        given = leading[own].astype(bits.dtype).reshape(bits.shape) << spare
        given |= bits ^ (bits >> spare << spare)
        return jnp.where(is_given[own].reshape(bits.shape), given, bits)

    return _with_draws(program, words, replaced)


def _spare(bits: Array) -> np.ndarray:
    return np.asarray(8 * bits.dtype.itemsize - 32, bits.dtype)


def _with_draws(program: Program, words: Array, change: Callable[[Array], Array]) -> Array:
    def run(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        return interpret(jaxpr, constants, arguments, apply, lambda value: value)

    def apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            return run(inner.jaxpr, inner.consts, operands)
        results = run_equation(equation, operands)
        is_draw = equation.primitive.name == "random_bits" and equation.params["bit_width"] >= 32
        return [change(results[0])] if is_draw else results

    arguments = [*program.parameters, *program.leaves_read(words)]
    return jnp.asarray(run(program.code.jaxpr, program.constants, arguments)[0])
