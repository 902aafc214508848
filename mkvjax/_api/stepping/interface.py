"""`init` and `step`."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from mkvjax._averages.result import divergence_message, inspection_warnings
from mkvjax._base.compile import call
from mkvjax._base.context import entry_point
from mkvjax._base.errors import DivergenceError, real_number
from mkvjax._base.leaves import is_traced
from mkvjax._base.threefry import Words, words_of
from mkvjax._estimators import AbstractMethod, Multilevel, Richardson
from mkvjax._estimators.fixed import is_transformed, terms_of
from mkvjax._laws.tick import ALONE_ON_A_CPU, Epoch, Tick
from mkvjax._loop import faults, programs
from mkvjax._loop.capacity import check_fits
from mkvjax._loop.devices import Placement, on_its_platform
from mkvjax._loop.driver import Run
from mkvjax._loop.inspection import Inspection, inspect_events, inspect_mesh, inspect_seams
from mkvjax._loop.onward import Drawn, go_on, nothing_drawn
from mkvjax._loop.reuse import check_noise_is_new
from mkvjax._loop.schedule import MOST_STEPS
from mkvjax._loop.term import Term
from mkvjax._problem.discontinuities import warning_if_differentiated
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Problem, check_is_model, nothing, prepare
from mkvjax._problem.start import Beginning, Start
from mkvjax._steps.cloud import Cloud, CloudState
from mkvjax._steps.process import Single

from .state import FORMAT, Elapsed, State


@entry_point
def init(model: AbstractModel, method: AbstractMethod, *, x0: Start, key: PRNGKeyArray) -> State:
    """The state from which `step` goes the way that `simulate` would, given the same arguments.

    Args:
        method: One of the paper's six. It gives the clouds, the particles, the scheme and the
            default `dt`. Its horizon and its burn-in do not bind the steps.
        x0: As for `estimate`. If it is a state, the time goes on from that state's.

    Returns:
        A pytree with `x`, the particles along the axes `(clouds, particles, ...)`, with `time`,
        and with `replace(x=...)`.
    """
    method, words = _of_one_system(method), words_of(key)
    problem = prepare(model, nothing, x0)
    (term,) = terms_of(problem, method, Placement())
    cloud = term.stages[0].cloud
    check_fits(term, Placement())
    if not is_transformed([term], words):
        check_noise_is_new(Run(term, Placement(), words))
    keys, anchors, clouds, drawn = call(_started, term, words, Placement().platform)
    found = inspect_events(cloud, clouds, np.zeros((), problem.dtype))
    found = found._replace(seam=inspect_seams(cloud.equation, clouds.x).seam)
    for note in cloud.equation.notes + (() if is_traced(found) else inspection_warnings(found)):
        warnings.warn(note, stacklevel=3)
    elapsed = Elapsed.since(x0.time if isinstance(x0, State) else jnp.zeros((), problem.dtype))
    assert problem.layout is not None
    version = jnp.zeros(FORMAT, np.uint8)
    return State(
        method, cloud.scheme, problem.layout, version, keys, elapsed, anchors, clouds, drawn
    )


@entry_point
def step(
    model: AbstractModel,
    state: State,
    dt: Float[ArrayLike, ""] | None = None,
    steps: Int[ArrayLike, ""] = 1,
) -> State:
    """The state some steps later. It works under `jit`, `scan`, `while_loop`, `vmap` and `grad`.

    Args:
        model: It may differ from one call to the next.
        dt: The length of these steps, by default the method's. It may be traced and differentiated.
        steps: How many. It may be traced too, but not under reverse mode.

    Raises:
        DivergenceError: If particles leave the finite numbers. Under a transformation they are
            returned as they are.

    Examples:
        >>> import jax, mkvjax as mk
        >>> model, method = mk.models.Dawson(), mk.MCA(horizon=1, dt=0.01, particles=50, clouds=4)
        >>> state = mk.init(model, method, x0=[1.0], key=jax.random.key(0))
        >>> state = mk.step(model, mk.step(model, state, steps=20), dt=0.05)
        >>> print(state.x.shape, f"{state.time:.2f}")
        (4, 50, 1) 0.25
    """
    check_is_model(model)
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from mkvjax.init(model, method, x0=..., key=...), got {state!r:.80}."
        )
    method, dtype = state._alone()._method, state._clouds.columns.dtype
    length, count = _length(method.dt if dt is None else dt, dtype), _count(steps)
    if isinstance(count, int) and not count:
        return state
    cloud = _cloud_for(model, state)
    is_usual = not is_traced(length) and bool(length == np.asarray(method.dt, dtype))
    epoch = state._epoch(is_usual) if cloud.signature.reads_time else None
    begun = state._keys, state._clouds, state._drawn, state._elapsed.steps, epoch
    clouds, drawn = on_its_platform(_go_on, cloud, *begun, length, count)
    elapsed = state._elapsed.after(count, None if is_usual else length)
    if not method._outlasts_horizon(cloud.equation):
        clouds = _within_memory(clouds, elapsed.steps, method)
    if not is_traced(clouds) and not np.isfinite(clouds.columns).all():
        raise DivergenceError(_divergence(cloud, state, epoch, length, count))
    clouds = clouds._replace(columns=warning_if_differentiated(cloud.equation, clouds.columns))
    state = dataclasses.replace(state, _elapsed=elapsed, _clouds=clouds, _drawn=drawn)
    if not is_traced(state):
        found = inspect_events(cloud, clouds, state.time) if clouds.events else Inspection()
        found = found._replace(starts_beyond=np.array(False))
        for warning in inspection_warnings(found) + inspection_warnings(inspect_mesh(clouds)):
            warnings.warn(warning, stacklevel=3)
    return state


def _of_one_system(method: Any) -> AbstractMethod:
    if not isinstance(method, AbstractMethod) or isinstance(method, Multilevel | Richardson):
        raise TypeError(
            "init needs a method that runs one system with fixed sizes, such as "
            f"mkvjax.CAEA(horizon=..., dt=..., particles=..., clouds=...), got {method!r}."
        )
    if getattr(method, "shrink", False):
        raise ValueError("A state keeps its shape, so its cloud cannot shrink.")
    # They change the averages, and no path.
    return dataclasses.replace(method, controls=None) if hasattr(method, "controls") else method


def _started(term: Term, key: Words, platform: str) -> list[Any]:
    carry, cloud = programs.start_all(term, Placement(), key), term.stages[0].cloud
    anchors = cloud.equation.first_points(count) if (count := cloud.scheme.anchors) else None
    return [carry.key, anchors, carry.state, nothing_drawn(cloud, carry.key, platform)]


def _length(dt: Any, dtype: np.dtype) -> Any:
    if np.shape(dt):
        raise ValueError(
            f"dt must be one number, got shape {np.shape(dt)}. For a schedule, scan over it."
        )
    if is_traced(dt):
        return jnp.asarray(dt, dtype)
    if real_number("dt", dt) < 0:
        raise ValueError(f"dt must not be negative, got {dt}.")
    return np.asarray(dt, dtype)


def _count(steps: Any) -> Any:
    if is_traced(steps) and not np.shape(steps) and jnp.issubdtype(steps.dtype, jnp.integer):
        return jnp.maximum(steps, 0).astype(np.int32)
    if is_traced(steps) or not (
        0 <= (count := real_number("steps", steps)) <= MOST_STEPS and count.is_integer()
    ):
        raise ValueError(f"steps must be a whole number from 0 to {MOST_STEPS:,}, got {steps}.")
    return int(count)


def _cloud_for(model: AbstractModel, state: State) -> Cloud:
    layout, columns = state._layout, state._clouds.columns
    beginning = Beginning(np.zeros(columns.shape[1], columns.dtype), columns.dtype, layout)
    if model._hidden_coordinates(layout.size) != layout.hidden:
        raise _misfit("hidden velocities")
    problem = Problem.of(model, nothing, beginning)
    if not is_traced(columns):
        problem.check_inside(lambda: np.asarray(columns).mT.reshape(-1, problem.dim), "state.x")
    cloud = state._method._terms(problem, 1)[0].stages[0].cloud
    if cloud.scheme != state._scheme:
        raise _misfit("positions and velocities")
    equation = dataclasses.replace(cloud.equation, anchors=state._anchors)
    return dataclasses.replace(cloud, equation=equation)


def _misfit(what: str) -> ValueError:
    return ValueError(
        f"This model has other {what} than the one that the state was made for. Go on with "
        "mkvjax.init(model, method, x0=state, key=key)."
    )


def _go_on(cloud: Cloud, keys: Array, clouds: CloudState, drawn: Drawn | None, *rest: Any) -> Any:
    fresh = jax.eval_shape(jax.vmap(cloud.at), clouds.columns)
    if jax.tree.map(np.shape, fresh) != jax.tree.map(np.shape, clouds):
        raise _misfit("Brownian motions, events or views of the law")
    # A model with other Brownian motions has no use for the last draw, and leaves it as it is.
    fits = drawn is not None and jax.tree.leaves(drawn.packed)[0].shape[1] == cloud.lanes().size
    clouds, new = go_on(cloud, keys, clouds, drawn if fits else None, *rest)
    return clouds, new if fits else drawn


def _within_memory(clouds: CloudState, taken: Array, method: AbstractMethod) -> CloudState:
    """A memory that has room for the horizon alone would forget in silence."""
    if not is_traced(taken) and taken > method._steps:
        raise ValueError(
            f"This cloud's memory has room for the {method._steps:,} steps of its method's "
            "horizon. Raise horizon, or take a shorter memory_time."
        )
    return clouds._replace(columns=jnp.where(taken > method._steps, jnp.nan, clouds.columns))


def _divergence(cloud: Cloud, state: State, epoch: Epoch | None, dt: Any, steps: int) -> str:
    """Finds the last step at which all was finite, and what the model made of it."""
    good, bad, clouds = 0, steps, state._clouds
    while bad - good > 1:
        half = np.int32((bad - good) // 2)
        arguments = cloud, state._keys, clouds, None, state._elapsed.steps + good, epoch, dt, half
        tried, _ = on_its_platform(_go_on, *arguments)
        is_finite = np.isfinite(tried.columns).all()
        good, bad, clouds = (good + half, bad, tried) if is_finite else (good, good + half, clouds)

    def given(key: Words, one: CloudState) -> Any:
        place = state._elapsed.steps + good
        return cloud.given(
            one, Tick(place, place, dt, jnp.bool(1), jnp.bool(0), key, ALONE_ON_A_CPU, epoch=epoch)
        )

    fault = None
    if np.isfinite(clouds.columns).all() and not faults.is_far(np.asarray(clouds.columns)):
        seen = jax.device_get(jax.vmap(given)(state._keys, clouds))
        each = [jax.tree.map(lambda a, n=n: a[n], seen) for n in range(len(state._keys))]
        fault = faults.fault_in(
            Single(cloud), each, at_start=bool(state._elapsed.steps + good == 0)
        )
    time = float(state.time + bad * dt)
    return divergence_message(time, fault and fault.text, cloud.equation.remedy)
