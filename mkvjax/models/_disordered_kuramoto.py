import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt
from mkvjax.domains import Free, Periodic


class DisorderedKuramoto(AbstractModel):
    """Kuramoto oscillators with random frequencies, for a state (X, F) of a phase and a frequency.

        dX = (F + coupling E[sin(Y - X)]) dt + sigma dW,    dF = 0

    The frequencies are those that `x0` draws.
    """

    coupling: float = 4.0
    sigma: float = 1.0

    def domain(self) -> list[Periodic | Free]:
        return [Periodic(-math.pi, math.pi), Free()]

    def features(self, y: Float[Array, "2"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return jnp.cos(y[0]), jnp.sin(y[0])

    def drift(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2"]:
        (cosine, sine), (own_cosine, own_sine) = law.features, self.features(x)
        speed = x[1] + self.coupling * (sine * own_cosine - cosine * own_sine)
        return jnp.stack([speed, jnp.zeros_like(speed)])

    def diffusion(self, x: Float[Array, "2"], law: Law) -> Float[Array, "2"]:
        return self.sigma * jnp.array([1, 0], x.dtype)

    @staticmethod
    def order_parameter(x: Float[Array, "2"], law: Law) -> Float[Array, ""]:
        """The observable `r = |E[exp(i Y)]|`."""
        cosine, sine = law.features
        return safe_sqrt(cosine**2 + sine**2)
