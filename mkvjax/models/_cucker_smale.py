import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel

from ._phase_space import position_and_velocity, velocity_noise


class CuckerSmale(AbstractModel):
    """Noisy Cucker-Smale flocking, for a state (Q, V) of d positions and d velocities.

        dQ = V dt
        dV = (coupling E[(V' - V) / (1 + |Q - Q'|^2)^decay] - friction V - confinement Q) dt
             + sigma dW

    Without friction and confinement the flock drifts, and has no invariant measure.
    """

    coupling: float = 1.0
    decay: float = 0.5
    friction: float = 0.5
    confinement: float = 1.0
    sigma: float = 1.0

    def kernel(self, x: Float[Array, " 2*d"], y: Float[Array, " 2*d"]) -> Float[Array, " d"]:
        separation, relative_velocity = position_and_velocity(y - x)
        return relative_velocity * jnp.exp(-self.decay * jnp.log(1 + jnp.sum(separation**2)))

    def drift(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        position, velocity = position_and_velocity(x)
        restoring = self.friction * velocity + self.confinement * position
        return jnp.concatenate([velocity, self.coupling * law.kernel - restoring])

    def diffusion(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        return velocity_noise(x, self.sigma)
