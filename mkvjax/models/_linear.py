from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel


class Linear(AbstractModel):
    """The paper's example: `dX = (-alpha X + beta E[Y]) dt + sigma dW`, in any dimension.

    For `alpha > beta` and `alpha > 0`, the mean decays at the rate `alpha - beta` and the
    invariant measure is `Normal(0, sigma^2 / (2 alpha))`.
    """

    alpha: float = 1.0
    beta: float = 0.5
    sigma: float = 1.0

    def features(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return y

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return -self.alpha * x + self.beta * law.features

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma
