from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt


class AbstractMeanCoupled(AbstractModel):
    def features(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return y


class Dawson(AbstractMeanCoupled):
    """Dawson's double well: `dX = (X - X^3 - theta (X - E[Y])) dt + sigma dW`.

    Below a critical noise (0.956 for `theta = 1`) there are two stable invariant measures, and
    the start decides between them.
    """

    theta: float = 1.0
    sigma: float = 0.8

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return x - x**3 - self.theta * (x - law.features)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma


class DesaiZwanzig(AbstractMeanCoupled):
    """Desai-Zwanzig: `dX = (alpha X - X^3 - theta (X - E[Y])) dt + s(X) dW`, in Ito form.

    The noise is multiplicative: `s(x)^2 = sigma^2 + multiplicative^2 x^2`.
    """

    alpha: float = 1.32
    theta: float = 4.0
    sigma: float = 1.5
    multiplicative: float = 0.8

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return self.alpha * x - x**3 - self.theta * (x - law.features)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return safe_sqrt(self.sigma**2 + (self.multiplicative * x) ** 2)


class CurieWeiss(AbstractMeanCoupled):
    """Curie-Weiss: `dX = beta (X - X^3 + coupling E[Y]) dt + sigma dW`."""

    beta: float = 1.0
    coupling: float = 0.25
    sigma: float = 1.0

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return self.beta * (x - x**3 + self.coupling * law.features)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma
