import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel

from ._potentials import Potential, force


class Stein(AbstractModel):
    """Stein variational dynamics with Langevin noise, for a density p on R^d.

        dX = (E[k(X, Y) grad log p(Y) + grad_Y k(X, Y)] + noise grad log p(X)) dt
             + sqrt(2 noise) dW

    Here `k(x, y) = exp(-|x - y|^2 / (2 bandwidth^2))`. Under p the expectation vanishes, by
    Stein's identity, so p is invariant in the mean-field limit. N particles have a bias of
    order 1/N, which is larger the smaller `noise` is.

    Attributes:
        log_density: `log p` up to a constant: a function or Equinox module from `(d,)` to `()`.
    """

    log_density: Potential
    bandwidth: float = 1.0
    noise: float = 1.0

    def kernel(self, x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, " d"]:
        separation = (x - y) / self.bandwidth
        closeness = jnp.exp(-jnp.sum(separation**2) / 2)
        return closeness * (separation / self.bandwidth - force(self.log_density, y))

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return law.kernel - self.noise * force(self.log_density, x)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, ""]:
        return jnp.sqrt(2 * self.noise)

    def _potential_name(self) -> str:
        return "log_density"
