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
from mkvjax._base.numerics import EXACT
from mkvjax._loop.grid import Grid
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.equation import Equation
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.controls import Controls
from mkvjax._steps.controls.chart import Chart
from mkvjax._steps.process import Single

# Runs a term. Its samples' `state` is a list of what the second argument keeps of the last state.
Runner = Callable[[Term, Callable[[Any], list[Any]]], Samples]

_CLOUDS, _BATCHES, _BLOCK = 16, 64, 8
_STREAM = 64  # above that of any level
_MOST_POINTS = 4096
# The variance of a long average is what counts, so batches are fitted in runs of this many.
_SPAN = 4
# The variance that an output's controls may leave on clouds that they were not fitted to.
_MOST_LEFT = 0.5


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
    return sum(term.cost for term in [*terms, *trainers_of(terms)]) if terms else 0


def train(terms: Sequence[Term], run: Runner) -> Controls | None:
    if not (trainers := trainers_of(terms)):
        return None
    scout, trainer = trainers
    cloud = scout.stages[0].cloud
    assert cloud.controls is not None
    (points,) = run(scout, _some_particles).state
    chart = _computed(_around, cloud.controls.chart, cloud.equation, points)
    controls = dataclasses.replace(cloud.controls, chart=chart)
    samples = run(with_controls(trainer, controls), lambda _: [])
    assert samples.controls is not None
    tables = (
        each[:, :, 0].astype(cloud.equation.dtype) for each in (samples.controls, samples.means)
    )
    return dataclasses.replace(controls, weights=_computed(_weights, *tables))


def trained(terms: Sequence[Term], run: Runner) -> list[Term]:
    controls = train(terms, run)
    return [with_controls(term, controls) for term in terms]


def with_controls(term: Term, controls: Controls | None) -> Term:
    def changed(each: Any) -> Any:
        return dataclasses.replace(each, controls=controls) if isinstance(each, Cloud) else each

    if controls is None:
        return term
    return jax.tree.map(changed, term, is_leaf=lambda each: isinstance(each, Cloud))


def _computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """On the host if it can be, where it is tied to no device."""
    result = call(function, *arguments)
    return result if is_traced(result) else jax.device_get(result)


def _some_particles(state: Any) -> list[Any]:
    # The last lanes of a cloud that is split over devices only pad it, but are particles too.
    points = state.x.reshape(-1, state.x.shape[-1])
    return [points[:: 1 + (len(points) - 1) // _MOST_POINTS]]


def _around(chart: Chart, equation: Equation, points: Float[Array, "n d"]) -> Chart:
    return chart.around(*jax.lax.stop_gradient((equation, points)))


def _weights(
    controls: Float[Array, "clouds batches controls"],
    values: Float[Array, "clouds batches outputs"],
) -> Float[Array, "outputs controls"]:
    """By least squares. An output whose controls fail on other clouds gets none."""
    span = min(_SPAN, values.shape[1])

    def prepared(table: Array) -> Array:
        table = jnp.where(jnp.isfinite(table).all((0, 1), keepdims=True), table, 0)
        table -= table.mean((0, 1), keepdims=True)
        runs = sum(table[:, n : table.shape[1] - span + 1 + n] for n in range(span))
        return jnp.reshape(runs, (-1, table.shape[2]))

    controls, values = map(prepared, jax.lax.stop_gradient((controls, values)))
    sizes = jnp.linalg.norm(controls, axis=0)
    scales = jnp.where(sizes > 0, 1 / sizes, 0)[None]
    controls *= scales
    ridge = float(np.finfo(values.dtype).eps) ** 0.5 / 16 * jnp.eye(len(sizes), dtype=values.dtype)

    def fitted(rows: int) -> Float[Array, "controls outputs"]:
        basis, triangle = jnp.linalg.qr(jnp.concatenate([controls[:rows], ridge]))
        projected = jnp.dot(basis[:rows].T, values[:rows], precision=EXACT)
        return jax.scipy.linalg.solve_triangular(triangle, projected)

    known = 3 * len(values) // 4
    left = values[known:] - jnp.dot(controls[known:], fitted(known), precision=EXACT)
    helps = left.var(0) < _MOST_LEFT * values[known:].var(0)
    return jnp.where(helps[:, None], -fitted(len(values)).T * scales, 0)
