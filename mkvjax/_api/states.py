"""`stationary_states` and `branches`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from mkvjax._adaptive import Adaptive, check_is_plain
from mkvjax._base.context import entry_point
from mkvjax._base.errors import real_number
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import parameters_of
from mkvjax._base.progress import progress_bar
from mkvjax._base.threefry import words_of
from mkvjax._loop.devices import Devices, Placement
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable, Problem, prepare
from mkvjax._problem.start import Start
from mkvjax._states import (
    ContinuationState,
    Diagram,
    FrozenMap,
    StationaryStates,
    Sweep,
    draw_diagram,
    find_states,
)

MOST_SECONDS = 900.0  # for a diagram, by default


@entry_point
def stationary_states(
    model: AbstractModel,
    f: Observable,
    *,
    tol: float = 1e-3,
    x0: Start,
    key: PRNGKeyArray,
    max_seconds: float = 300.0,
    max_cost: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> StationaryStates:
    """The stationary states of a model that reads the law through features, stable or not.

    The arguments are those of `estimate` and of `Adaptive`. `x0` starts the particles, and the
    search for states; it does not choose among them.
    """
    goals = Adaptive(tol=tol, max_seconds=max_seconds, max_cost=max_cost)
    problem = prepare(model, f, x0)
    with progress_bar(progress) as monitor:
        map = frozen_map(problem, None, goals, key, Placement.of(devices), monitor)
        return find_states(map, goals.tol, problem.dtype, monitor)


@entry_point
def branches(
    model: AbstractModel,
    f: Observable,
    *,
    parameter: str,
    span: Sequence[float],
    tol: float = 1e-3,
    x0: Start,
    key: PRNGKeyArray,
    max_seconds: float = MOST_SECONDS,
    max_cost: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Diagram:
    """The bifurcation diagram: `stationary_states` as one parameter runs over a span.

    Args:
        parameter: The name of a field that holds one number, as "sigma".
        span: Its lowest and highest value.
    """
    goals = Adaptive(tol=tol, max_seconds=max_seconds, max_cost=max_cost)
    problem = prepare(model, f, x0)
    with progress_bar(progress) as monitor:
        sweep = checked_sweep(problem, parameter, span)
        map = frozen_map(problem, sweep, goals, key, Placement.of(devices), monitor)
        return draw_diagram(map, ContinuationState(), goals.tol, monitor)


def checked_sweep(problem: Problem, parameter: str, span: Sequence[float]) -> Sweep:
    if not isinstance(parameter, str):
        raise TypeError(f"parameter must name one field, as 'sigma', got {parameter!r}.")
    chosen = parameters_of(problem.model, parameter)
    if [np.ndim(leaf) for leaf in chosen.values()] != [0]:
        raise ValueError(f"parameter must name one number, but {parameter!r} holds an array.")
    if np.shape(span) != (2,):
        raise ValueError(f"span must be two numbers, as (0.6, 1.3), got {span!r}.")
    low, high = sorted(real_number("span", end) for end in span)
    if low == high:
        raise ValueError("The ends of span are equal. For one value, use stationary_states.")
    return Sweep(next(iter(chosen)), low, high)


def frozen_map(
    problem: Problem,
    sweep: Sweep | None,
    goals: Adaptive,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
) -> FrozenMap:
    words = words_of(key)
    check_is_plain(problem, words, placement, "A search for states", "Call it outside.")
    map = FrozenMap(problem, sweep, words, placement, goals, monitor)
    map.budget.has_value = True  # What has been found is a result, so the deadline is firm.
    return map
