"""The kinds of x0: a point, an array of particles, and a function of a key."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from mkvjax._base.leaves import is_traced
from mkvjax._base.threefry import derive
from mkvjax._trace.program import Program

from .layout import Draw, Layout
from .tracing import traced

Start = (
    Float[ArrayLike, "*n d"]
    | list[float]
    | list[list[float]]
    | dict[str, Any]
    | Callable[[PRNGKeyArray], Float[ArrayLike, " d"] | dict[str, Any]]
)

_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)


class Rows(eqx.Module):
    """Particles that were given, as a distribution."""

    points: Float[Array, "n d"]

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return self.row(jax.random.randint(key, (), 0, len(self.points), np.int32))

    def row(self, index: Array) -> Float[Array, " d"]:
        return self.points[index % len(self.points)]


def checked_start(x0: Start) -> tuple[Any, int, np.dtype, Layout | None]:
    """The start as a vector or a function, its dimension, its precision, and any dict's layout."""
    layout = None

    def as_vector(point: Any) -> Any:
        nonlocal layout
        layout = Layout.of(point) if isinstance(point, dict) else None
        return point if layout is None else layout.vector("x0", point)

    if callable(x0):
        point = jax.eval_shape(lambda: jnp.asarray(as_vector(x0(jax.random.key(0)))))
        start = x0 if layout is None else Draw(x0, layout)
    else:
        point = _as_array(as_vector(x0))
        start = Rows(point) if point.ndim == 2 else point
    if len(point.shape) > 2 - callable(x0) or 0 in point.shape:
        raise ValueError(
            f"x0 must be one point of shape (d,), particles of shape (n, d), or a function "
            f"key -> one point, got shape {point.shape}."
            + " Of what simulate returns, take one cloud, or reshape(-1, d)."
            * (point.ndim > 2)
        )
    real = point.dtype if jnp.issubdtype(point.dtype, jnp.inexact) else float
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(real))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 must be float32 or float64, got {dtype}.")
    return start, point.shape[-1] if point.shape else 1, dtype, layout


def program_of(start: Any, dim: int, dtype: np.dtype) -> Program:
    """A function of the two words of a key."""
    if callable(start):
        return traced("x0", functools.partial(_draw, dim, dtype), start, _WORDS)
    return _from_point(start.shape, dtype).with_parameters({"": start})


def fixed_draws(draw: Program, count: int) -> Float[Array, "count d"]:
    """The same ones whatever a run's key is."""
    return jax.vmap(draw)(derive(jnp.zeros(2, np.uint32), 0, np.arange(count)))


def _draw(dim: int, dtype: np.dtype, start: Any, words: UInt32[Array, "2"]) -> Float[Array, " d"]:
    if callable(start):
        start = start(jax.random.wrap_key_data(words, impl="threefry2x32"))
    return jnp.asarray(start, dtype).reshape(dim)


@functools.lru_cache(64)
def _from_point(shape: tuple[int, ...], dtype: np.dtype) -> Program:
    """It holds nothing of the user's, so one trace serves all calls."""
    draw = functools.partial(_draw, math.prod(shape), dtype)
    return traced("x0", draw, np.zeros(shape, dtype), _WORDS)


def _as_array(x0: Any) -> Any:
    if is_traced(x0):
        point = jnp.asarray(x0)
        return point if jnp.issubdtype(point.dtype, jnp.inexact) else point.astype(float)
    point = np.asarray(x0)
    if not jnp.issubdtype(point.dtype, jnp.number):
        raise TypeError(f"x0 must be a point of numbers, or a function key -> point, got {x0!r}.")
    if not np.isfinite(point).all():
        raise ValueError(f"x0 must be finite, got {point}.")
    return point.astype(float) if point.dtype.kind in "iu" else point.copy()
