import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._base.numerics import safe_sqrt

from .base import AbstractScheme


@node
class TamedEuler(AbstractScheme):
    """`x' = x + b h / (1 + |b| h) + sigma sqrt(h) xi`: no drift moves a particle further than 1."""

    def displacement(self, drift: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        move = drift * dt
        # Scaled first, because the square of a far particle's drift overflows.
        scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(move)), 1))
        scaled = move / scale
        return scaled / (1 / scale + safe_sqrt(jnp.sum(scaled**2)))
