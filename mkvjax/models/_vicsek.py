import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.domains import Periodic

from ._phase_space import mean_resultant, named_coordinates


class Vicsek(AbstractModel):
    """Vicsek's flock in continuous time, for a state (Q1, Q2, A) in a periodic square.

        dQ = speed (cos A, sin A) dt
        dA = coupling E[sin(A' - A) | |Q' - Q| < radius] dt + sigma dW

    A uniform flock aligns for `coupling > sigma^2`.
    """

    speed: float = 1.0
    coupling: float = 2.0
    radius: float = 0.25
    sigma: float = 1.0
    length: float = 1.0

    def domain(self) -> list[Periodic]:
        return [Periodic(0.0, self.length, size=2), Periodic(-math.pi, math.pi)]

    def kernel_radius(self) -> tuple[Float[Array, ""], list[int]]:
        return jnp.max(jnp.abs(self.radius)), [0, 1]

    def kernel(self, x: Float[Array, "3"], y: Float[Array, "3"]) -> tuple[Array, Array]:
        across, along, turn = named_coordinates(y - x, "Q1", "Q2", "A")
        is_near = across**2 + along**2 < self.radius**2
        return jnp.where(is_near, jnp.sin(turn), 0), is_near

    def drift(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3"]:
        pull, neighbours = law.kernel
        # A random batch may hold no neighbour.
        turning = self.coupling * pull / jnp.where(neighbours > 0, neighbours, 1)
        return jnp.stack([self.speed * jnp.cos(x[2]), self.speed * jnp.sin(x[2]), turning])

    def diffusion(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3"]:
        return self.sigma * jnp.array([0, 0, 1], x.dtype)

    @staticmethod
    def polarisation(x: Float[Array, "3"], law: Law) -> Float[Array, ""]:
        """The observable `|E exp(i A)|`."""
        return mean_resultant(law.particles[:, 2], law.weights)
