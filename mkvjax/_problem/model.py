"""The class that users' models extend."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mkvjax._base.program import Program

from .law import Law


class AbstractModel(eqx.Module):
    """The equation `dX = drift(X, law) dt + diffusion(X, law) dW`, in Ito form.

    Every method sees one particle, of shape `(d,)`. Two more methods are optional, and
    each may return any pytree of arrays:

    - `features(self, y)`, whose mean is `law.features`, at O(N) a step;
    - `kernel(self, x, y)`, whose mean over y is `law.kernel`, at O(N^2) a step. The mean
      includes y = x, so a singular kernel has to leave that term out.
    """

    @abc.abstractmethod
    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        """The drift of the particle at `x`."""

    @abc.abstractmethod
    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[ArrayLike, "..."]:
        """The noise: shape `()` is isotropic, `(d,)` diagonal and `(d, k)` a full matrix."""

    def _check_start(self, draw: Program) -> None:
        """Raises if this model cannot start from the draws of `draw(words)`."""

    def _potential_name(self) -> str | None:
        """The field that holds the function whose gradient the drift follows, if there is one.

        Its gradient says nothing of where it is infinite, or jumps, so its value is watched.
        """
        return None

    def _potential(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.reshape(getattr(self, self._potential_name() or "")(x), ())
