"""`stationary_states` and `branches`."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mkvjax._adaptive import Adaptive, check_is_plain
from mkvjax._base.context import entry_point
from mkvjax._base.errors import one_of, real_number
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import parameters_of
from mkvjax._base.progress import progress_bar
from mkvjax._base.threefry import words_of
from mkvjax._density import NotServed, budget_of, exact_problem, on_the_host
from mkvjax._loop.devices import Devices, Placement
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable, Problem, prepare
from mkvjax._problem.start import Start
from mkvjax._states import (
    AbstractMap,
    ContinuationState,
    DensityMap,
    Diagram,
    FrozenMap,
    Lost,
    StationaryStates,
    Sweep,
    draw_diagram,
    find_states,
    with_range,
)

MOST_SECONDS = 900.0  # for a diagram, by default
SOLVERS = ("auto", "density", "particles")


@entry_point
def stationary_states(
    model: AbstractModel,
    f: Observable,
    *,
    tol: float = 1e-3,
    x0: Start,
    key: PRNGKeyArray,
    solver: Literal["auto", "density", "particles"] = "auto",
    search: Sequence[Any] | None = None,
    max_seconds: float = 300.0,
    max_cost: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> StationaryStates:
    """The stationary states of a model, stable or not.

    The arguments are those of `estimate` and of `Adaptive`. `x0` starts the particles, and the
    search for states; it does not choose among them.

    Args:
        solver: "density" solves on a grid, as `FokkerPlanck` does, for any model of one or two
            dimensions. "particles" simulates, for a model that reads the law through features
            alone. "auto" takes the first wherever it serves.
        search: The lowest and the highest features among which to search as well. Each is one
            number for all of them, or is shaped like `law.features`.
    """
    goals = Adaptive(tol=tol, max_seconds=max_seconds, max_cost=max_cost)
    given = Question(model, f, x0, search=search), solver, goals, key, Placement.of(devices)
    with progress_bar(progress) as monitor, map_for(*given, monitor) as map:
        return find_states(map, goals.tol, monitor)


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
    solver: Literal["auto", "density", "particles"] = "auto",
    search: Sequence[Any] | None = None,
    max_seconds: float = MOST_SECONDS,
    max_cost: float | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Diagram:
    """The bifurcation diagram: `stationary_states` as one parameter runs over a span.

    Args:
        parameter: The name of a field that holds one number, as "sigma".
        span: Its lowest and highest value. The other arguments are those of `stationary_states`.
    """
    goals = Adaptive(tol=tol, max_seconds=max_seconds, max_cost=max_cost)
    if not isinstance(parameter, str):
        raise TypeError(f"parameter must name one field, as 'sigma', got {parameter!r}.")
    given = (
        Question(model, f, x0, parameter, span, search),
        solver,
        goals,
        key,
        Placement.of(devices),
    )
    with progress_bar(progress) as monitor, map_for(*given, monitor) as map:
        return draw_diagram(map, ContinuationState(), goals.tol, monitor)


def checked_sweep(problem: Problem, parameter: str, span: Sequence[float]) -> Sweep:
    chosen = parameters_of(problem.model, parameter)
    if [np.ndim(leaf) for leaf in chosen.values()] != [0]:
        raise ValueError(f"parameter must name one number, but {parameter!r} holds an array.")
    if np.shape(span) != (2,):
        raise ValueError(f"span must be two numbers, as (0.6, 1.3), got {span!r}.")
    low, high = sorted(real_number("span", end) for end in span)
    if low == high:
        raise ValueError("The ends of span are equal. For one value, use stationary_states.")
    return Sweep(next(iter(chosen)), low, high)


class Question(NamedTuple):
    """What a search or a diagram is about."""

    model: AbstractModel
    f: Observable
    x0: Start
    parameter: str | None = None
    span: Sequence[float] = ()
    search: Sequence[Any] | None = None


@contextlib.contextmanager
def map_for(
    question: Question,
    solver: str,
    goals: Adaptive,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
) -> Iterator[AbstractMap]:
    """The context is that in which the map computes."""
    solver, words, given = one_of("solver", solver, SOLVERS), words_of(key), question[:3]
    problem, refusal = prepare(*given), None
    sweep = (
        None
        if question.parameter is None
        else checked_sweep(problem, question.parameter, question.span)
    )
    check_is_plain(problem, words, placement, "A search for states", "Call it outside.")
    if solver != "particles":
        with on_the_host():
            budget = budget_of(goals, monitor)
            try:
                map = DensityMap(exact := exact_problem(*given), sweep, words, goals.tol, budget)
                if solver == "auto":
                    rest = sweep, words, Placement.of(None), goals, budget
                    map.by_particles = functools.partial(FrozenMap, exact, *rest)
                    map.try_out()
            # A TypeError may come from float64, to which the model's own arrays do not widen.
            except (NotServed, Lost, TypeError) as error:
                if solver == "density":
                    raise
                refusal = getattr(error, "cause", str(error).rstrip("."))
            else:
                budget.has_value = True  # What has been found is a result, so the deadline is firm.
                yield with_range(map, question.search)
                return
    try:
        map = FrozenMap(problem, sweep, words, placement, goals, monitor)
    except ValueError as error:
        if refusal and "solver='density'" in str(error):
            error.add_note(f"The density does not serve it here, since {refusal}.")
        raise
    map.budget.has_value = True
    yield with_range(map, question.search)
