"""`coefficients` and `log_likelihood`: a model at particles that are given."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mkvjax._base.context import entry_point
from mkvjax._base.errors import real_number
from mkvjax._base.leaves import is_traced
from mkvjax._base.threefry import Words, derive, words_of
from mkvjax._laws import Present
from mkvjax._laws.pairs import way_for
from mkvjax._laws.tick import Epoch, Setting, Tick
from mkvjax._loop.devices import on_its_platform
from mkvjax._loop.tuning import group_size
from mkvjax._problem.layout import Layout, as_array, is_structured
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Problem, check_is_model, nothing
from mkvjax._problem.start import AbstractState, Beginning, dtype_of, finite_reals
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.noise import Gaussian
from mkvjax._steps.process import Single
from mkvjax._steps.schemes.euler import Euler
from mkvjax._steps.transition import log_transition

# The times that an accelerator takes at once hold this many reals at most.
_MOST_REALS = 2**22


@entry_point
def coefficients(
    model: AbstractModel,
    cloud: Any,
    *,
    key: PRNGKeyArray | None = None,
    time: Float[ArrayLike, ""] | None = None,
) -> tuple[Any, Any]:
    """The drift and the diffusion of each particle of one cloud, under that cloud's law.

    Args:
        cloud: Of shape `(particles, d)`, or a dict or a module whose entries begin with that axis.
        key: Draws the batch, for a model that has one.
        time: `law.time`, for a model that reads it.

    Returns:
        Ito's drift, shaped like `cloud`, and what the model's `diffusion` returns, with the
        particles' axis first.

    Examples:
        >>> import mkvjax as mk
        >>> drift, diffusion = mk.coefficients(mk.models.Linear(sigma=2.0), [[1.0], [3.0]])
        >>> print(drift[:, 0], diffusion)
        [ 0. -2.] [2. 2.]
    """
    system, points, layout, words = _posed(model, "cloud", cloud, ("particles",), key)
    if time is None and system.signature.reads_time:
        raise TypeError("This model reads law.time, so give that, as time=.")
    time = time if is_traced(time) else real_number("time", time or 0)
    drift, noise = on_its_platform(
        _coefficients, system, points, jnp.asarray(time, points.dtype), words
    )
    if noise.ndim == 3:  # A matrix: each entry gets its rows, with the Brownian motions last.
        motions, rest = eqx.partition(layout.tree(jnp.moveaxis(noise, 2, 0)), eqx.is_inexact_array)
        noise = eqx.combine(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), motions), rest)
    elif noise.ndim == 2:
        noise = layout.tree(noise)
    return layout.tree(drift), noise


@entry_point
def log_likelihood(
    model: AbstractModel,
    paths: Any,
    times: Float[ArrayLike, " times"],
    *,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The log density of one cloud's paths, given their start, under Euler's transitions.

    It is a sum over all particles and intervals, and leaves out coordinates without noise.

    Args:
        paths: Of shape `(times, particles, d)`, or a dict or a module whose entries begin with
            those two axes.
        times: Increasing, and not necessarily evenly spaced. They are also `law.time`.
        key: Draws a batch for each interval, for a model that has one.

    Examples:
        >>> import mkvjax as mk
        >>> model = mk.models.Linear(alpha=0.0, beta=0.0, sigma=1.0)
        >>> print(f"{mk.log_likelihood(model, [[[0.0]], [[1.0]]], [0.0, 1.0]):.3f}")
        -1.419
    """
    system, points, _, words = _posed(model, "paths", paths, ("times", "particles"), key)
    if system.signature.events or system.signature.common_motions:
        raise ValueError(
            "log_likelihood takes each particle's step for an independent Gaussian, which it is "
            "not with events or common noise. Fit such a model's curves with mkvjax.calibrate."
        )
    intervals = _intervals(times, len(points), system.equation.dtype)
    total = on_its_platform(_log_likelihood, system, points, *intervals, words)
    if not is_traced(total) and total == 0:
        raise ValueError("This model has no noise along these paths, so they have no density.")
    return total


def _posed(
    model: AbstractModel, name: str, given: Any, axes: tuple[str, ...], key: PRNGKeyArray | None
) -> tuple[Cloud, Any, Layout, Any]:
    """A cloud of the model, and the given particles as vectors."""
    check_is_model(model)
    points, layout = _laid_out(name, given, axes)
    if model._hidden_coordinates(layout.size):
        raise TypeError(f"{type(model).__name__} also has velocities, which {name} does not hold.")
    points, dtype = finite_reals(name, points), dtype_of(name, points)
    problem = Problem.of(model, nothing, Beginning(np.zeros(layout.size, dtype), dtype, layout))
    if not is_traced(points):
        problem.check_inside(lambda: points.reshape(-1, layout.size).astype(dtype), name)
    equation = problem.equation(count := points.shape[-2])
    source = Present(count, 1, way_for("auto", 0, None, equation, count))
    if equation.signature.reads_batch and key is None:
        raise TypeError("This model reads law.batch, so give the key to draw it with, as key=.")
    for note in equation.notes:
        warnings.warn(note, stacklevel=4)
    words = np.zeros(2, np.uint32) if key is None else words_of(key)
    return Cloud(equation, source, Euler(), Gaussian()), points.astype(dtype), layout, words


def _laid_out(name: str, given: Any, axes: tuple[str, ...]) -> tuple[Any, Layout]:
    if isinstance(given, AbstractState):
        raise TypeError(f"{name} must be particles, such as state.x[0], and not a state.")
    given = given if is_structured(given) else as_array(name, given)
    layout = Layout.of(given, len(axes), name) if is_structured(given) else None
    shape = np.shape(given) if layout is None else layout.leading_axes(name, given, len(axes))
    if len(shape) != len(axes) + (layout is None) or 0 in shape:
        raise ValueError(
            f"{name} must have the axes ({', '.join(axes)}, ...), got shape {shape}."
            + " For several clouds, take one, or map over them with jax.vmap."
            * (len(shape) == len(axes) + 2)
            + " In one dimension, add a last axis, as with [..., None]." * (len(shape) == len(axes))
        )
    if layout is None:
        return given, Layout.of(np.empty(shape[-1]))
    return layout.vector(name, given, leading=shape), layout


def _intervals(times: Any, count: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Their starts and their lengths."""
    times = finite_reals("times", as_array("times", times))
    if times.shape != (count,) or count < 2:
        raise ValueError(
            f"times must hold a time for each of the {count} rows of paths, and two at least, got "
            f"shape {times.shape}."
        )
    # In the times' own precision, which may be the higher one.
    intervals = times[1:] - times[:-1]
    if not is_traced(intervals) and (intervals <= 0).any():
        place = int(np.argmax(intervals <= 0))
        raise ValueError(f"times must increase, but {times[place + 1]} follows {times[place]}.")
    return times[:-1].astype(dtype), intervals.astype(dtype)


def _each(
    cloud: Cloud, function: Any, x: Array, now: Epoch, key: Words, setting: Setting, *rest: Array
) -> Any:
    """The batch is the one that the first cloud of a run would draw at that step."""
    dt, key = jnp.zeros((), x.dtype), derive(key, 0, np.zeros((), np.uint32))
    step = jnp.asarray(now.age)
    tick = Tick(step, step, dt, jnp.bool(1), jnp.bool(0), key, setting, epoch=now)
    columns = [jax.vmap(cloud.equation.space.fold)(each).T for each in (x, *rest)]
    return cloud.each(function, cloud.at(columns[0]), tick, *columns[1:])


def _coefficients(
    cloud: Cloud, x: Float[Array, "n d"], time: Array, key: Words, platform: str
) -> Any:
    def both(*one: Any) -> tuple[Array, Array]:
        return cloud.equation.drift(*one), cloud.equation.diffusion(*one)

    found = _each(cloud, both, x, Epoch(jnp.int32(0), time), key, Setting(platform, 1))
    return [jnp.moveaxis(each, -1, 0) for each in found]


def _log_likelihood(
    cloud: Cloud,
    paths: Float[Array, "times n d"],
    starts: Array,
    intervals: Array,
    key: Words,
    platform: str,
) -> Float[Array, ""]:
    count = len(intervals)
    most = min(group_size(Single(cloud), count, platform), max(1, _MOST_REALS // cloud.size))
    # A remainder would be compiled apart.
    abreast = min(range(most, most // 2, -1), key=lambda size: count % size > 0)

    @jax.checkpoint
    def interval(inputs: tuple[Any, ...]) -> Float[Array, ""]:
        x, y, dt, now = inputs
        density = functools.partial(log_transition, cloud.equation, dt)
        return _each(cloud, density, x, now, key, Setting(platform, abreast), y).sum()

    inputs = paths[:-1], paths[1:], intervals, Epoch(jnp.arange(count, dtype=np.int32), starts)
    return jax.lax.map(interval, inputs, batch_size=abreast).sum()
