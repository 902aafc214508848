import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel

from ._phase_space import position_and_velocity, velocity_noise
from ._potentials import Potential, harmonic, pair_force, watched_force


class KineticLangevin(AbstractModel):
    """Kinetic mean-field Langevin, for a state (Q, V) of d positions and d velocities.

        dQ = V dt
        dV = (-grad U(Q) - theta (Q - E[Q']) - E[grad W(Q - Q')] - friction V) dt
             + sqrt(2 friction temperature) dW

    `confining` is U, by default `|q|^2 / 2`. `pair` is W; without one a step costs O(N).
    """

    confining: Potential = harmonic
    pair: Potential | None = None
    theta: float = 1.0
    friction: float = 1.0
    temperature: float = 1.0

    def features(self, y: Float[Array, " 2*d"]) -> Float[Array, " d"]:
        return position_and_velocity(y)[0]

    def kernel(self, x: Float[Array, " 2*d"], y: Float[Array, " 2*d"]) -> Float[Array, " d"] | None:
        return None if self.pair is None else pair_force(self.pair, position_and_velocity(x - y)[0])

    def drift(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        position, velocity = position_and_velocity(x)
        push = watched_force(self.confining, position) - self.theta * (position - law.features)
        if self.pair is not None:
            push += law.kernel
        return jnp.concatenate([velocity, push - self.friction * velocity])

    def diffusion(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        return velocity_noise(x, jnp.sqrt(2 * self.friction * self.temperature))

    def _potential_name(self) -> str | None:
        return None if self.confining is harmonic else "confining"

    def _potential(self, x: Float[Array, " 2*d"]) -> Float[Array, ""]:
        return super()._potential(position_and_velocity(x)[0])
