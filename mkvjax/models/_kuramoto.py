import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt
from mkvjax._trace.sines import sine_and_cosine


class Kuramoto(AbstractModel):
    """Noisy Kuramoto oscillators: `dX = coupling E[sin(Y - X)] dt + sigma dW`.

    Phases are not wrapped, so observables should be periodic. They synchronise for
    `coupling > sigma^2`, about a mean phase that wanders freely.
    """

    coupling: float = 2.0
    sigma: float = 1.0

    def features(self, y: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        # Reduced by half turns, to the range in which the fast series hold.
        turns = jnp.round(y / math.pi)
        sine, cosine = sine_and_cosine(y - turns * math.pi)
        sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
        return sign * cosine, sign * sine

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        (cosine, sine), (own_cosine, own_sine) = law.features, self.features(x)
        return self.coupling * (sine * own_cosine - cosine * own_sine)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma

    @staticmethod
    def order_parameter(x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        """The observable `r = |E[exp(i Y)]|`."""
        cosine, sine = law.features
        return safe_sqrt(cosine**2 + sine**2)
