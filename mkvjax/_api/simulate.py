"""Samples and paths."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from mkvjax._averages.result import inspection_warnings
from mkvjax._base.compile import call
from mkvjax._base.context import entry_point
from mkvjax._base.errors import positive_number
from mkvjax._base.numerics import ceil_div
from mkvjax._base.progress import progress_bar
from mkvjax._base.threefry import Words, words_of
from mkvjax._estimators import AbstractMethod, Multilevel, Richardson
from mkvjax._estimators.fixed import checked, is_transformed, terms_of
from mkvjax._loop.capacity import check_fits
from mkvjax._loop.devices import Devices, Placement, Split
from mkvjax._loop.driver import Run
from mkvjax._loop.inspection import inspect
from mkvjax._loop.programs import run_whole
from mkvjax._loop.reuse import check_noise_is_new
from mkvjax._loop.schedule import steps_in
from mkvjax._loop.term import Term
from mkvjax._problem.discontinuities import warning_if_differentiated
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.pitfalls import as_clouds
from mkvjax._problem.problem import nothing, prepare
from mkvjax._problem.start import Start
from mkvjax._steps.recorded import Recorded


@entry_point
def simulate(
    model: AbstractModel,
    method: AbstractMethod,
    *,
    x0: Start,
    key: PRNGKeyArray,
    every: float | None = None,
    times: Float[ArrayLike, " draws"] | list[float] | None = None,
    devices: Devices = None,
    split: Split = "clouds",
    progress: bool = False,
) -> Float[Array, "clouds *draws particles d"] | PyTree[Array]:
    """The particles that `estimate` averages over, given the same arguments.

    Args:
        method: One of the paper's six. Of a shrinking cloud, the survivors are returned.
        every: If given, the time between draws, a multiple of `dt`. Draws are taken at
            `burn_in`, `burn_in + every`, and so on, up to and including `horizon`.
        times: Instead of `every`, the times of the draws, as for `evolve`. Steps are shortened to
            end at each.

    Returns:
        The final clouds, of shape `(clouds, particles, d)`; or with `every` or `times` their
        paths, of shape `(clouds, draws, particles, d)`, which is ArviZ's `(chain, draw, ...)`. With
        `x0` as a dict or a module it is one too, and each entry's own axes take the place of d.

    Examples:
        >>> import jax, mkvjax as mk
        >>> method = mk.CAEA(horizon=3, dt=0.01, particles=50, clouds=4, burn_in=1)
        >>> key = jax.random.key(0)
        >>> mk.simulate(mk.models.Dawson(), method, x0=[1.0], key=key, every=0.5).shape
        (4, 5, 50, 1)
    """
    if isinstance(method, Multilevel | Richardson):
        raise TypeError(
            f"{type(method).__name__} combines several systems; simulate one with CAEA."
        )
    if every is not None and times is not None:
        raise TypeError("Give either every or times, and not both.")
    placement, words = Placement.of(devices, split), words_of(key)
    problem = prepare(model, nothing, x0, times)
    (term,) = terms_of(problem, method, placement)
    particles = method._survivors
    draws = term.grid.schedule and tuple(term.grid.schedule.places[0].tolist())
    if every is not None:
        first = steps_in(getattr(method, "burn_in", 0), method.dt)
        draws = range(first, term.grid.steps + 1, _stride(every, method.dt))
    if draws:
        kept = ceil_div(particles, placement.shards)
        stages = tuple(Recorded(stage.cloud, draws, kept) for stage in term.stages)
        term = dataclasses.replace(term, stages=stages)
    term = dataclasses.replace(term, at_end=False)
    equation = term.stages[0].cloud.equation
    found = equation.notes
    if is_transformed([term], words):
        check_fits(term, placement)
        state = call(_last_state, term, placement, words)
    else:
        with progress_bar(progress) as monitor:
            run = Run(term, placement, words)
            monitor.begin("Simulating", term.cost)
            state = checked(term, run.finish(monitor, state_rows=None)).state
        check_noise_is_new(run, state)
        found += inspection_warnings(
            inspect(term, placement, state)._replace(disorder=np.array(False))
        )
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    rows = warning_if_differentiated(equation, state.path[:, :-1] if draws else state.x)
    shards = rows.__array_namespace__().split(rows, placement.shards)
    clouds = rows.__array_namespace__().concatenate(shards, axis=-2)
    clouds = clouds[: term.clouds, ..., :particles, :]
    assert problem.layout is not None
    return as_clouds(problem.layout, clouds)


def _stride(every: float, dt: float) -> int:
    stride = round(positive_number("every", every) / dt)
    if not math.isclose(stride * dt, every, rel_tol=1e-6):
        raise ValueError(f"every = {every:g} is a time, and must be a multiple of dt = {dt:g}.")
    return stride


def _last_state(term: Term, placement: Placement, key: Words) -> Any:
    return run_whole(term, placement, key).state
