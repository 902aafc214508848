"""States of the form (position, velocity), with noise in the velocity alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def position_and_velocity(
    state: Float[Array, " 2*d"],
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    if len(state) % 2:
        raise ValueError(
            f"This model's state is d positions and then d velocities, so x0 needs an even "
            f"length, got {len(state)}."
        )
    return state[: len(state) // 2], state[len(state) // 2 :]


def velocity_noise(state: Float[Array, " 2*d"], sigma: float | Array) -> Float[Array, " 2*d"]:
    position, velocity = position_and_velocity(state)
    return jnp.concatenate([jnp.zeros_like(position), jnp.full_like(velocity, sigma)])
