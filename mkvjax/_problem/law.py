"""The law, as one particle sees it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree

# What a law is made of, by the names of its properties. Programs take them as keywords.
Views = Mapping[str, Any]


class Law(eqx.Module):
    """The measure that drives a particle, in three views.

    Only the views that a model or an observable reads are computed.
    """

    _features: PyTree[Array] | None = None
    _kernel: PyTree[Array] | None = None
    _particles: Float[Array, "n d"] | None = None
    _weights: Float[Array, " n"] | None = None

    @classmethod
    def _of(cls, **views: Any) -> "Law":
        return cls(**{f"_{name}": view for name, view in views.items()})

    @property
    def _views(self) -> dict[str, Any]:
        """In the order of the fields, on which stored fingerprints depend."""
        return {name[1:]: getattr(self, name) for name in self.__dataclass_fields__}

    def _with(self, **views: Any) -> "Law":
        return Law._of(**self._views | views)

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
