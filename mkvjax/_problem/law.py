"""The law, as one particle sees it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

# What a law is made of, by the names of its properties. Programs take them as keywords.
Views = Mapping[str, Any]


class NoBatch(ValueError):
    """A model's `batch` is traced only once this shows that it is read."""


class Law(eqx.Module):
    """The law of the particles, as a model's methods and an observable are given it.

    Each property is one view of it. Only the views that are read are computed.
    """

    _features: PyTree[Array] | None = None
    _kernel: PyTree[Array] | None = None
    _particles: Float[Array, "n d"] | None = None
    _weights: Float[Array, " n"] | None = None
    _batch: PyTree[Array] | None = None
    _time: Float[Array, ""] | None = None

    @classmethod
    def _of(cls, **views: Any) -> "Law":
        return cls(**{f"_{name}": view for name, view in views.items()})

    @property
    def _views(self) -> dict[str, Any]:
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
            raise ValueError(
                "law.kernel was read, but the model has no method kernel(x, y), or reads it "
                "within that method."
            )
        return self._kernel

    @property
    def particles(self) -> Float[Array, "n d"]:
        """The points of the law, of shape `(n, d)`. Always weigh them by `weights`."""
        assert self._particles is not None
        return self._particles

    @property
    def weights(self) -> Float[Array, " n"]:
        """The weights of `particles`, which sum to one."""
        assert self._weights is not None
        return self._weights

    @property
    def batch(self) -> PyTree[Array]:
        """What `model.batch(key)` drew for this cloud and step."""
        if self._batch is None:
            raise NoBatch("law.batch was read, but the model has no method batch(key).")
        return with_keys(self._batch)

    @property
    def time(self) -> Float[Array, ""]:
        """The time of this step, or of its stage. It begins at 0, or at a state's time."""
        assert self._time is not None
        return self._time


class _Key(eqx.Module):
    words: UInt32[Array, "..."]
    impl: Any = eqx.field(static=True)


def without_keys(tree: PyTree[Any]) -> PyTree[Any]:
    """Typed keys travel as their words, which any operation on arrays can take."""

    def plain(leaf: Any) -> Any:
        is_key = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf

    return jax.tree.map(plain, tree)


def with_keys(tree: PyTree[Any]) -> PyTree[Any]:
    def typed(leaf: Any) -> Any:
        is_key = isinstance(leaf, _Key)
        return jax.random.wrap_key_data(leaf.words, impl=leaf.impl) if is_key else leaf

    return jax.tree.map(typed, tree, is_leaf=lambda each: isinstance(each, _Key))
