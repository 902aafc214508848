"""Fits control variates, on clouds of their own, before the clouds that give the answer run."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import call
from mkvjax._base.leaves import is_traced
from mkvjax._loop.grid import Grid
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.equation import Equation
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.controls import Controls
from mkvjax._steps.controls.chart import BOUNDS, Chart, bounds_for
from mkvjax._steps.controls.fitting import FittedWeights, fit
from mkvjax._steps.process import Single

# Runs a term. Its samples' `state` is a list of what the second argument keeps of the last state.
Runner = Callable[[Term, Callable[[Any], list[Any]]], Samples]

_CLOUDS, _BATCHES, _BLOCK = 16, 64, 8
_STREAM = 64  # above that of any level
_MOST_POINTS = 4096


def trainers_of(terms: Sequence[Term]) -> list[Term]:
    """A run to find where the particles are, and one to fit on; or none, without controls."""
    term, cloud = terms[0], terms[0].stages[0].cloud
    if cloud.controls is None:
        return []
    process, dt, (first, *_, last) = Single(cloud), term.grid.dt, term.grid.edges
    settled = min(last, max(first + (last - first) // 8, _BATCHES * _BLOCK))
    grids = Grid.cut(dt, 0, settled, _BATCHES, _BLOCK), Grid.cut(dt, first, last, _BATCHES, _BLOCK)
    return [Term((process,), (g.steps,), g, _CLOUDS, term.particles, _STREAM) for g in grids]


def cost_of(terms: Sequence[Term]) -> int:
    """Of running them, their training included."""
    trainers = trainers_of(terms) if terms else []
    return sum(term.cost for term in [*terms, *trainers[:1], *trainers[1:] * len(BOUNDS)])


def train(terms: Sequence[Term], run: Runner) -> tuple[Controls, Float[Array, " outputs"]]:
    """Also the share of each output's variance that they leave."""
    scout, trainer = trainers_of(jax.lax.stop_gradient(terms) if is_traced(terms) else terms)
    cloud = scout.stages[0].cloud
    assert cloud.controls is not None
    (points,) = run(scout, some_particles).state
    controls = charted(cloud.controls, cloud.equation, points)

    def tried(bound: Any) -> tuple[FittedWeights, Any]:
        samples = run(with_controls(trainer, controls.bounded_by(bound)), lambda _: [])
        assert samples.controls is not None
        found = fit(controls, samples.controls[:, :, 0], samples.means[:, :, 0])
        return found, (found.left * samples.means[:, :, 0].var((0, 1))).max()

    bounds = bounds_for(cloud.equation)
    if is_traced(points):
        bounds = jnp.asarray(bounds)
        fits, variances = jax.lax.map(tried, bounds)
    else:
        each = [tried(np.asarray(bound)) for bound in bounds]
        fits, variances = jax.tree.map(lambda *rows: np.stack(rows), *each)
    best = variances.argmin()
    weights = fits.weights[best].astype(bounds.dtype)
    chosen = controls.bounded_by(bounds[best, ...])
    return dataclasses.replace(chosen, weights=weights), fits.left[best]  # pyright: ignore


def trained(terms: Sequence[Term], run: Runner) -> list[Term]:
    controls = train(terms, run)[0] if trainers_of(terms) else None
    return [with_controls(term, controls) for term in terms]


def charted(controls: Controls, equation: Equation, points: Float[Array, "n d"]) -> Controls:
    """Scaled to these particles."""
    chart = call(_around, controls.chart, equation, points)
    # On the host if it can be, where it is tied to no device.
    return dataclasses.replace(controls, chart=chart if is_traced(chart) else jax.device_get(chart))


def with_controls(term: Term, controls: Controls | None) -> Term:
    def changed(each: Any) -> Any:
        return dataclasses.replace(each, controls=controls) if isinstance(each, Cloud) else each

    if controls is None:
        return term
    return jax.tree.map(changed, term, is_leaf=lambda each: isinstance(each, Cloud))


def some_particles(state: Any) -> list[Any]:
    # The last lanes of a cloud that is split over devices only pad it, but are particles too.
    points = state.x.reshape(-1, state.x.shape[-1])
    return [points[:: 1 + (len(points) - 1) // _MOST_POINTS]]


def _around(chart: Chart, equation: Equation, points: Float[Array, "n d"]) -> Chart:
    return chart.around(*jax.lax.stop_gradient((equation, points)))
