from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._problem.law import Law
from mkvjax._problem.layout import Layout
from mkvjax._problem.model import AbstractModel
from mkvjax.domains import Free
from mkvjax.domains._space import Domain, Space

from ._median import median_distance
from ._potentials import Potential, checked_support, force, sampler_on_vectors, watched_force


class Stein(AbstractModel):
    """Stein variational dynamics with Langevin noise, for a density p on R^d.

        dX = (E[k(X, Y) grad log p(Y) + grad_Y k(X, Y)] + noise grad log p(X)) dt
             + sqrt(2 noise) dW

    Here `k(x, y) = exp(-|x - y|^2 / (2 bandwidth^2))`. Under p the expectation vanishes, by
    Stein's identity, so p is invariant in the mean-field limit. N particles have a bias of
    order 1/N, which is larger the smaller `noise` is.

    Attributes:
        log_density: `log p` up to a constant: a function or Equinox module from a state to `()`.
        bandwidth: A number, or `"median"` for the rule of Liu and Wang (arXiv:1608.04471): at each
            step `2 bandwidth^2 = med^2 / log N`, where `med` is the median distance between two of
            the N particles. Where that is zero, as at a start from one point, the bandwidth is 1.
        support: Where p lives, as one of `mkvjax.domains` or a list of them. The kernel then
            fades towards walls and lies along a sphere, so that Stein's identity still holds.
    """

    log_density: Potential
    bandwidth: float | Literal["median"] = 1.0
    noise: float = 1.0
    support: Domain | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if isinstance(self.bandwidth, str) and self.bandwidth != "median":
            raise ValueError(f'bandwidth must be a number or "median", got {self.bandwidth!r}.')

    def domain(self) -> Domain | None:
        return checked_support(self.support)

    def kernel(
        self, x: Float[Array, " d"], y: Float[Array, " d"], law: Law | None = None
    ) -> Float[Array, " d"]:
        bandwidth = self._by_median(law) if isinstance(self.bandwidth, str) else self.bandwidth
        separation = (x - y) / bandwidth
        closeness = jnp.exp(-jnp.sum(separation**2) / 2)
        if self.support is None:
            return closeness * (separation / bandwidth - force(self.log_density, y))
        space = Space.of(self.support, len(x), x.dtype)
        y = space.fold(y)
        weights, divergence = space.taper(y)
        score = separation / bandwidth - force(self.log_density, y)
        return closeness * space.taper(x)[0] * (space.tangent(y, weights * score) + divergence)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return law.kernel - self.noise * watched_force(self.log_density, x)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, ""]:
        return jnp.sqrt(2 * self.noise)

    def _by_median(self, law: Law | None) -> Float[Array, ""]:
        if law is None:
            raise TypeError(
                'With bandwidth="median" the kernel reads the cloud: call it as kernel(x, y, law).'
            )
        particles, dtype = law.particles, law.weights.dtype
        space = Space.of(self.support or Free(), particles.shape[1], dtype)
        median = median_distance(particles, law.weights, space.nearest)
        count = jnp.maximum(jnp.sum(law.weights > 0), 2).astype(dtype)
        return jnp.where(median == 0, 1, median / jnp.sqrt(2 * jnp.log(count)))

    def _on_vectors(self, layout: Layout) -> AbstractModel:
        return sampler_on_vectors(self, layout)

    def _potential_name(self) -> str:
        return "log_density"
