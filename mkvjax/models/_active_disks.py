import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.domains import Periodic

from ._phase_space import named_coordinates


class ActiveDisks(AbstractModel):
    """Active Brownian disks, for a state (Q1, Q2, A) in the periodic unit square.

        dQ = (speed D (cos A, sin A) + stiffness disks E[max(D - |Z|, 0) Z / |Z|]) dt,  Z = Q - Q'
        dA = sigma dW

    This many `disks` of diameter D cover the share `packing` of the square. Run it with as many
    particles: a larger cloud is a mean field of disks that pass through each other. Disks that turn
    slowly part into a dense phase and a gas (Fily and Marchetti, Physical Review Letters 108,
    2012).
    """

    disks: float = 1024.0
    packing: float = 0.55
    speed: float = 1.0
    stiffness: float = 20.0
    sigma: float = 0.125

    @property
    def diameter(self) -> Float[Array, ""]:
        return jnp.sqrt(4 * self.packing / (math.pi * self.disks))

    def domain(self) -> list[Periodic]:
        return [Periodic(0.0, 1.0, size=2), Periodic(-math.pi, math.pi)]

    def kernel_radius(self) -> tuple[Float[Array, ""], list[int]]:
        return self.diameter, [0, 1]

    def kernel(self, x: Float[Array, "3"], y: Float[Array, "3"]) -> Float[Array, "2"]:
        gap = jnp.stack(named_coordinates(x - y, "Q1", "Q2", "A")[:2])
        square = jnp.sum(gap**2)
        distance = jnp.sqrt(jnp.where(square > 0, square, 1))
        return gap * jnp.maximum(self.diameter / distance - 1, 0)

    def drift(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3"]:
        heading = jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])])
        velocity = self.speed * self.diameter * heading + self.stiffness * self.disks * law.kernel
        return jnp.append(velocity, 0)

    def diffusion(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3"]:
        return self.sigma * jnp.array([0, 0, 1], x.dtype)
