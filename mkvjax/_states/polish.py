"""For `Adaptive`, where clouds are slow: the stable state that the dynamics reach from x0."""

import dataclasses
from typing import Any

import numpy as np

from mkvjax._adaptive import Budget, GiveUp, Solved
from mkvjax._base.threefry import Words
from mkvjax._estimators import CAEA
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._problem.problem import Problem

from .accuracy import SURELY, Error
from .frozen import FrozenMap
from .maps import Lost
from .newton import along_flow
from .nodes import refined
from .search import Search

_SHARE_OF_BUDGET = 0.5  # the rest is the clouds', if this fails
_CLOUDS, _PARTICLES, _STEPS, _STREAM = 8, 4096, 256, 96  # their mean is sure to a 180th of a spread
_PATIENCE = 3  # the flow takes short steps all the way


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
    goals = dataclasses.replace(whole.method, tol=tol, max_seconds=seconds)
    goals = dataclasses.replace(goals, max_cost=cost if np.isfinite(cost) else None)
    map = FrozenMap(problem, None, key, placement, goals, whole)
    # Large clouds go the first, quick part of the way.
    watched = Problem(problem.model, map.model.features, problem.start, problem.dim, problem.dtype)
    times: dict[str, Any] = {"horizon": _STEPS * dt, "burn_in": (_STEPS - 8) * dt, "dt": dt}
    method = CAEA(**times, particles=_PARTICLES, clouds=_CLOUDS, scheme=scheme)
    term, search = dataclasses.replace(method._terms(watched, 1)[0], stream=_STREAM), Search(map)
    try:
        map.prepare()
        clouds = np.asarray(map.budget.finish(Run(term, placement, key)).means)[:, :, 0].mean(1)
        if not np.isfinite(clouds).all():
            return None
        _, sizes, directions = np.linalg.svd((clouds - clouds.mean(0)) / map.scale)
        for side in (SURELY, -SURELY):  # Wherever their mean may be, it must lead to one state.
            start = clouds.mean(0) / map.scale + side * sizes[0] / _CLOUDS * directions[0]
            search.state_from(start, along_flow, _PATIENCE)
        if len(search.states) != 1:
            return None
        node = refined(map, search.states[0], tol, with_features=True)
    except (GiveUp, Lost):
        return None
    if not node.stable or node.rmse.max() > tol:
        return None
    error = Error(*node.errors[:, : len(node.value)])
    step = np.hypot(error.step, error.doubt)
    return Solved(node.value, node.rmse, error.sampling, step, error.start)
