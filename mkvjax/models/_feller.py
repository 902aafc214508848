import math

from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt
from mkvjax.domains import Reflecting


class Feller(AbstractModel):
    """A mean-field Feller, or Cox-Ingersoll-Ross, process, which stays positive.

        dX = (rate (level - X) - theta (X - E[Y])) dt + sigma sqrt(X) dW

    Its law is a gamma distribution of mean `level` and scale `sigma^2 / (2 (rate + theta))`. Take
    `scheme="lognormal"` where particles come near 0.
    """

    rate: float = 1.0
    level: float = 1.0
    theta: float = 0.5
    sigma: float = 1.0

    def domain(self) -> Reflecting:
        return Reflecting(0.0, math.inf)

    def features(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return y

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return self.rate * (self.level - x) - self.theta * (x - law.features)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return self.sigma * safe_sqrt(x)
