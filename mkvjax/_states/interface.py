"""The entry points."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from mkvjax._adaptive import Adaptive, Budget, GiveUp, check_is_plain
from mkvjax._base.context import entry_point
from mkvjax._base.errors import real_number
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import parameters_of, with_parameters
from mkvjax._base.progress import progress_bar
from mkvjax._base.tables import named_leaves
from mkvjax._base.threefry import words_of
from mkvjax._loop.devices import Devices, Placement
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Observable, Problem, prepare
from mkvjax._problem.start import Start

from .atlas import Atlas
from .bench import SPAN, Bench, Counting, Lost
from .continuation import Continuation, is_shown
from .newton import Node, along_parameter, goal_of, solve
from .readings import Effort, Error
from .results import BranchPoint, Diagram, SpecialPoint, State, StationaryStates
from .search import Search

MOST_SECONDS = 900.0  # for a diagram, by default
_MOST_WORK = 2**20
_OTHERS = "There may be other states."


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
    problem, nodes, troubles, search = prepare(model, f, x0), [], [], None
    with progress_bar(progress) as monitor, np.errstate(all="ignore"):
        bench = _bench(problem, None, goals, key, Placement.of(devices), monitor)
        try:
            bench.prepare()
            bench.budget.begin("Searching", None)
            search = Search(bench, 0.0, [], Effort())
            nodes = search.states
            for place, node in enumerate(list(search.everywhere())):
                bench.budget.begin(f"Refining state {place + 1} of {len(nodes)}", None)
                nodes[place] = refined(bench, node, goals.tol)
        except (GiveUp, Lost) as stop:
            troubles.append(f"Not converged: {stop}")
    if search and not (nodes or troubles):
        reason = search.failure or next(iter(search.doubts), "no start led to one.")
        troubles.append(f"No state was found: {reason}")
    # Refining may show two to be one.
    nodes = [node for n, node in enumerate(nodes) if not any(map(node.is_same_as, nodes[:n]))]
    nodes.sort(key=lambda node: node.place.round(1).tolist())
    troubles += _shortfalls(nodes, goals.tol)
    outputs, layout, dtype = bench.model.outputs, bench.model.layout, problem.dtype
    states = tuple(
        State(
            layout.tree((node.place[:-1] * bench.scale).astype(dtype)),
            outputs.tree(node.value.astype(dtype)),
            outputs.tree(node.rmse.astype(dtype)),
            node.stable,
            len(node.neutral),
        )
        for node in nodes
    )
    searched = f"It searched from {search.starts if search else 0} starts{_reach(bench)}. {_OTHERS}"
    return StationaryStates(states, not troubles, tuple(troubles), searched, bench.budget.cost)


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
        swept = checked_sweep(problem, parameter, span)
        return draw(problem, swept, goals, key, Placement.of(devices), monitor, Atlas())


def checked_sweep(
    problem: Problem, parameter: str, span: Sequence[float]
) -> tuple[str, float, float]:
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
    return next(iter(chosen)), low, high


def draw(
    problem: Problem,
    swept: tuple[str, float, float],
    goals: Adaptive,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
    atlas: Atlas,
    save: Callable[[Diagram], None] | None = None,
) -> Diagram:
    """Goes on from `atlas`, which it adds to. `save` gets the diagram after each task."""
    middle: dict[str, Any] = {swept[0]: np.asarray(np.mean(swept[1:]), problem.dtype)}
    problem = dataclasses.replace(
        problem, model=with_parameters(problem.model, middle), _equations={}
    )
    bench, before = _bench(problem, swept, goals, key, placement, monitor), atlas.cost

    def so_far(*troubles: str) -> Diagram:
        atlas.cost = before + bench.budget.cost
        return _diagram(bench, atlas, goals.tol, list(troubles))

    def saved() -> None:
        if save is not None:
            save(so_far("Not converged: the run had not ended when this was stored."))

    with np.errstate(all="ignore"):
        try:
            bench.prepare()
            if atlas.scale is not None:
                bench.samples, bench.scale = bench.samples * bench.scale / atlas.scale, atlas.scale
            atlas.scale = bench.scale
            atlas.finished_at = None
            Continuation(bench, atlas, goals.tol, saved).run()
            atlas.finished_at = goals.tol
        except (GiveUp, Lost) as stop:
            return so_far(f"Not converged: {stop}")
    return so_far()


def refined(bench: Bench, node: Node, tol: float) -> Node:
    normal, goal = along_parameter(bench), goal_of(bench, tol)
    try:
        return solve(bench, node.place, node.neutral, normal, node.effort, goal, _MOST_WORK)
    except Lost:
        return node


def _bench(
    problem: Problem,
    swept: tuple[str, float, float] | None,
    goals: Adaptive,
    key: PRNGKeyArray,
    placement: Placement,
    monitor: Monitor,
) -> Bench:
    words = words_of(key)
    check_is_plain(problem, words, placement, "A search for states", "Call it outside.")
    budget = Budget(goals, placement, Counting(monitor))
    budget.has_value = True
    return Bench(problem, swept, words, placement, budget)


def _reach(bench: Bench) -> str:
    if not hasattr(bench, "samples"):
        return ""
    ends = bench.samples * bench.scale
    return f", among features from {ends.min():.2g} to {ends.max():.2g}"


def _shortfalls(nodes: Sequence[Node], tol: float) -> list[str]:
    short = [node for node in nodes if node.rmse.max() > tol]
    if not short:
        return []
    worst = max(short, key=lambda node: node.rmse.max())
    column = worst.rmse.argmax()
    is_slow = Error(*worst.errors).start[column] > worst.rmse[column] / 2
    slow = " Its particles mix slowly, as between wells: two starts lead to different means."
    return [
        f"{len(short)} of {len(nodes)} states are not within tol. The largest rmse is "
        f"{worst.rmse.max():.2g}.{slow * bool(is_slow)}"
    ]


def _diagram(bench: Bench, atlas: Atlas, tol: float, troubles: list[str]) -> Diagram:
    name, low, high = bench.swept or ("", 0, 0)
    scale: Any = atlas.scale

    def named(outputs: Outputs, flat: np.ndarray) -> dict[str, np.ndarray]:
        return named_leaves(outputs.arranged(flat))

    def features(place: np.ndarray) -> dict[str, np.ndarray]:
        return named_leaves({"features": bench.model.layout.arranged(place[:-1] * scale)})

    curves = [(c, [n for n in c.nodes if is_shown(atlas, n)]) for c in atlas.curves]
    curves = [(curve, nodes) for curve, nodes in curves if nodes]
    outputs = bench.model.outputs
    lines = tuple(
        tuple(
            BranchPoint(
                bench.parameter_at(node.place),
                named(outputs, node.value),
                named(outputs, node.rmse),
                node.stable,
                features(node.place),
            )
            for node in (nodes if nodes[0].place[-1] <= nodes[-1].place[-1] else nodes[::-1])
        )
        for _, nodes in curves
    )
    special = [
        SpecialPoint(
            point.kind,
            bench.parameter_at(point.place),
            point.error * (high - low) / SPAN,
            named(outputs, point.value),
            features(point.place),
            tuple(n for n, (curve, _) in enumerate(curves) if number in atlas.points_of(curve)),
        )
        for number, point in enumerate(atlas.special)
    ]
    troubles += atlas.troubles + _shortfalls([node for _, nodes in curves for node in nodes], tol)
    places = ", ".join(
        f"{bench.parameter_at(np.array([each])):.4g}" for each in sorted(atlas.searched)
    )
    searched = (
        f"It searched from {atlas.starts} starts{_reach(bench)}, at {name} = {places or 'none'} "
        f"and beside branch points. {_OTHERS}"
    )
    special.sort(key=lambda point: point.parameter)
    return Diagram(name, lines, tuple(special), not troubles, tuple(troubles), searched, atlas.cost)
