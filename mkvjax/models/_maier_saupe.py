import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.numerics import EXACT
from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax._trace.roots import safe_sqrt
from mkvjax.domains import Sphere


class MaierSaupe(AbstractModel):
    """Rigid rods, whose direction X lies on the unit sphere.

        dX = P (2 strength E[Y Y^T] X dt + sigma o dW),    P = I - X X^T

    In three dimensions and for `sigma^2 = 2`, a nematic state exists from a strength of 6.73, and
    the isotropic one is unstable from 7.5.
    """

    strength: float = 8.0
    sigma: float = math.sqrt(2)

    def domain(self) -> Sphere:
        return Sphere()

    def features(self, y: Float[Array, " d"]) -> Float[Array, "d d"]:
        return y[:, None] * y[None, :]

    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        return 2 * self.strength * jnp.dot(law.features, x, precision=EXACT)

    def diffusion(self, x: Float[Array, " d"], law: Law) -> float:
        return self.sigma

    @staticmethod
    def nematic_order(x: Float[Array, " d"], law: Law) -> Float[Array, ""]:
        """The observable `|d E[(Y . n)^2] - 1| / (d - 1)`, for rods about any one axis n."""
        dim = len(x)
        traceless = law.features - jnp.eye(dim, dtype=x.dtype) / dim
        return safe_sqrt(jnp.sum(traceless**2) * dim / (dim - 1))
