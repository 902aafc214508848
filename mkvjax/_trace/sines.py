"""Sines and cosines as polynomials. XLA's own do not vectorise on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .rewriting import Replacement

# What the double `math.pi` lacks of pi.
_REST_OF_PI = 1.2246467991473532e-16
_REALS, _COMPLEX = (np.float32, np.float64), (np.complex64, np.complex128)
_REPLACED = {"sin": _REALS, "cos": _REALS, "exp": _COMPLEX}


def sine_and_cosine(angle: Float[Array, "*s"]) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
    """Taylor series, exact to rounding on [-pi/2, pi/2]."""
    degree = 12 if angle.dtype == jnp.float32 else 22
    square = angle * angle

    def series(highest: int) -> Array:
        total = 0.0
        for power in range(highest, -1, -2):
            total = total * square + (-1) ** (power // 2) / math.factorial(power)
        return jnp.asarray(total)

    return angle * series(degree - 1), series(degree)


def of_any_angle(angle: Float[Array, "*s"]) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
    """To rounding for thousands of turns; beyond, to the rounding of the angle itself."""
    turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    # Pi in parts so short that their products with `turns` are exact (Cody and Waite).
    rest, unit = math.pi, 1.0
    for _ in range(2):
        unit *= 2.0 ** -(np.finfo(angle.dtype).nmant // 2 - 1)
        part = round(rest / unit) * unit
        angle, rest = angle - turns * part, rest - part
    sine, cosine = sine_and_cosine(jnp.clip(angle - turns * (rest + _REST_OF_PI), -1.75, 1.75))
    one = jnp.ones_like(sine)
    # Rounding may carry a sine past 1, where its arcsine is NaN. A cosine's series stays below.
    sine = sine + jax.lax.stop_gradient(jax.lax.clamp(-one, sine, one) - sine)
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    return sign * sine, sign * cosine


def as_polynomial(equation: JaxprEqn) -> Replacement | None:
    """For a real sine or cosine, and for those in `exp(1j * x)`."""
    if (name := equation.primitive.name) not in _REPLACED:
        return None
    result: Any = equation.outvars[0].aval
    if result.dtype not in _REPLACED[name] or result.weak_type:
        return None

    def replacement(operand: Any) -> list[Array]:
        argument = jnp.asarray(operand)
        if name != "exp":
            return [of_any_angle(argument)[name == "cos"]]
        (sine, cosine), length = of_any_angle(argument.imag), jnp.exp(argument.real)
        return [jax.lax.complex(length * cosine, length * sine)]

    return replacement
