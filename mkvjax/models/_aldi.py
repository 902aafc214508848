from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import evaluated
from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import EXACT, weighted_sum
from mkvjax._problem.law import Law
from mkvjax._problem.layout import Layout
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt
from mkvjax.domains._space import Domain, Space

from ._potentials import Potential, checked_support, sampler_on_vectors, watched_force
from ._whitening import ROUNDINGS


class ALDI(AbstractModel):
    """The affine-invariant ensemble Langevin sampler, for a density p on R^d.

        dX = (C grad log p(X) + (d + 1) / N (X - m)) dt + sqrt(2 C) dW

    m and C are the cloud's mean and covariance. The second term makes N independent draws from
    p an invariant law for every N > d + 1, so there is no bias in 1/N. The cloud never leaves
    the subspace that it spans, so `x0` must be a function `key -> point` that spreads it in
    every direction. A cloud that collapses to within rounding counts as diverged.

    Attributes:
        log_density: `log p` up to a constant: a function or Equinox module from a state to `()`.
        speed_limit: If given, the first term is cut back to this many of the cloud's standard
            deviations per unit of time, in root mean square over the d directions. It is about
            1 in equilibrium, so a limit of 5 acts only on a start that is far out or far too wide.
        support: Where p lives, as one of `mkvjax.domains` or a list of them. Between walls C keeps
            only its diagonal, since a wall mirrors along its axis. On a circle or a sphere it is
            the square of the radius.
    """

    log_density: Potential
    speed_limit: float | None = None
    support: Domain | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        limit = self.speed_limit
        if limit is not None and not is_traced(limit) and not limit > 0:
            raise ValueError(f"speed_limit must be positive, or None, got {limit}.")

    def domain(self) -> Domain | None:
        return checked_support(self.support)

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        mean, root, coupled = self._preconditioner(law)
        pull = jnp.dot(-watched_force(self.log_density, x), root, precision=EXACT)
        if self.speed_limit is not None:
            # Scaled first, because the square of a far particle's pull overflows.
            scale = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(pull)), 1))
            excess = jnp.mean((pull / scale) ** 2) / self.speed_limit**2
            too_fast = excess > scale**-2
            pull = jnp.where(
                too_fast, pull / scale / jnp.sqrt(jnp.where(too_fast, excess, 1)), pull
            )
        # The divergence of C in this particle.
        correction = coupled * self._own_weight(law) * (x - mean)
        return jnp.dot(root, pull, precision=EXACT) + correction

    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[Array, "d d"]:
        return 2**0.5 * self._preconditioner(law)[1]

    def _own_weight(self, law: Law) -> Float[Array, ""] | float:
        """A particle's present position has the largest."""
        return jnp.max(law.weights)

    def _in_the_limit(self) -> AbstractModel:
        if type(self) is not ALDI:
            return self
        return _CountlessALDI(self.log_density, self.speed_limit, support=self.support)

    def _preconditioner(self, law: Law) -> tuple[Array, Array, Any]:
        """The mean, a root of C, and the factor of each coordinate in C's divergence."""
        particles, weights = law.particles, law.weights
        if self.support is None:
            return *_mean_and_root(particles, weights), particles.shape[1] + 1
        space = Space.of(self.support, particles.shape[1], particles.dtype)
        free, walled = np.flatnonzero(space.free), space.walled
        mean, (low, high) = weighted_sum(weights, particles), space.extent(particles[0])
        spread = safe_sqrt(weighted_sum(weights, (particles - mean[None]) ** 2))
        radius = jnp.where(space.periodic, (high - low) / (2 * np.pi), 1)
        root = jnp.diag(jnp.where(walled, spread, radius))
        if len(free):
            root = root.at[np.ix_(free, free)].set(_mean_and_root(particles[:, free], weights)[1])
        return mean, root, (space.free * (len(free) + 1) + 2 * walled).astype(mean.dtype)

    def _on_vectors(self, layout: Layout) -> AbstractModel:
        return sampler_on_vectors(self, layout)

    def _remedy(self) -> str:
        limit = "give ALDI a speed_limit, such as 5" if self.speed_limit is None else "speed_limit"
        return (
            "ALDI's moves grow with the cloud's spread, so a long step, or a start that is wide or "
            f"far, throws particles out. Lower dt, or {limit}."
        )

    def _potential_name(self) -> str:
        return "log_density"

    def _check_start(self, is_random: bool, points: Callable[[], np.ndarray | None]) -> None:
        if is_random:
            root = None if (drawn := points()) is None else evaluated(_root_of, drawn)
            if root is None or np.isfinite(root).all():
                return
        raise ValueError(
            "ALDI moves particles only along directions in which they already differ, so it "
            "cannot start from one point, or from a line or plane. Give x0 as a function that "
            "spreads them, such as `lambda key: jax.random.normal(key, (d,))`."
        )


class _CountlessALDI(ALDI):
    def _own_weight(self, law: Law) -> float:
        return 0.0


def _mean_and_root(
    particles: Float[Array, "n d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The covariance's Cholesky factor, or NaN if it is singular.

    It comes from a QR decomposition, as forming the covariance would square its condition number.
    """
    count, dim = particles.shape
    if count <= dim + 1:
        raise ValueError(
            f"ALDI needs more than d + 1 = {dim + 1} particles in a cloud, got {count}. "
            "Raise particles; Richardson and Multilevel also run clouds of half the size."
        )
    # Measured from one particle, so that rounding scales with the spread and not the offset.
    offsets = particles - particles[:1]
    shift = weighted_sum(weights, offsets)
    upper = jnp.linalg.qr(jnp.sqrt(weights)[:, None] * (offsets - shift[None]), mode="r")
    diagonal = jnp.diagonal(upper)
    rounding = jnp.finfo(particles.dtype).eps * weighted_sum(weights, jnp.abs(particles))
    # A positive diagonal makes the root continuous, which coupled clouds rely on.
    signs = jnp.where(jnp.abs(diagonal) > ROUNDINGS * rounding, jnp.sign(diagonal), jnp.nan)
    return particles[0] + shift, upper.T * signs[None]


def _root_of(points: Float[Array, "n d"]) -> Float[Array, "d d"]:
    return _mean_and_root(points, jnp.full(len(points), 1 / len(points), points.dtype))[1]
