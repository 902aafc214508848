"""A fixed method's `check`: its value is held against the residual of the true equation."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mkvjax._averages import residual
from mkvjax._averages.result import Result
from mkvjax._base.leaves import is_traced
from mkvjax._base.monitor import Monitor
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Term
from mkvjax._problem.problem import Problem
from mkvjax._steps.recorded import Recorded

from .base import AbstractTimeAverage
from .interacting import CAEA

_STREAM, _CLOUDS, _FEWEST_PARTICLES = 81, 16, 64
_SAMPLES, _MOST_DRAWS = 2**15, 32
_GROWS = 1.2  # A spread that grows by this from the window's first half to its second has no limit.
_SKIPPED = "The equation's residual was not checked, since {}."
_BIASED = (
    "The equation's residual shows a bias of about {size:.2g}{{}}, well beyond the standard error. "
    "Lower dt or try another scheme; if this stays, raise burn_in and particles."
)


def with_check(
    result: Result,
    problem: Problem,
    method: AbstractTimeAverage,
    placement: Placement,
    key: Words,
    monitor: Monitor,
) -> Result:
    """With what it has to object, and with its work."""
    found, cost = _objections(result, problem, method, placement, key, monitor)
    return dataclasses.replace(result, _notes=result._notes + found, cost=result.cost + cost)


def _objections(
    result: Result,
    problem: Problem,
    method: AbstractTimeAverage,
    placement: Placement,
    key: Words,
    monitor: Monitor,
) -> tuple[tuple[str, ...], int]:
    if problem.times or is_traced(result):
        return (_SKIPPED.format("this is a curve" if problem.times else "it was transformed"),), 0
    term = _recording(problem, method)
    cloud, outputs = term.stages[0].cloud, term.outputs
    if refusal := residual.refusal(cloud.equation):
        return (_SKIPPED.format(refusal),), 0
    monitor.begin("Checking", term.cost)
    samples = Run(term, Placement.of([placement.device]), key).finish(monitor, None)
    path = np.asarray(samples.state.path)[:_CLOUDS, :-1]
    if samples.failed.min() < NEVER or np.any(_moves_on(path) & ~cloud.equation.layout.periodic):
        return (_SKIPPED.format("a coordinate has not settled by the burn-in"),), term.cost
    value, stderr = (
        np.concatenate(outputs.pieces(each, problem.dtype))
        for each in (result.value, result.stderr)
    )
    with np.errstate(all="ignore"):
        found = residual.residual_of(cloud, path, placement.device, 0 * value)
        gaps = np.where(found.disputes(value, np.nan_to_num(stderr)), abs(found.value - value), 0)
    return outputs.sentences({"": _BIASED.format(size=gaps.max())}, {"": gaps > 0}), term.cost


def _recording(problem: Problem, method: AbstractTimeAverage) -> Term:
    """Plain clouds with the method's steps, which keep their particles now and then."""
    names = "horizon", "dt", "burn_in", "scheme", "increments"
    same: dict[str, Any] = {name: getattr(method, name) for name in names}
    particles = max(method.particles, _FEWEST_PARTICLES)
    (term,) = CAEA(**same, particles=particles, clouds=_CLOUDS)._terms(problem, 1)
    first, last = term.grid.edges[0], term.grid.steps
    draws = int(np.clip(_SAMPLES // (_CLOUDS * particles), 2, _MOST_DRAWS))
    steps = range(last, first, -ceil_div(last - first, draws))[::-1]
    stages = (Recorded(term.stages[0].cloud, steps, particles),)
    return dataclasses.replace(term, stages=stages, stream=_STREAM)


def _moves_on(path: Float[np.ndarray, "clouds draws n d"]) -> Bool[np.ndarray, " d"]:
    """As a running phase does. The generator then does not average to zero."""
    means, spreads = path.mean(2, float), path.var(2, float)
    (early, late), (narrow, wide) = (
        [half.mean(1) for half in np.array_split(each, 2, 1)] for each in (means, spreads)
    )
    return (wide.mean(0) > _GROWS * narrow.mean(0)) | ((late - early) ** 2 > wide).all(0)
