"""The law, as one particle sees it."""

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class Law(eqx.Module):
    """The measure that drives a particle, in three views.

    Only the views that a model or an observable reads are computed.
    """

    _features: PyTree[Array] | None
    _kernel: PyTree[Array] | None
    _particles: Float[Array, "n d"] | None
    _weights: Float[Array, " n"] | None

    @property
    def features(self) -> PyTree[Array]:
        """The mean of `model.features(y)` over the law."""
        if self._features is None:
            raise ValueError("law.features was read, but the model has no method features(y).")
        return self._features

    @property
    def kernel(self) -> PyTree[Array]:
        """The mean of `model.kernel(x, y)` over y, for this particle's x."""
        if self._kernel is None:
            raise ValueError("law.kernel was read, but the model has no method kernel(x, y).")
        return self._kernel

    @property
    def particles(self) -> Float[Array, "n d"]:
        """The atoms of the law. Under a memory some have weight zero."""
        assert self._particles is not None
        return self._particles

    @property
    def weights(self) -> Float[Array, " n"]:
        """The weights of `particles`, which sum to one."""
        assert self._weights is not None
        return self._weights
