import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel

from ._phase_space import named_coordinates


class FitzHughNagumo(AbstractModel):
    """Electrically coupled neurons, for a state (V, R) of a voltage and its recovery.

        dV = (V - V^3 / 3 - R + current - coupling (V - E[V'])) dt + sigma dW
        dR = rate (V + offset - decay R) dt

    With the defaults they fire together for ever, and an average is one over time.
    """

    current: float = 0.5
    coupling: float = 1.0
    rate: float = 0.08
    offset: float = 0.7
    decay: float = 0.8
    sigma: float = 0.3

    def features(self, y: Float[Array, "2"]) -> Float[Array, ""]:
        return y[0]

    def drift(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2"]:
        voltage, recovery = named_coordinates(x, "V", "R")
        own = voltage - voltage**3 / 3 - recovery + self.current
        recovering = self.rate * (voltage + self.offset - self.decay * recovery)
        return jnp.stack([own - self.coupling * (voltage - law.features), recovering])

    def diffusion(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2"]:
        return self.sigma * jnp.array([1, 0], x.dtype)
