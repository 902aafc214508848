"""Friction with noise, solved exactly over a step."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def weights_of(z: Float[Array, "*pairs"]) -> tuple[Array, Array, Array]:
    """`exp(-z) - 1`, and the scales of the noise and of time, where z is the friction times dt."""
    is_small = jnp.abs(z) < 1e-4
    safe = jnp.where(is_small, 1, z)
    lost = -jnp.expm1(-safe)
    return (
        jnp.where(is_small, z * (z / 2 - 1), -lost),
        jnp.where(is_small, 1 - z / 2 + 5 * z**2 / 24, jnp.sqrt(lost * (2 - lost) / (2 * safe))),
        jnp.where(is_small, 1 - z**2 / 24, jnp.sqrt(2 * lost / (safe * (2 - lost)))),
    )
