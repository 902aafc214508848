import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel

from ._potentials import Potential, gaussian_well, harmonic, pair_force, watched_force


class Aggregation(AbstractModel):
    """Aggregation: `dX = (-grad V(X) - strength E[grad W(X - Y)]) dt + sigma dW`, in R^d.

    `confining` is V and `pair` is W: any functions or Equinox modules from `(d,)` to a scalar,
    by default `|x|^2 / 2` and `-exp(-|z|^2 / 2)`. Coincident particles exert no force.
    """

    confining: Potential = harmonic
    pair: Potential = gaussian_well
    strength: float = 1.0
    sigma: float = 1.0

    def kernel(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, " d"]:
        return pair_force(self.pair, x - y)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return watched_force(self.confining, x) + self.strength * law.kernel

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma

    def _potential_name(self) -> str | None:
        return None if self.confining is harmonic else "confining"


class GaussianAggregation(AbstractModel):
    """Gaussian aggregation: `dX = (-X - strength E[Z exp(-|Z|^2 / 2)]) dt + sigma dW`, Z = X - Y.

    A negative strength repels.
    """

    strength: float = 1.0
    sigma: float = 1.0

    def kernel(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, " d"]:
        return (x - y) * jnp.exp(-jnp.sum((x - y) ** 2) / 2)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return -x - self.strength * law.kernel

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma
