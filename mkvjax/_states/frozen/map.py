"""Measures the frozen process: its means, and how they respond to a step in what is held."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from mkvjax._adaptive import Adaptive, Budget, find_step
from mkvjax._averages.errorbars import time_mean
from mkvjax._base.compile import evaluated
from mkvjax._base.context import on_device
from mkvjax._base.monitor import Monitor
from mkvjax._base.numerics import power_of_two_below
from mkvjax._base.parameters import with_parameters
from mkvjax._base.threefry import Words
from mkvjax._estimators import CAEA
from mkvjax._estimators.training import charted, with_controls
from mkvjax._laws import Present
from mkvjax._loop.devices import Placement
from mkvjax._loop.driver import Run
from mkvjax._loop.grid import Grid
from mkvjax._loop.scan import NEVER
from mkvjax._loop.term import Samples, Term
from mkvjax._problem.problem import Problem
from mkvjax._states.accuracy import FEWEST_CLOUDS, SAME, Effort, is_near
from mkvjax._states.maps import (
    HEAT,
    MOST_DOUBLINGS,
    SPAN,
    AbstractMap,
    Features,
    Lost,
    Place,
    Reached,
    Slopes,
    Sweep,
)
from mkvjax._states.nodes import BESIDE
from mkvjax._steps.cloud import Cloud
from mkvjax._steps.controls import Controls
from mkvjax._steps.controls.chart import bounds_for
from mkvjax._steps.controls.fitting import fit
from mkvjax._steps.coupled import Coupled
from mkvjax._steps.schemes import SCHEMES
from mkvjax._steps.thinned import Thinned
from mkvjax._steps.varied import Varied

from .dynamics import Dynamics
from .model import POOL, features_around, features_at, frozen, span_of, with_values
from .readings import Reading, noise_of
from .response import BLOCK, WIDTH, StepResponse, response_edges

Measured = TypeVar("Measured")

_PARTICLES, _BURN_IN, _WINDOW = 128, 128, 256  # the least effort: a million steps in 16 clouds
_FIRST_STREAM = 128  # those below are Adaptive's
_MONOMIALS = 30  # controls, few enough to be fitted anew at every place
_REALS = 1024  # in a cloud of copies, which then stays in a core's cache
_CONSTANT, _TIED = 256, 64  # in roundings: less spread is none, in a feature and in a direction
_WIDE = 1 / 16  # a difference between separate runs, whose noise falls with its width
_NOISY = 0.01  # slopes with more noise than this are compared with such differences
_GAIN = 4  # in noise, for which those are worth their bias and their work
_CHARTED = 0.25  # within this the law moves too little to need a new chart for its controls
_KEPT = 0.98  # of the hot particles, since such noise may leave no invariant measure
_MOST_TO_REACH = 2**9, 2**13  # of effort, for a start and for a value
_MOST_HALVINGS = 6  # what diverges at a 64th of the step that served x0 is taken to diverge


class _Diverged(Lost):
    pass


class _WithoutCheckpoints(Monitor):
    """These runs are too short and too many for them."""

    def __init__(self, monitor: Monitor):
        self.advance, self.begin = monitor.advance, monitor.begin


class FrozenMap(AbstractMap):
    def __init__(
        self,
        problem: Problem,
        sweep: Sweep | None,
        key: Words,
        placement: Placement,
        goals: Adaptive,
        monitor: Monitor,
    ):
        if sweep:
            middle: dict[str, Any] = {sweep.name: np.asarray(sweep.at(SPAN / 2), problem.dtype)}
            model = with_parameters(problem.model, middle)
            problem = dataclasses.replace(problem, model=model, _equations={})
        self._unfrozen, self.problem, self.sweep = problem, frozen(problem), sweep
        self._key, self._placement = key, placement
        self.budget = Budget(goals, placement, _WithoutCheckpoints(monitor))
        self.model: Any = self.problem.model
        self.outputs, self.features = self.model.outputs, self.model.layout
        self.rounding = 4 * float(np.finfo(problem.dtype).eps)
        self._own = slice(self.outputs.size, None)  # the features' columns
        self._scattered: dict[str, np.ndarray] = {}
        self._lopsided: dict[str, np.ndarray] = {}
        self._takes_differences, self._tried_at = False, _NOISY
        self._overflows = False  # whether a slope of the features or of f has, in the controls
        self._chart: tuple[Place, Controls] | None = None  # and where it was made
        self._copied = functools.cache(self._coupled)
        self._group = 8 if placement.platform == "cpu" and not placement.devices else 64

    @property
    def cost(self) -> int:
        return self.budget.cost

    def prepare(self) -> None:
        """Finds a scheme and a step, and with a hot run where the particles can be."""
        pilot = find_step(self.problem, self._key, self._placement, self.budget)
        self.dt, self.scheme = pilot.dt / 2, pilot.scheme
        self._has_controls = SCHEMES[self.scheme].takes_controls and not pilot.equation.is_opaque
        values = {"held": self.model.held, "heat": np.asarray(HEAT, self.problem.dtype)}

        def hot(effort: Effort) -> np.ndarray:
            return self._points(self._finish(self._term(effort, values, 0), keeps_state=True))

        points = _stably(hot, Effort())[0]
        reach = np.abs((points - np.median(points, 0)) / (points.std(0) + 1e-30)).max(1)
        pool = np.resize(points[reach <= np.quantile(reach, _KEPT)], (POOL, self.problem.dim))
        self._scattered = {"pool": pool, "takes": (~pilot.is_frozen).astype(pool.dtype)}
        program = pilot.equation.programs["features"]
        samples = np.asarray(evaluated(features_at, program, pool), float)
        size, spread = np.abs(samples).max(0), samples.std(0)
        if self.scale is None:
            varies = spread > _CONSTANT * self.rounding * size
            self.scale = np.where(varies, spread, np.where(size > 0, size, 1))
        self.start, self.samples = self.model.held / self.scale, samples / self.scale
        self._around = functools.partial(evaluated, features_around, pilot.equation, pool)
        self._moves = self._ways_to_move()
        # Particles that mix slowly would share out alike from the pool and from its middle.
        if np.linalg.norm((self.model.held - samples.mean(0)) / np.maximum(spread, 1e-30)) < 1:
            side = (self.samples - self.samples.mean(0)) @ np.sqrt(1 + np.arange(len(size)))
            self._lopsided = self._scattered | {"pool": np.resize(pool[side >= 0], pool.shape)}

    def _ways_to_move(self) -> Float[np.ndarray, "ways features+1"]:
        """Features that are tied to each other, as a symmetric matrix's are, move only together."""
        moves = np.pad(span_of(self.farther(1), _TIED * self.rounding), [(0, 0), (0, 1)])
        return np.vstack([moves, np.eye(moves.shape[1])[-1:][: bool(self.sweep)]])

    def farther(self, factor: float) -> Float[np.ndarray, "n features"]:
        return np.asarray(self._around(np.asarray(factor, self.problem.dtype)), float) / self.scale

    def enlarge_units(self, factors: Features) -> None:
        super().enlarge_units(factors)
        self._moves, self._chart = self._ways_to_move(), None

    def image(self, place: Place) -> Features:
        def plainly(effort: Effort) -> np.ndarray:
            term = self._term(effort, self._values(place), 0)
            return self._fitted(dataclasses.replace(term, clouds=self._group), None)[1]

        return _stably(plainly, Effort())[0].mean(0)[self._own]

    def reached(self, parameter: float, tol: float) -> Reached:
        values = {self.sweep.name: self.sweep.at(parameter)} if self.sweep else {}
        course = Dynamics(self._unfrozen, self.model, values, self.scheme)

        def measure(effort: Effort) -> Reading:
            return self._read(course.terms(self._grid(effort), effort.clouds, _FIRST_STREAM - 2))

        effort, goal = Effort(), np.pad(np.full(self.outputs.size, tol), (0, self.features.size))
        while True:
            reading, effort = _stably(measure, effort)
            error, mean = reading.error(), reading.mean
            goal[self._own] = BESIDE + SAME * np.abs(mean[self._own] - self.start)
            effort = effort.improved(error, goal)
            is_met = error.total <= goal
            if is_met.all() or effort.work > _MOST_TO_REACH[math.isfinite(tol)]:
                if not is_met[self._own].all():
                    raise Lost("the model does not come to rest.")
                value, features = np.split(mean, [self.outputs.size])
                return Reached(features, value, error.total[: len(value)])

    def means(self, place: Place, effort: Effort) -> tuple[Reading, Effort]:
        self.mixes_slowly |= effort.doublings > MOST_DOUBLINGS // 2
        return _stably(functools.partial(self._means, place), effort)

    def rough_means(self, place: Place, effort: Effort) -> tuple[Reading, Effort]:
        """With the bias of the first step, and the same noise at every place."""
        clouds, effort = _stably(lambda own: self._trained(place, own, 0)[1], effort)
        uncorrected = np.stack([clouds, 0 * clouds], 1)
        return Reading(uncorrected, uncorrected), effort

    def rough_slopes(self, place: Place, effort: Effort) -> Slopes:
        return _stably(functools.partial(self._rough_slopes, place), effort)[0]

    def response(
        self, place: Place, effort: Effort, like: Place | None = None
    ) -> tuple[StepResponse, Effort]:
        """Over a window in which it has levelled off, if one is within reach."""
        measure = functools.partial(self._response, place, place if like is None else like)
        while True:
            response, effort = _stably(measure, effort)
            if response.is_settled or like is not None or effort.doublings >= MOST_DOUBLINGS:
                return response, effort
            effort = dataclasses.replace(effort, doublings=effort.doublings + 1)

    def handed(self, tree: Any) -> Any:
        def narrowed(leaf: np.ndarray) -> np.ndarray:
            dtype = self.problem.dtype
            return leaf.astype(
                np.result_type(dtype, np.complex64) if np.iscomplexobj(leaf) else dtype
            )

        return on_device(jax.tree.map(narrowed, tree))

    def _means(self, place: Place, effort: Effort) -> Reading:
        stream = self._stream(place, effort)
        controls = self._trained(place, effort, stream)[0]
        process = Coupled(dataclasses.replace(self._single.cloud, controls=controls), None)
        return self._read(self._both(process, self._values(place), effort, self._grid, stream + 1))

    def _read(self, terms: list[Term]) -> Reading:
        return Reading(*(self._in_units(self._finish(t).means[:, :, :2].mean(1)) for t in terms))

    def _rough_slopes(self, place: Place, effort: Effort) -> Slopes:
        """Along nearby paths; or, once that has proved noisier, between controlled runs."""
        if self._takes_differences:
            return self._differences(place, effort, 0, is_central=False)[:, 0].mean(0)
        term = dataclasses.replace(self._responding(place, effort, 0)[0], clouds=self._group)
        slopes = self._by_bin(self._finish(term))[:, :, -2:, 0].sum(1).mean(1)
        if (noise := noise_of(slopes)[self._own].max()) > self._tried_at:
            others = self._differences(place, effort, 0, is_central=False)[:, 0]
            self._takes_differences = bool(noise_of(others)[self._own].max() < noise / _GAIN)
            slopes, self._tried_at = others if self._takes_differences else slopes, 2 * noise
        return slopes.mean(0)

    def _response(self, place: Place, noise_at: Place, effort: Effort) -> StepResponse:
        stream = self._stream(noise_at, effort) + 3
        terms = self._responding(place, effort, stream)
        reading = Reading(*(self._by_bin(self._finish(term)) for term in terms))
        steady = None
        if self._takes_differences:
            shorter = dataclasses.replace(effort, halvings=effort.halvings + 1)
            long, short = (self._differences(place, each, stream + 2) for each in (effort, shorter))
            # Two steps do not show the order, which is taken to lie between 1 and 2.
            coarse = np.stack([long, 3 * (short - long)], 1)[: len(reading.coarse)]
            steady = Reading(coarse, np.stack([short, short - long], 1))
        return StepResponse(reading, terms[0].grid, self.outputs.size, steady)

    def _differences(
        self, place: Place, effort: Effort, stream: int, is_central: bool = True
    ) -> Float[np.ndarray, "clouds 2 columns places"]:
        """The slopes and the kinks. The width's bias falls with the step's, and counts as it."""
        width = _WIDE / 2 ** (effort.halvings / 2) / (1 if is_central else 2)
        controls, here = self._trained(place, effort, stream)
        clouds = effort.clouds if is_central else FEWEST_CLOUDS

        def side(sign: int) -> np.ndarray:
            places = place + sign * width * self._moves
            terms = (self._term(effort, self._values(at), stream) for at in places)
            terms = (dataclasses.replace(term, clouds=clouds) for term in terms)
            return np.stack([self._fitted(term, controls)[1] for term in terms], -1)

        here = np.resize(here, (clouds, here.shape[1]))[..., None]
        ahead = side(1)
        behind = side(-1) if is_central else 2 * here - ahead
        return np.stack([ahead - behind, ahead + behind - 2 * here], 1) / (2 * width) @ self._moves

    def _values(self, places: np.ndarray) -> dict[str, np.ndarray]:
        values = {"held": places[..., :-1] * self.scale}
        if self.sweep:
            name, low, high = self.sweep
            values[f"model.{name}"] = low + (high - low) * places[..., -1] / SPAN
        return {name: np.asarray(value, self.problem.dtype) for name, value in values.items()}

    def _in_units(self, table: Any) -> np.ndarray:
        return table / np.pad(np.asarray(self.scale), (self.outputs.size, 0), constant_values=1)

    def _cloud(self, particles: int, controls: bool) -> Cloud:
        method = CAEA(horizon=1, dt=1, particles=particles, scheme=self.scheme, controls=controls)
        cloud = method._cloud(self.problem, Present(particles))
        alone = cloud.controls and dataclasses.replace(
            cloud.controls, has_products=False, most_monomials=_MONOMIALS
        )
        return dataclasses.replace(cloud, controls=alone)

    @functools.cached_property
    def _single(self) -> Thinned:
        return Thinned(self._cloud(_PARTICLES, self._has_controls))

    def _coupled(self, is_wide: bool) -> Coupled:
        reals = (2 * len(self._moves) + 1) * self.problem.dim
        particles = max(16, power_of_two_below(_REALS / reals)) << 2 * is_wide
        return Coupled(self._cloud(particles, False), None)

    def _grid(self, effort: Effort, stride: int = 1) -> Grid:
        growth, dt = effort.halvings + effort.doublings, stride * self.dt / 2**effort.halvings
        first, window = (n // stride << growth for n in (_BURN_IN, _WINDOW))
        return Grid.cut(dt, first, first + window, 32, 8 // stride)

    def _binned(self, effort: Effort) -> Grid:
        grid = self._grid(effort)
        return Grid(grid.dt, response_edges(grid.edges[0], grid.steps), BLOCK)

    def _stream(self, place: Place, effort: Effort) -> int:
        return _FIRST_STREAM + 8 * (zlib.crc32(place.tobytes() + repr(effort).encode()) >> 8)

    def _term(self, effort: Effort, values: Any, stream: int) -> Term:
        grid = self._grid(effort, Thinned.substeps)
        process = with_values(self._single, values, self._scattered)
        return Term((process,), (grid.steps,), grid, FEWEST_CLOUDS, _PARTICLES, stream)

    def _both(
        self, process: Coupled, values: Any, effort: Effort, grid_of: Any, stream: int
    ) -> list[Term]:
        # The value is that of the scattered start, for which the controls were fitted.
        grid = grid_of(effort)
        coarse = with_values(process, values, self._lopsided), grid, effort.clouds // 2
        fine = with_values(process, values, self._scattered), grid.refined(2), effort.clouds
        return [
            Term(
                (process,), (grid.steps,), grid, max(clouds, FEWEST_CLOUDS), _PARTICLES, stream + n
            )
            for n, (process, grid, clouds) in enumerate([coarse, fine])
        ]

    def _responding(self, place: Place, effort: Effort, stream: int) -> list[Term]:
        # Where nearby paths part, a wider difference is less noisy.
        width = _WIDE if self._takes_differences else WIDTH
        moves = width * self._moves
        values = self._values(place + np.concatenate([0 * moves[:1], moves, -moves]))
        half = np.eye(len(moves)) / (2 * width)
        stencil = np.block([[half, -half], [half, half]])

        def varied(term: Term) -> Term:
            (process,) = term.stages
            copies = with_values(process, values, {})
            return dataclasses.replace(term, stages=(Varied.of(process, copies, stencil, True),))

        process = self._copied(self._takes_differences)
        return [
            *map(varied, self._both(process, self._values(place), effort, self._binned, stream))
        ]

    def _by_bin(self, samples: Samples) -> Float[np.ndarray, "clouds 2 bins 2 columns places"]:
        """The slopes, and then half of the difference between the slopes on either side."""
        clouds, bins, _, _ = samples.means.shape
        table = samples.means[:, :, :2].reshape(
            clouds, bins, 2, -1, self.outputs.size + self.features.size
        )
        table = self._in_units(table[:, :, :, 1:]).reshape(clouds, bins, 2, 2, -1, table.shape[-1])
        return table.transpose(0, 2, 1, 3, 5, 4) @ self._moves

    def _trained(
        self, place: Place, effort: Effort, stream: int
    ) -> tuple[Controls | None, np.ndarray]:
        """The controls there, and with them the means of the clouds that they were fitted to."""
        term = self._term(effort, self._values(place), stream)
        cloud = term.stages[0].cloud
        if cloud.controls is None:
            return self._fitted(term, None)
        if self._chart and is_near(place, self._chart[0], within=_CHARTED):
            return self._fitted(term, self._chart[1])
        points = self._points(self._finish(term, keeps_state=True))
        charts = charted(cloud.controls, cloud.equation, points)
        charts = charts.of_coordinates() if self._overflows else charts
        bounded = (charts.bounded_by(np.asarray(each)) for each in bounds_for(cloud.equation))
        fits = (self._fitted(term, each) for each in bounded)
        best: Any = min(fits, key=lambda each: each[1][:, self._own].var(0).sum())
        self._chart = place, best[0]
        return best

    def _fitted(self, term: Term, controls: Controls | None) -> tuple[Controls | None, np.ndarray]:
        """Those of this chart, with new weights."""
        controls = controls and dataclasses.replace(controls, weights=None)
        samples: Any = self._finish(with_controls(term, controls))
        means = samples.means[:, :, 0]
        if controls is not None:
            observed = samples.controls[:, :, 0]
            weights: Any = np.asarray(fit(controls, observed, means).weights)
            means = means + observed[:, :, : weights.shape[1]] @ weights.T
            controls = dataclasses.replace(controls, weights=weights.astype(self.problem.dtype))
        return controls, self._in_units(np.asarray(time_mean(means, term.grid.edges)))

    def _points(self, samples: Samples) -> Any:
        return np.asarray(samples.state.x)[:FEWEST_CLOUDS].reshape(-1, self.problem.dim)

    def _finish(self, term: Term, keeps_state: bool = False) -> Samples:
        if term.cost > self.budget.cost_left:
            raise self.budget.spent(of_work=True)
        self.budget.check_time()
        run = Run(term, self._placement, self._key, 0, self._group)
        samples = run.finish(_WithoutCheckpoints(self.budget), None if keeps_state else 0)
        if samples.fault and samples.fault.is_certain:
            raise Lost(samples.fault.text)
        has_failed, tables = (
            samples.failed.min() < NEVER,
            jax.tree.leaves([samples.means, samples.controls]),
        )
        if has_failed or not all(np.isfinite(each).all() for each in tables):
            if not has_failed and samples.controls is not None:
                self._overflows, self._chart = True, None
            cause = samples.fault and samples.fault.text
            raise _Diverged(cause or "with the features held, the particles diverge at any step.")
        return samples


def _stably(measure: Callable[[Effort], Measured], effort: Effort) -> tuple[Measured, Effort]:
    """With shorter steps, if it diverges."""
    for _ in range(_MOST_HALVINGS):
        try:
            return measure(effort), effort
        except _Diverged:
            effort = dataclasses.replace(effort, halvings=effort.halvings + 1)
    return measure(effort), effort
