"""A model, an observable and a start, checked and ready to run."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mkvjax._base.leaves import as_parameters, is_traced
from mkvjax._base.node import node, static

from .law import Law
from .model import AbstractModel

Observable = Callable[..., PyTree[ArrayLike]] | PyTree[Callable[..., PyTree[ArrayLike]]]
Start = Float[ArrayLike, " d"] | list[float] | Callable[[PRNGKeyArray], Float[ArrayLike, " d"]]


@node
class Problem:
    model: AbstractModel
    observable: Observable
    start: Any
    dim: int = static()
    dtype: np.dtype = static()

    def observe(self, x: Float[Array, " d"], law: Law) -> PyTree[ArrayLike]:
        return jax.tree.map(
            lambda f: f(x, law) if _takes_law(f) else f(x), self.observable, is_leaf=callable
        )

    def first_position(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        point = self.start(key) if callable(self.start) else self.start
        return jnp.asarray(point, self.dtype).reshape(self.dim)


def prepare(model: AbstractModel, f: Observable, x0: Start) -> Problem:
    """Checks the user's inputs. The run takes its precision from `x0`."""
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be an instance of an mkvjax.AbstractModel, got {model!r}.")
    if not all(map(callable, jax.tree.leaves(f, is_leaf=callable))):
        raise TypeError(f"f must be a function of one particle, or a pytree of them, got {f!r}.")
    if callable(x0):
        draw = x0
        point = jax.eval_shape(lambda: jnp.asarray(draw(jax.random.key(0))))
    else:
        x0 = point = _as_point(x0)
    if len(point.shape) > 1 or 0 in point.shape:
        raise ValueError(
            f"x0 must be, or return, one point of shape (d,), got shape {point.shape}. "
            "For a random start, pass a function key -> point."
        )
    real = point.dtype if jnp.issubdtype(point.dtype, jnp.inexact) else float
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(real))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 must be float32 or float64, got {dtype}.")
    start = as_parameters(x0, dtype, "x0")
    model._check_start(start)
    return Problem(
        as_parameters(model, dtype, "model"),
        as_parameters(f, dtype, "f"),
        start,
        dim=point.shape[0] if point.shape else 1,
        dtype=dtype,
    )


def _as_point(x0: Any) -> Any:
    if is_traced(x0):
        return jnp.asarray(x0)
    point = np.asarray(x0)
    if not jnp.issubdtype(point.dtype, jnp.number):
        raise TypeError(f"x0 must be a point of numbers, or a function key -> point, got {x0!r}.")
    if not np.isfinite(point).all():
        raise ValueError(f"x0 must be finite, got {point}.")
    return point.astype(float) if point.dtype.kind in "iu" else point


def _takes_law(f: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):  # a builtin without a signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2
