"""The class that users' models extend."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .law import Law


class Stratonovich(eqx.Module):
    """Marks what `diffusion` returns, of any shape, as noise in Stratonovich's sense.

    The model then means `dX = drift dt + value o dW`, and the drift's correction is derived.
    """

    value: Float[ArrayLike, "..."]


class AbstractModel(eqx.Module):
    """The equation `dX = drift(X, law) dt + diffusion(X, law) dW`.

    Every method sees one particle, of shape `(d,)`. Three more methods are optional:

    - `features(self, y)`, any pytree, whose mean is `law.features`, at O(N) a step;
    - `kernel(self, x, y)`, any pytree, whose mean over y is `law.kernel`, at O(N^2) a step. The
      mean includes y = x, so a singular kernel has to leave that term out;
    - `domain(self)`, one of `mkvjax.domains` or a list of them, where the particles live.
    """

    @abc.abstractmethod
    def drift(self, x: Float[Array, " d"], law: Law) -> Float[Array, " d"]:
        """The drift of the particle at `x`."""

    @abc.abstractmethod
    def diffusion(self, x: Float[Array, " d"], law: Law) -> Float[ArrayLike, "..."] | Stratonovich:
        """The noise: shape `()` is isotropic, `(d,)` diagonal and `(d, k)` a full matrix.

        It is Ito's, unless it is wrapped in `mkvjax.Stratonovich`.
        """

    def _check_start(self, is_random: bool, points: Callable[[], np.ndarray | None]) -> None:
        """Raises if this model cannot start so. `points` gives None if x0 is being traced."""

    def _potential_name(self) -> str | None:
        """The field that holds the function whose gradient the drift follows, if there is one.

        Its gradient says nothing of where it is infinite, or jumps, so its value is watched.
        """
        return None

    def _potential(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.reshape(getattr(self, self._potential_name() or "")(x), ())
