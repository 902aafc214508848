import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.domains import Periodic

from ._phase_space import mean_resultant


class HegselmannKrause(AbstractModel):
    """Opinions with bounded confidence, on the periodic unit box.

    dX = -E[(X - Y) 1(|X - Y| < radius)] dt + sigma dW
    """

    radius: float = 0.25
    sigma: float = 0.1

    def domain(self) -> Periodic:
        return Periodic(0.0, 1.0)

    def kernel_radius(self) -> Float[Array, ""]:
        return jnp.max(jnp.abs(self.radius))

    def kernel(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, " d"]:
        return jnp.where(jnp.sum((y - x) ** 2) < self.radius**2, y - x, 0)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return law.kernel

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma

    @staticmethod
    def order_parameter(x: Float[Array, " d"], law: Law) -> Float[Array, ""]:
        """The observable `|E exp(2 pi i Y)|`, of the first coordinate: 1 for a consensus."""
        return mean_resultant(2 * math.pi * law.particles[:, 0], law.weights)
