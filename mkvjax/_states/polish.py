"""For `Adaptive`, where clouds are slow: the stable state that the dynamics reach from x0."""

import dataclasses
from typing import Any

import numpy as np

from mkvjax._adaptive import Adaptive, Budget, GiveUp, Solved
from mkvjax._base.threefry import Words
from mkvjax._estimators import CAEA
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._problem.problem import Problem

from .bench import Bench, Counting, Lost, Place
from .interface import refined
from .newton import Node
from .readings import Effort, Error
from .search import Search

_SHARE_OF_BUDGET = 0.5
_CLOUDS, _PARTICLES, _STEPS, _STREAM = 8, 4096, 256, 96
_MOST_STEPS, _LONGEST_MOVE = 40, 0.1


def state_approached(
    problem: Problem,
    scheme: str,
    dt: float,
    tol: float,
    key: Words,
    placement: Placement,
    whole: Budget,
) -> Solved | None:
    """For a model of features alone. None unless one stable state is found within `tol`."""
    seconds, cost = (_SHARE_OF_BUDGET * n for n in (whole.seconds_left, whole.cost_left))
    if min(seconds, cost) <= 0:
        return None
    goals = Adaptive(tol=tol, max_seconds=seconds, max_cost=cost if np.isfinite(cost) else None)
    bench = Bench(problem, None, key, placement, Budget(goals, placement, Counting(whole)))
    try:
        node = _state_reached(problem, scheme, dt, key, placement, bench)
        node = node and refined(bench, node, tol)
    except (GiveUp, Lost):
        return None
    if node is None or not node.stable or node.rmse.max() > tol:
        return None
    error = Error(*node.errors[:, : len(node.value)])
    step = np.hypot(error.step, error.doubt)
    return Solved(node.value, node.rmse, error.sampling, step, error.start)


def _state_reached(
    problem: Problem, scheme: str, dt: float, key: Words, placement: Placement, bench: Bench
) -> Node | None:
    """Large clouds go the first, quick part of the way. All must then lead to one state."""
    bench.prepare()
    watched = Problem(
        problem.model, bench.model.features, problem.start, problem.dim, problem.dtype
    )
    times: dict[str, Any] = {"horizon": _STEPS * dt, "burn_in": (_STEPS - 8) * dt, "dt": dt}
    method = CAEA(**times, particles=_PARTICLES, clouds=_CLOUDS, scheme=scheme)
    term = dataclasses.replace(method._terms(watched, 1)[0], stream=_STREAM)
    clouds = bench.budget.finish(Run(term, placement, key)).means[:, :, 0].mean(1)
    if not np.isfinite(clouds).all():
        return None
    centre = clouds.mean(0) / bench.scale
    _, sizes, directions = np.linalg.svd(clouds / bench.scale - centre)
    reach = 4 * sizes[0] / _CLOUDS * directions[0]  # four standard errors
    search = Search(bench, 0.0, [], Effort())
    for start in (centre + reach, centre - reach):
        search.state_near(_flowed(search, np.append(start, 0)))
    if len(search.states) != 1 or search.doubts:
        return None
    return search.states[0]


def _flowed(search: Search, place: Place) -> Place:
    """Along `c' = F(c) - c`, by implicit steps that are too short to reach an unstable state."""
    for _ in range(_MOST_STEPS):
        residual, gap, _ = search.linearised(place)
        rate = max(0.005, -2 * np.linalg.eigvals(gap).real.min())
        move = np.linalg.solve(gap + rate * np.eye(len(gap)), residual)
        size = np.linalg.norm(move)
        place = place + np.append(move, 0) / max(1, size / _LONGEST_MOVE)
        if size < _LONGEST_MOVE / 30:
            return place
    raise Lost("the features do not come to rest.")
