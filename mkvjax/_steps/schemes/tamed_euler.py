import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._trace.roots import safe_sqrt

from .base import Purpose
from .euler import AbstractEuler


@node
class TamedEuler(AbstractEuler):
    """`x' = x + b h / (1 + |b| h) + sigma sqrt(h) xi`: no drift moves a particle further than 1."""

    purpose = Purpose.STEEP

    def shift(
        self, equation: Equation, x: Array, law: Law, push: Array, kick: Array, dt: Array
    ) -> Float[Array, " d"]:
        return _tamed(push) + kick

    def held_back(self, push: Float[Array, " d"]) -> Float[Array, " d"]:
        return push - _tamed(push)


def _tamed(push: Float[Array, " d"]) -> Float[Array, " d"]:
    # Scaled first, because the square of a far particle's drift overflows.
    scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(push)), 1))
    scaled = push / scale
    return scaled / (1 / scale + safe_sqrt(jnp.sum(scaled**2)))
