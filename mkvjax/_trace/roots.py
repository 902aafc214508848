"""Roots whose derivative at 0 is 0, and not infinite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .rewriting import Replacement


@jax.custom_jvp
def safe_sqrt(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """A square root with derivative 0 at 0, so that a distance can be differentiated there."""
    return jnp.sqrt(x)


@safe_sqrt.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(guarded_sqrt, primals, tangents)


def guarded_sqrt(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """The same without a rule, which JAX may drop before a second derivative. It is slower."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_root(sqrt: Callable[[Array], Array], equation: JaxprEqn) -> Replacement | None:
    match equation.primitive.name:
        case "sqrt":
            return lambda x: [sqrt(x)]
        case "cbrt":
            return lambda x: [jnp.where(x == 0, 0, jax.lax.cbrt(jnp.where(x == 0, 1, x)))]
        case "pow":
            return _power
    return None


def _power(base: Array, exponent: Array) -> list[Array]:
    if jnp.iscomplexobj(base):
        return [jax.lax.pow(base, exponent)]
    base, exponent = jnp.broadcast_arrays(base, exponent)
    cusp = (base == 0) & (exponent > 0) & (exponent < 1)
    return [jnp.where(cusp, 0, jax.lax.pow(jnp.where(cusp, 1, base), exponent))]
