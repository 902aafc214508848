import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law

from .base import Purpose
from .euler import AbstractEuler

_FEW_WALLS = 4


@node
class Lognormal(AbstractEuler):
    """Near a wall at which the noise vanishes, the distance to it takes a lognormal step.

    That has the mean and the variance of Euler's step, and never crosses. It keeps weak order 1
    where mirroring loses it, as for `sqrt(x)` noise. Everywhere else it is Euler's step.
    """

    purpose = Purpose.FADING_NOISE

    def refusal(self, equation: Equation) -> str | None:
        if not equation.layout.walled.any():
            return (
                "The lognormal scheme is for noise that vanishes at a wall, but this model has no "
                "Reflecting domain. Give it one, or use scheme='euler'."
            )
        return None

    def shift(
        self, equation: Equation, x: Array, law: Law, push: Array, kick: Array, dt: Array
    ) -> Float[Array, " d"]:
        inwards, wall = _nearer_wall(equation, x)
        mean = inwards * (x - wall + push)
        applies = is_quiet_at(equation, x, law, wall) & (mean > np.finfo(x.dtype).tiny ** 0.25)
        mean = jnp.where(applies, mean, 1)
        ratio = equation.noise_variances(x, law) * dt / mean**2
        safe = jnp.where(ratio > 0, ratio, 1)
        scale = jnp.where(ratio > 0, jnp.sqrt(jnp.log1p(safe) / safe), 1)
        growth = jnp.expm1(scale * (inwards * kick / mean - scale * ratio / 2))
        return push + jnp.where(applies, inwards * mean * growth, kick)


def is_quiet_at(
    equation: Equation, x: Float[Array, " d"], law: Law, wall: Float[Array, " d"]
) -> Bool[Array, " d"]:
    """Whether each coordinate's noise vanishes when it alone is put at its wall."""
    walled = equation.layout.walled
    x, law, wall = jax.lax.stop_gradient((x, law, wall))

    def alone(chosen: Bool[Array | np.ndarray, " d"]) -> Array:
        return jnp.where(chosen, equation.noise_variances(jnp.where(chosen, wall, x), law), 0)

    rows = np.eye(len(x), dtype=bool)[walled]
    there = sum(map(alone, rows)) if len(rows) <= _FEW_WALLS else jax.vmap(alone)(rows).sum(0)
    return (wall != x) & walled & (there <= 1e-6 * equation.noise_variances(x, law))


def _nearer_wall(equation: Equation, x: Float[Array, " d"]) -> tuple[Array, Array]:
    """The sign of the way in from it, and its place, which is x's own where there is none."""
    low, high = equation.space.extent(x)
    is_lower = x - low <= high - x
    wall = jnp.where(is_lower, low, high)
    return jnp.where(is_lower, 1, -1).astype(x.dtype), jnp.where(jnp.isinf(wall), x, wall)
