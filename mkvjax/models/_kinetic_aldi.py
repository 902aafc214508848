from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import rows_of, times
from mkvjax._problem.law import Law
from mkvjax._problem.layout import Layout
from mkvjax._problem.model import POTENTIAL, AbstractModel
from mkvjax._problem.velocities import Whitened
from mkvjax.domains import Free
from mkvjax.domains._space import Domain, Space

from ._potentials import Potential, checked_support, sampler_on_vectors
from ._whitening import Whitening, whitening_of


class KineticALDI(AbstractModel):
    """Underdamped Langevin dynamics for a density p, preconditioned by the cloud's covariance.

        dX = B P dt
        dP = (B^T grad log p(X) + div B - friction P) dt + sqrt(2 friction) dW

    B is the Cholesky factor of the cloud's covariance. With d + 1 particles or fewer, it is the
    diagonal of their standard deviations. The divergence, in the particle's own position, makes
    N independent draws from p an invariant law for every N, so there is no bias in 1/N.

    `x0`, the observable and `simulate` see X alone, and P starts at zero. Run it with
    `scheme="baoab"` and a `dt` of about 0.5, or with `Adaptive`. See Leimkuhler, Matthews and
    Weare (arXiv:1607.03954) for the family of such dynamics.

    Attributes:
        log_density: `log p` up to a constant: a function or Equinox module from a state to `()`.
        friction: The rate at which momenta are forgotten. Time has no units: a Gaussian
            oscillates with an angular frequency of 1. The default then takes 30% fewer steps for
            a mean than a friction of 1, which is the best for a variance, and 6% more for that.
        support: Where p lives, as one of `mkvjax.domains` or a list of them. Between walls B keeps
            only its diagonal, and particles bounce. On a circle or a sphere it is the radius.
    """

    log_density: Potential
    friction: float = 0.7
    support: Domain | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        friction = self.friction
        if not is_traced(friction) and not (np.ndim(friction) == 0 and 0 < friction < np.inf):
            raise ValueError(f"friction must be one positive number, got {friction}.")

    def domain(self) -> Domain | None:
        return checked_support(self.support)

    def drift(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        (position, momentum), found = jnp.split(x, 2), self._whitened(x, law)
        velocity = self._tangent(position, times(found.root, momentum))
        return jnp.concatenate([velocity, found.force - found.friction * momentum])

    def diffusion(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, " 2*d"]:
        is_momentum = np.repeat(np.array([0, 1], x.dtype), len(x) // 2)
        return jnp.sqrt(2 * self.friction) * is_momentum

    def _whitened(self, x: Float[Array, " 2*d"], law: Law) -> Whitened:
        position, (root, offset, divergence) = jnp.split(x, 2)[0], self._frame(x, law)
        level, gradient = jax.value_and_grad(self._potential)(x)
        gradient = self._tangent(position, jnp.split(gradient, 2)[0])
        force = times(root.T, gradient) + divergence
        force = jnp.where(jnp.isfinite(checkpoint_name(level, POTENTIAL)), force, jnp.nan)
        return Whitened(force, offset, root, jnp.asarray(self.friction, x.dtype))

    def _root(self, x: Float[Array, " 2*d"], law: Law) -> Float[Array, "d *d"]:
        return self._frame(x, law).root

    def _frame(self, x: Float[Array, " 2*d"], law: Law) -> Whitening:
        position, particles = jnp.split(x, 2)[0], jnp.split(law.particles, 2, axis=1)[0]
        if self.support is None:
            return whitening_of(position, particles, law.weights)
        return _within(self._support_of(position), position, particles, law.weights)

    def _tangent(self, position: Float[Array, " d"], vector: Array) -> Float[Array, " d"]:
        if self.support is None:
            return vector
        return self._support_of(position).tangent(position, vector)

    def _support_of(self, position: Float[Array, " d"]) -> Space:
        return Space.of(self.support, len(position), position.dtype)

    def _hidden_coordinates(self, dim: int) -> int:
        return dim

    def _space_of(self, domain: Any, dim: int, dtype: Any) -> Space:
        return Space((*Space.of(domain, dim // 2, dtype).parts, Free(size=dim // 2)))

    def _on_vectors(self, layout: Layout) -> AbstractModel:
        return sampler_on_vectors(self, layout)

    def _remedy(self) -> str:
        return (
            "KineticALDI's moves grow with the cloud's spread. Use scheme='baoab', which slows "
            "down where a force is steep; with it, lower dt or start nearer the bulk."
        )

    def _potential_name(self) -> str:
        return "log_density"

    def _potential(self, x: Float[Array, " 2*d"]) -> Float[Array, ""]:
        return super()._potential(x[: len(x) // 2])


def _within(
    space: Space,
    x: Float[Array, " d"],
    particles: Float[Array, "n d"],
    weights: Float[Array, " n"],
) -> Whitening:
    """A wall mirrors along its axis, so only the free coordinates' correlations are used."""
    by_axis, (low, high) = whitening_of(x, particles, weights, is_diagonal=True), space.extent(x)
    radius = jnp.where(space.periodic, (high - low) / (2 * np.pi), 1)
    # On a sphere B is the projection on the tangent plane, which has a divergence of its own.
    bend = jnp.where(space.curved, space.taper(x)[1], 0) if space.curved.any() else 0
    is_flat, free = space.free | space.walled, np.flatnonzero(space.free)
    root, offset, divergence = (
        jnp.where(is_flat, own, fixed)
        for own, fixed in zip(by_axis, (radius, 0, bend), strict=True)
    )
    if 1 < len(free) < len(particles) - 1:
        block = whitening_of(rows_of(x, free.tolist()), particles[:, free], weights)
        root = jnp.diag(root).at[np.ix_(free, free)].set(block.root)
        offset, divergence = (
            offset.at[free].set(block.offset),
            divergence.at[free].set(block.divergence),
        )
    return Whitening(root, offset, divergence)
