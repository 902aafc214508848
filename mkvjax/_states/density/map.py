"""Solves the frozen equation on a mesh, which grows to hold each law that it meets."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mkvjax._adaptive import Budget, GiveUp
from mkvjax._base.threefry import Words
from mkvjax._density.equation.feedback import NUDGE, Hold, Turn
from mkvjax._density.equation.field import Field, positive
from mkvjax._density.equation.system import System, equation_of
from mkvjax._density.failures import NotServed, Unsolved
from mkvjax._density.grid.mesh import Mesh, Weights
from mkvjax._density.meshing.box import first_mesh, moved_along
from mkvjax._density.meshing.ridges import ridge_of
from mkvjax._density.meshing.survey import Sight, Survey
from mkvjax._density.questions.base import Level, read, with_frozen_masses
from mkvjax._density.solvers.rest import ROOMY, Rest, rest_on, settled
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Problem
from mkvjax._states.accuracy import Effort
from mkvjax._states.maps import HEAT, NO_LAW, SPAN, AbstractMap, Lost, Place, Slopes, Sweep

from .chart import Chart, evened
from .response import GridMeans, GridResponse, Linear, closed

_FINENESS = {1: 1e-4, 2: 3e-3}  # at the least effort, by the number of axes
_A_HALVING, _MOST_HALVINGS = {1: 10, 2: 5}, 7  # each divides the fineness by this
_SAMPLES, _TAILS = 1024, 0.01  # of the hot law, and its share on each side that they leave out
_WIDTH = (
    1 / 256
)  # of the differences of the outputs, which must see a kink within Newton's last move


class _Solved(NamedTuple):
    rest: Rest
    survey: Survey
    level: Level


class DensityMap(AbstractMap):
    """What it holds is the model's features, and then the averages of a `Chart`."""

    solver, rounding, point_goal = "density", 1e-14, 1e-5

    def __init__(
        self, problem: Problem, sweep: Sweep | None, key: Words, tol: float, budget: Budget
    ):
        """Raises `NotServed`."""
        self.sweep, self._tol, self._budget = sweep, tol, budget
        equation = equation_of(problem)
        if sweep:
            equation = with_model_parameters(equation, {sweep.name: np.asarray(sweep.at(SPAN / 2))})
        system = System(equation, True, key, budget)
        self._system = system = system.sheared(ridge_of(system))
        if not (system.has_feedback or system.features.size):
            raise ValueError(NO_LAW)
        self.outputs, self._count = system.outputs, system.features.size
        self._system_at = functools.lru_cache(8)(self._with_parameter)
        self._solved = functools.lru_cache(4)(self._solve)
        self._latest: dict[int, tuple[Mesh, Weights]] = {}  # by the effort's halvings

    @property
    def cost(self) -> int:
        return self._budget.cost

    def try_out(self) -> None:
        """Raises `Lost` if no grid holds the first law. A budget that ends is no such sign."""
        with contextlib.suppress(GiveUp), _as_lost():
            _ = self._beginning

    @functools.cached_property
    def _beginning(self) -> tuple[Field, Weights, Rest, float]:
        """The start on a mesh of its own; the hot law, and its heat."""
        system, places = self._system, self._system.start_places(_SAMPLES)
        field = Field(system, first_mesh(system, np.inf)[0], self._level(0).integrals)
        field.check_reads_weights()
        start = field.mesh.law_of(places)
        return field, start, *self._hot(field, start, start @ field.features)

    def prepare(self) -> None:
        system, level = self._system, self._level(0)
        with _as_lost():
            field, start, hot, heat = self._beginning
            features = start @ field.features
            mesh, weights = hot.turn.field.mesh, positive(hot.weights)
            if self.chart is None:
                even = evened(system, mesh, weights)
                hold = Hold(features, np.zeros(0), *np.zeros((2, mesh.size, 0)), heat)
                ends = [0.0, SPAN] if self.sweep else [0.0]
                turns = [
                    Turn(Field(self._system_at(at), mesh, level.integrals), even, hold)
                    for at in ends
                ]
                self._chart = Chart.of(turns, even, heat**2)
                self.chart = self._chart.stored() if self._chart.size else None
            else:
                self._chart = Chart.from_stored(system, self.chart)
        self._latest = {0: (mesh, weights)}
        self.features = Outputs.like(np.zeros(self._count + self._chart.size))
        samples = _readers(hot.turn.field, self._chart)[mesh.typical(weights, _SAMPLES, _TAILS)]
        if self.scale is None:
            size, spread = np.abs(samples).max(0), samples.std(0)
            self.scale = np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1))
        modes = start @ self._chart.on(field.mesh)[0]
        self.start, self.samples = np.append(features, modes) / self.scale, samples / self.scale

    def means(self, place: Place, effort: Effort) -> tuple[GridMeans, Effort]:
        with _as_lost():
            rest, seen, level = self._solved(place.tobytes(), effort.halvings)
            field, turn = rest.turn.field, rest.turn
            reading = read(field, rest.weights)
            mean, differences = np.append(reading.values, self._held_by(rest)), []
            for lowered, share in ((1, 2), (2, 1 / 2)):
                lower = self._lowered(place, rest, level._replace(lowered=lowered))
                values = lower.weights @ lower.turn.field.observed(lower.weights)
                differences.append(share * (np.append(values, self._held_by(lower)) - mean))
            mass = seen.beyond + seen.with_coefficients(rest.weights, turn.law).defect + rest.doubt
        other = np.append(
            mass * reading.sizes + reading.rounding, np.full(self.features.size, mass)
        )
        return GridMeans(mean, np.array(differences), other), effort

    def rough_means(self, place: Place, effort: Effort) -> tuple[GridMeans, Effort]:
        """Without the outputs."""
        with _as_lost():
            rest, _, level = self._solved(place.tobytes(), effort.halvings)
        mean = np.append(np.zeros(self.outputs.size), self._held_by(rest))
        return GridMeans(
            mean, np.zeros((0, len(mean))), np.full(len(mean), level.fineness / 30)
        ), effort

    def rough_slopes(self, place: Place, effort: Effort) -> Slopes:
        with _as_lost():
            linear = self._linear(place, self._solved(place.tobytes(), effort.halvings).rest)
        return np.pad(linear.slopes, [(self.outputs.size, 0), (0, 0)])

    def response(
        self, place: Place, effort: Effort, like: Place | None = None
    ) -> tuple[GridResponse, Effort]:
        with _as_lost():
            rest, _, level = self._solved(place.tobytes(), effort.halvings)
            linear = self._linear(place, rest)

            def lowered() -> Linear:
                return self._linear(place, self._lowered(place, rest, level._replace(lowered=1)))

            return GridResponse(linear, *self._output_slopes(place, linear), lowered), effort

    def features_of(self, place: Place) -> dict[str, Any]:
        held = place[:-1] * self.scale
        features = self._system.features.arranged(held[: self._count])
        return {"features": features} | ({"modes": held[self._count :]} if self._chart.size else {})

    def _with_parameter(self, coordinate: float) -> System:
        if self.sweep is None:
            return self._system
        return self._system.with_values({self.sweep.name: np.asarray(self.sweep.at(coordinate))})

    def _level(self, halvings: int) -> Level:
        axes = self._system.axes
        return Level(_FINENESS[axes] / _A_HALVING[axes] ** halvings, self._tol)

    def _hot(self, field: Field, start: Weights, features: np.ndarray) -> tuple[Rest, float]:
        """The law under more noise, if it still has one. It shows where particles can be."""

        def solve(heat: float, field: Field, weights: Weights) -> Rest:
            hold = Hold(features, np.zeros(0), *np.zeros((2, field.mesh.size, 0)), heat)
            turn = Turn(field, evened(field.system, field.mesh, weights), hold)
            for _ in range(3 * turn.is_closed):
                turn = Turn(
                    field, evened(field.system, field.mesh, (turn.given + turn.weights) / 2), hold
                )
            return Rest(turn, 0.0)

        fineness = self._level(0).fineness
        with contextlib.suppress(NotServed, Unsolved):
            return settled(
                field, start, fineness, functools.partial(solve, HEAT), coarse=10 * fineness
            )[0], HEAT
        return settled(field, start, fineness, functools.partial(solve, 1.0), coarse=10 * fineness)[
            0
        ], 1.0

    def _solve(self, at: bytes, halvings: int) -> _Solved:
        if halvings > _MOST_HALVINGS:
            raise Lost("finer grids do not lower the error.")
        place, level = np.frombuffer(at), self._level(halvings)
        mesh, weights = self._latest[max(n for n in self._latest if n <= halvings)]
        field = Field(self._system_at(float(place[-1])), mesh, level.integrals)
        if not self._chart.size:
            field = moved_along(
                field, weights, place[: self._count] * np.asarray(self.scale)[: self._count]
            )

        def surveyed(rest: Rest) -> Survey:
            own, law = rest.turn.field, rest.turn.law
            table = np.nan_to_num(own.outputs(law, True), posinf=0, neginf=0) if halvings else None
            seen = Survey.of(own, [Sight(rest.weights, table=table)], 100 * self._tol, law)
            return seen.with_coefficients(rest.weights, law) if halvings else seen

        coarsens = mesh.size > ROOMY[field.system.axes] / 2
        solve = functools.partial(self._rest, place, level)
        rest, seen = settled(
            field, weights, level.fineness, solve, surveyed, 5 * level.fineness, coarsens
        )
        self._latest[halvings] = rest.turn.field.mesh, rest.weights
        return _Solved(rest, seen, level)

    def _rest(self, place: Place, level: Level, field: Field, weights: Weights) -> Rest:
        held, count = place[:-1] * self.scale, self._count
        hold = Hold(held[:count], held[count:], *self._chart.on(field.mesh))
        return rest_on(field, with_frozen_masses(field, weights, level), 0.0, hold)

    def _lowered(self, place: Place, rest: Rest, level: Level) -> Rest:
        field = rest.turn.field
        mesh = field.mesh.lowered(level.lowered)
        weights = field.mesh.carried_to(mesh, rest.weights)
        return self._rest(place, level, Field(field.system, mesh, level.integrals), weights)

    def _held_by(self, rest: Rest) -> Float[np.ndarray, " held"]:
        return rest.weights @ _readers(rest.turn.field, self._chart) / self.scale

    def _beside(self, field: Field, coordinate: float, width: float) -> tuple[list[Field], float]:
        """With the parameter a little lower and higher, but within the span; and their distance."""
        ends = np.clip(
            [coordinate - width, coordinate + width], min(coordinate, 0), max(coordinate, SPAN)
        )
        return [
            Field(self._system_at(float(at)), field.mesh, field.tolerance) for at in ends
        ], np.ptp(ends)

    def _linear(self, place: Place, rest: Rest) -> Linear:
        turn, field, weights = rest.turn, rest.turn.field, rest.weights
        by_held = (
            np.hstack([turn.by_features, turn.by_atoms(self._chart.on(field.mesh)[1])]) * self.scale
        )
        by_parameter, direct = np.zeros((len(weights), 1)), np.zeros(self.features.size)
        if self.sweep:
            (low, high), width = self._beside(field, place[-1], NUDGE / 4)
            below, above = (turn.coefficients_in(each) for each in (low, high))
            by_parameter = turn.equilibrium.moved((above - below)[..., None] / width)
            direct[: self._count] = weights @ (high.features - low.features) / width
        sources, readers = (
            np.hstack([by_held, by_parameter]),
            _readers(field, self._chart) / self.scale,
        )
        changes = closed(turn, sources)
        slopes = readers.T @ changes
        slopes[:, -1] += direct / self.scale
        return Linear(turn, sources, changes, readers, slopes)

    def _output_slopes(self, place: Place, linear: Linear) -> tuple[Slopes, Slopes]:
        """And their kinks. f reads its own law, and none of the model's parameters."""
        field, weights = linear.turn.field, linear.turn.weights
        if not field.system.reads(
            "f", "features", "kernel", "weights"
        ) and not field.system.equation.programs.get("domain"):
            slopes = field.observed(weights).T @ linear.changes
            return slopes, 0 * slopes
        is_rough = not field.system.may_jump("f")
        here = weights @ field.observed(weights, 0.0, is_rough)
        (low, high), width = self._beside(field, place[-1], NUDGE)
        sides = np.array(
            [
                [
                    moved @ field.observed(moved, 0.0, is_rough) - here
                    for moved in weights + nudge * linear.changes.T
                ]
                for nudge in (_WIDTH, -_WIDTH)
            ]
        ).swapaxes(1, 2) / (2 * _WIDTH)
        slopes = sides[0] - sides[1]
        if self.sweep:
            slopes[:, -1] += (
                weights
                @ (high.observed(weights, 0.0, is_rough) - low.observed(weights, 0.0, is_rough))
                / width
            )
        return slopes, np.abs(sides.sum(0))


@contextlib.contextmanager
def _as_lost() -> Iterator[None]:
    try:
        yield
    except NotServed as error:
        raise Lost(f"with the features held, {error.cause}.") from error
    except Unsolved as error:
        raise Lost(str(error)) from error


def _readers(field: Field, chart: Chart) -> Float[np.ndarray, "nodes held"]:
    return np.hstack([field.features, chart.on(field.mesh)[0]])
