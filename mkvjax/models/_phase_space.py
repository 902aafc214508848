"""States whose coordinates differ in kind: positions, velocities and angles."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.numerics import weighted_sum
from mkvjax._trace.roots import safe_sqrt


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


def named_coordinates(state: Float[Array, " d"], *names: str) -> list[Float[Array, ""]]:
    if len(state) != len(names):
        raise ValueError(
            f"This model's state is ({', '.join(names)}), so x0 needs {len(names)} coordinates, "
            f"got {len(state)}."
        )
    return [state[place] for place in range(len(names))]


def mean_resultant(angles: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """`|E exp(i angle)|`."""
    return safe_sqrt(sum(weighted_sum(weights, part(angles)) ** 2 for part in (jnp.cos, jnp.sin)))
