"""For `Adaptive`, where clouds are slow: the stable state that the dynamics reach from x0."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mkvjax._adaptive import Adaptive, AdaptiveResult
from mkvjax._adaptive.attempt import Attempt
from mkvjax._adaptive.budget import Budget, GiveUp
from mkvjax._adaptive.interface import Errors
from mkvjax._adaptive.pilot import Pilot
from mkvjax._averages.result import Running
from mkvjax._estimators import CAEA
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
_NOTE = (
    "Clouds are slow here, as near a critical point, so the value is that of the stationary state "
    "which they approach. The plan, which runs clouds, does not give it again."
)


class Polished(Exception):
    def __init__(self, result: AdaptiveResult):
        self.result = result


def polisher(attempt: Attempt) -> Callable[[], None]:
    """It tries once, and raises `Polished` if it gets within the tolerance."""

    @functools.cache
    def polish() -> None:
        pilot = attempt.pilot
        if pilot.signature.reads_atoms or not pilot.signature.reads_features or pilot.period:
            return
        seconds, cost = (
            _SHARE_OF_BUDGET * n for n in (pilot.budget.seconds_left, pilot.budget.cost_left)
        )
        if min(seconds, cost) <= 0:
            return
        goals = Adaptive(
            tol=pilot.tol, max_seconds=seconds, max_cost=cost if np.isfinite(cost) else None
        )
        budget = Budget(goals, pilot.placement, Counting(pilot.budget))
        try:
            bench = Bench(pilot.problem, None, pilot.key, pilot.placement, budget)
            node = _state_reached(pilot, bench)
        except (GiveUp, Lost):
            return
        if node is not None and node.stable and node.rmse.max() <= pilot.tol:
            raise Polished(_result(attempt, node))

    return polish


def _state_reached(pilot: Pilot, bench: Bench) -> Node | None:
    """Large clouds go the first, quick part of the way. All must then lead to one state."""
    bench.prepare()
    problem, dt = pilot.problem, pilot.stepping.dt
    watched = Problem(
        problem.model, bench.model.features, problem.start, problem.dim, problem.dtype
    )
    times: dict[str, Any] = {"horizon": _STEPS * dt, "burn_in": (_STEPS - 8) * dt, "dt": dt}
    method = CAEA(**times, particles=_PARTICLES, clouds=_CLOUDS, scheme=pilot.stepping.scheme)
    term = dataclasses.replace(method._terms(watched, 1)[0], stream=_STREAM)
    clouds = bench.budget.finish(Run(term, pilot.placement, pilot.key)).means[:, :, 0].mean(1)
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
    return refined(bench, search.states[0], pilot.tol)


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


def _result(attempt: Attempt, node: Node) -> AdaptiveResult:
    attempt.control = None
    rough, pilot = attempt.result(), attempt.pilot
    error = Error(*node.errors[:, : len(node.value)])
    parts = error.sampling, 0 * node.value, np.hypot(error.step, error.doubt), error.start
    value, rmse, *errors = (
        pilot.signature.outputs.tree(part.astype(pilot.problem.dtype))
        for part in (node.value, node.rmse, *parts, 0 * node.value)
    )
    ends = (jax.tree.map(lambda leaf: leaf[None], each) for each in (value, errors[0]))
    return dataclasses.replace(
        rough,
        value=value,
        stderr=errors[0],
        rmse=rmse,
        errors=Errors(*errors),
        running=Running(rough.running.times[-1:], *ends),
        _notes=(_NOTE, *pilot.equation.notes),
    )
