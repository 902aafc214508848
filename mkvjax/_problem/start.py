"""The kinds of x0: a point, particles, clouds, a function of a key, and the state of a run."""

import abc
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from mkvjax._base.leaves import is_traced
from mkvjax._base.threefry import Words, derive
from mkvjax._trace.program import Program

from .layout import Draw, Layout, as_array, is_structured
from .pitfalls import check_is_one_particle
from .tracing import traced

_WORDS, _INDEX = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.uint32)
# The programs that x0 gives. They have no parameters of the model.
OF_THE_START = ("x0", "row", "row of a cloud", "salt", "time")


class Rows(eqx.Module):
    """Particles that were given, as a distribution."""

    points: Float[Array, "n d"]

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return self.row(jax.random.randint(key, (), 0, len(self.points), np.int32))

    def row(self, index: Array) -> Float[Array, " d"]:
        return self.points[index % len(self.points)]


class Clouds(eqx.Module):
    """Clouds that were given, each to go on by itself. `salt` is mixed into their keys."""

    points: Float[Array, "clouds n d"]
    salt: Words | None = None
    time: Float[Array, ""] | None = None  # that they have reached

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        return Rows(self.points.reshape(-1, self.points.shape[2]))(key)

    def row(self, cloud: Array, index: Array) -> Float[Array, " d"]:
        return self.points[cloud % len(self.points), index % self.points.shape[1]]


class AbstractState(eqx.Module):
    """Where a run has got to."""

    @abc.abstractmethod
    def _as_start(self) -> tuple[Clouds, Layout]: ...


Start = (
    Float[ArrayLike, "*n d"]
    | list[float]
    | list[list[float]]
    | dict[str, Any]
    | eqx.Module
    | Callable[[PRNGKeyArray], Any]
)


class Beginning(NamedTuple):
    """A checked x0."""

    start: Any  # a vector, or a function of a key that gives one
    dtype: np.dtype
    layout: Layout


def checked_start(x0: Start, hidden: Callable[[int], int] = lambda _: 0) -> Beginning:
    """`hidden` tells how many coordinates the model adds to so many of the user's."""

    def widened(layout: Layout) -> Layout:
        return dataclasses.replace(layout, hidden=hidden(layout.size))

    if isinstance(x0, AbstractState):
        clouds, before = x0._as_start()
        layout, points = widened(before), clouds.points
        if layout != before:
            clouds = Clouds(layout.padded(points[..., : layout.size]), clouds.salt, clouds.time)
        return Beginning(clouds, dtype_of("x0", points), layout)
    if drawn := _drawn(x0):
        layout = widened(drawn[1])
        start = x0 if layout.is_plain and not layout.hidden else Draw(x0, layout)
        return Beginning(start, dtype_of("x0", drawn[0]), layout)
    points, layout = _laid_out(x0, most_axes=3)
    layout, points = widened(layout), finite_reals("x0", points)
    points = layout.padded(points.reshape(points.shape or 1)) if layout.hidden else points
    start = {2: Rows, 3: Clouds}[points.ndim](points) if points.ndim > 1 else points
    return Beginning(start, dtype_of("x0", points), layout)


def dtype_of(name: str, points: Any) -> np.dtype:
    real = points.dtype if jnp.issubdtype(points.dtype, jnp.inexact) else float
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(real))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"{name} must be float32 or float64, got {dtype}.")
    return dtype


def finite_reals(name: str, points: Any) -> Any:
    """A copy, unless they are being traced."""
    if is_traced(points):
        return points if jnp.issubdtype(points.dtype, jnp.inexact) else points.astype(float)
    if not jnp.issubdtype(points.dtype, jnp.number):
        raise TypeError(f"{name} must hold numbers, got {points!r:.80}.")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite, got {points}.")
    return points.astype(float) if points.dtype.kind in "iu" else np.array(points)


def _laid_out(x0: Any, most_axes: int) -> tuple[Any, Layout]:
    """As an array, with the coordinates last."""
    if is_structured(x0):
        check_is_one_particle(x0)
        layout = Layout.of(x0)
        points = layout.vector("x0", x0)
    else:
        points = as_array("x0", x0)
        layout = Layout.of(np.empty(points.shape[-1:] or 1))
    if points.ndim > most_axes or 0 in points.shape:
        raise ValueError(
            "x0 must be one point of shape (d,), particles of shape (n, d), clouds of shape "
            f"(clouds, n, d), or a function key -> one point, got shape {points.shape}."
            + " Of paths, take the last draw, as paths[:, -1]."
            * (points.ndim == 4)
        )
    return points, layout


def _drawn(x0: Any) -> tuple[jax.ShapeDtypeStruct, Layout] | None:
    """What x0 gives for a key; None if it is no function of one."""
    found = []

    def draw() -> Array:
        point = x0(jax.random.key(0))
        found.append(None)
        point, found[0] = _laid_out(point, most_axes=1)
        return jnp.asarray(point)

    if not callable(x0):
        return None
    try:
        return jax.eval_shape(draw), found[0]
    except Exception:
        if found or not _may_be_a_network(x0):
            raise
    return None


def _may_be_a_network(x0: Callable[..., Any]) -> bool:
    """A module that fails on a key is a particle, unless it says that it takes one."""
    if not is_structured(x0) or not any(map(eqx.is_inexact_array, jax.tree.leaves(x0))):
        return False
    names = [*inspect.signature(x0).parameters, "key"]
    return not any(word in names[0].lower() for word in ("key", "rng", "seed", "args"))


def programs_of(start: Any, dim: int, dtype: np.dtype) -> dict[str, Program]:
    programs = {"x0": _drawing(start, dim, dtype)}
    if isinstance(start, Rows):
        programs["row"] = traced("x0", Rows.row, start, _INDEX)
    if isinstance(start, Clouds):
        programs["row of a cloud"] = traced("x0", Clouds.row, start, _INDEX, _INDEX)
        if start.salt is not None:
            programs["salt"] = traced("x0", lambda clouds: clouds.salt, start)
            programs["time"] = traced("x0", lambda clouds: clouds.time, start)
    return programs


def _drawing(start: Any, dim: int, dtype: np.dtype) -> Program:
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
