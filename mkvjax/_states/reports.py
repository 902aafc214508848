"""Runs a search or a continuation on a map, and says what it found, also if it was cut short."""

from collections.abc import Callable, Sequence

import numpy as np

from mkvjax._adaptive import GiveUp
from mkvjax._base.monitor import Monitor
from mkvjax._base.tables import named_leaves

from .accuracy import Error
from .continuation import Continuation
from .curves import ContinuationState, Curve
from .families import member_reached, varies_along_its_family
from .maps import SPAN, AbstractMap, Lost, Place
from .nodes import Node, distinct, refined
from .reach import reach_of
from .results import BranchPoint, Diagram, Named, SpecialPoint, State, StationaryStates
from .search import Search

_SOLVERS = {"particles": "particles", "density": "the density"}
_MIXES_SLOWLY = "The particles mix slowly, as between wells: two starts lead to different means."
_VARIES = "f varies along a family of states. The value that is listed is that of {}."
_REACHED = "the member to which x0 leads"
_UNFINISHED = "Not converged: the run had not ended when this was stored."


def find_states(map: AbstractMap, tol: float, monitor: Monitor) -> StationaryStates:
    search, troubles, notes = Search(map), [], []
    try:
        with np.errstate(all="ignore"):
            map.prepare()
            monitor.begin("Searching", None)
            troubles += filter(None, [search.everywhere(reach_of(map, [0.0]))])
            for number, node in enumerate(search.states):
                monitor.begin(f"Refining state {number + 1} of {len(search.states)}", None)
                search.states[number] = node = refined(map, node, tol, with_features=True)
                if varies_along_its_family(map, node, tol):
                    member = member_reached(map, node, tol)
                    search.states[number] = member or node
                    notes.append(_VARIES.format(_REACHED if member else "any one of them"))
    except (GiveUp, Lost) as stop:
        troubles.append(_stopped(map, stop))
    # Refining may show two to be one.
    nodes = distinct([node for node in search.states if node.is_confirmed])
    nodes.sort(key=lambda node: node.place.round(1).tolist())
    troubles += _shortfalls(nodes, tol) + _unconfirmed(search.states)
    states = tuple(
        State(
            map.handed(map.features_of(node.place)["features"]),
            map.handed(map.outputs.arranged(node.value)),
            map.handed(map.outputs.arranged(node.rmse)),
            node.stable,
            len(node.neutral),
        )
        for node in nodes
    )
    searched = _searched(map, search.starts, "")
    warnings = (*troubles, *dict.fromkeys(notes))
    return StationaryStates(states, not troubles, warnings, searched, map.cost, map.solver)


def draw_diagram(
    map: AbstractMap,
    state: ContinuationState,
    tol: float,
    monitor: Monitor,
    save: Callable[[Diagram], None] | None = None,
) -> Diagram:
    """Goes on from `state`, which it adds to. `save` gets the diagram after each task."""
    map.scale, map.chart, state.solver, before = state.scale, state.chart, map.solver, state.cost

    def so_far(*troubles: str) -> Diagram:
        state.cost = before + map.cost
        return _diagram(map, state, tol, list(troubles))

    def saved() -> None:
        if not state.sighted:  # An unfinished search counts when it is done again.
            state.cost = before + map.cost
        if save is not None:
            save(_diagram(map, state, tol, [_UNFINISHED]))

    try:
        with np.errstate(all="ignore"):
            map.keeps_units = state.scale is not None
            map.prepare()
            prepared, reach = map.cost, reach_of(map, [0.0, SPAN])
            before -= (map.cost - prepared) * bool(before)  # The first run has counted it.
            state.scale, state.chart, state.finished_at = map.scale, map.chart, None
            Continuation(map, reach, state, tol, monitor, saved).run()
    except (GiveUp, Lost) as stop:
        return so_far(_stopped(map, stop))
    state.finished_at = tol
    return so_far()


def _diagram(
    map: AbstractMap, state: ContinuationState, tol: float, troubles: list[str]
) -> Diagram:
    sweep = map.sweep
    assert sweep is not None

    def named(flat: np.ndarray) -> Named:
        return named_leaves(map.outputs.arranged(flat))

    def features(place: Place) -> Named:
        return named_leaves(map.features_of(place))

    def is_shown(node: Node) -> bool:
        # Where branches are not told apart, no effort may bring a state within tol.
        is_blurred = np.any(node.rmse > tol) and state.branch_points_beside(node.place)
        return state.shows(node) and node.is_confirmed and not is_blurred

    # A state whose branch is yet to be followed is a branch of one point.
    alone = [Curve([seed]) for seed in state.seeds + state.sighted if not state.covers(seed)]
    # One that stalled before a branch point may have been followed again, from beyond that.
    found = [c for c in state.curves if not any(other.holds(c) for other in state.curves)] + alone
    curves = [(c, nodes) for c in found if (nodes := [*filter(is_shown, c.nodes)])]
    lines = tuple(
        tuple(
            BranchPoint(
                sweep.at(n.place[-1]), named(n.value), named(n.rmse), n.stable, features(n.place)
            )
            for n in (nodes if nodes[0].place[-1] <= nodes[-1].place[-1] else nodes[::-1])
        )
        for _, nodes in curves
    )
    special = [
        SpecialPoint(
            point.kind,
            sweep.at(point.place[-1]),
            point.error * (sweep.high - sweep.low) / SPAN,
            named(point.value),
            features(point.place),
            tuple(n for n, (curve, _) in enumerate(curves) if number in state.points_of(curve)),
        )
        for number, point in enumerate(state.special)
    ]
    special.sort(key=lambda point: point.parameter)
    troubles += state.troubles + _shortfalls([node for _, nodes in curves for node in nodes], tol)
    apart = (n for curve in found for n in curve.nodes if not state.branch_points_beside(n.place))
    troubles += _unconfirmed([*filter(state.shows, apart)])
    places = ", ".join(f"{sweep.at(each):.4g}" for each in sorted(state.searched)) or "none"
    searched = _searched(
        map, state.starts, f", at {sweep.name} = {places} and beside branch points"
    )
    verdict = not troubles, tuple(troubles), searched
    return Diagram(sweep.name, lines, tuple(special), *verdict, state.cost, map.solver)


def _stopped(map: AbstractMap, stop: Exception) -> str:
    return f"Not converged: {stop}" + f" {_MIXES_SLOWLY}" * map.mixes_slowly


def _searched(map: AbstractMap, starts: int, where: str) -> str:
    if map.samples is not None and map.chart is None:
        ends = map.samples * map.scale
        where = f", among features from {ends.min():.2g} to {ends.max():.2g}{where}"
    how = _SOLVERS[map.solver]
    return f"It searched with {how} from {starts} starts{where}. There may be other states."


def _shortfalls(nodes: Sequence[Node], tol: float) -> list[str]:
    short = [node for node in nodes if node.rmse.max() > tol]
    if not short:
        return []
    worst = max(short, key=lambda node: node.rmse.max())
    column = worst.rmse.argmax()
    is_slow = Error(*worst.errors).start[column] > worst.rmse[column] / 2
    slow = f" {_MIXES_SLOWLY}"
    return [
        f"{len(short)} of {len(nodes)} states are not within tol. The largest rmse is "
        f"{worst.rmse.max():.2g}.{slow * bool(is_slow)}"
    ]


def _unconfirmed(nodes: Sequence[Node]) -> list[str]:
    count = sum(not node.is_confirmed for node in nodes)
    return [f"{count} possible states are not confirmed, and not listed. {_MIXES_SLOWLY}"][:count]
