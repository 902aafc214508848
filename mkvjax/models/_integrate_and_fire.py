import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.events import Barrier

from ._phase_space import named_coordinates


class IntegrateAndFire(AbstractModel):
    """Leaky integrate-and-fire neurons, for a state (V, Z) of a voltage and a trace of its spikes.

        dV = (current + coupling E[Z'] - V) dt + sigma dW
        dZ = -decay Z dt

    When V reaches `threshold` it is put back to `reset`, and Z rises by `decay`. So E[Z] is the
    firing rate over about the last `1 / decay`, and in a stationary law the rate itself. With the
    defaults that is 0.546888.
    """

    current: float = 0.8
    coupling: float = 0.3
    sigma: float = 0.5
    threshold: float = 1.0
    reset: float = 0.0
    decay: float = 1.0

    def features(self, y: Float[Array, "2"]) -> Float[Array, ""]:
        return self.firing_rate(y)

    def drift(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2"]:
        voltage, trace = named_coordinates(x, "V", "Z")
        return jnp.stack(
            [self.current + self.coupling * law.features - voltage, -self.decay * trace]
        )

    def diffusion(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2 1"]:
        return self.sigma * jnp.array([[1], [0]], x.dtype)

    def events(self) -> list[Barrier]:
        def spike(x: Float[Array, "2"], law: Law, key: PRNGKeyArray) -> Float[Array, "2"]:
            return jnp.stack([jnp.full_like(x[0], self.reset), x[1] + self.decay])

        return [Barrier(level=lambda x, law: self.threshold - x[0], to=spike)]

    @staticmethod
    def firing_rate(x: Float[Array, "2"]) -> Float[Array, ""]:
        """The observable Z, whose average is the firing rate."""
        return named_coordinates(x, "V", "Z")[1]
