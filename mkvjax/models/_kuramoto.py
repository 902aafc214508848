import jax.numpy as jnp
from jaxtyping import Array, Float

from .._law import Law
from .._model import AbstractModel
from .._numerics import safe_sqrt


class Kuramoto(AbstractModel):
    """Noisy Kuramoto oscillators: `dX = coupling E[sin(Y - X)] dt + sigma dW`.

    Phases are not wrapped, so observables should be periodic. They synchronise for
    `coupling > sigma^2`, about a mean phase that wanders freely.
    """

    coupling: float = 2.0
    sigma: float = 1.0

    def features(self, y: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        return jnp.cos(y), jnp.sin(y)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        cosine, sine = law.features
        return self.coupling * (sine * jnp.cos(x) - cosine * jnp.sin(x))

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma

    @staticmethod
    def order_parameter(x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        """The observable `r = |E[exp(i Y)]|`."""
        cosine, sine = law.features
        return safe_sqrt(cosine**2 + sine**2)
