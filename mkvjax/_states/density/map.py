"""The frozen equation on a grid, as a map with an error."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mkvjax._adaptive import Budget, GiveUp
from mkvjax._base.threefry import Words
from mkvjax._density.equation.feedback import NUDGE, Turn
from mkvjax._density.equation.field import Field
from mkvjax._density.equation.pointwise import Pointwise
from mkvjax._density.equation.system import System, equation_of
from mkvjax._density.failures import NotServed, Unsolved
from mkvjax._density.interface import FokkerPlanck
from mkvjax._density.meshing.ridges import ridge_of
from mkvjax._density.questions.base import LOWERED, read
from mkvjax._density.questions.stationary import Stationary
from mkvjax._density.solution import verdict_on
from mkvjax._density.solvers.rest import Rest
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.outputs import Outputs
from mkvjax._problem.problem import Problem
from mkvjax._states.accuracy import Effort
from mkvjax._states.maps import (
    NO_LAW,
    SPAN,
    AbstractMap,
    Features,
    Lost,
    Place,
    Reached,
    Slopes,
    Sweep,
)

from .chart import Chart
from .held import ROUGH, Held, HeldLaws, Solved, level_of
from .hot import Hot, evened
from .response import GridMeans, GridResponse, Linear, closed

_SAMPLES, _TAILS = 1024, 0.01  # of the hot law, and its share on each side that they leave out
_WIDTH = 1 / 256  # of the outputs' differences, which must see a kink within Newton's last move
_ROUGH_ERROR = 0.01  # of the fineness: averages are far better than the law's details
_UTMOST = 2**30  # the repeats of an effort that nothing can improve on


class DensityMap(AbstractMap):
    solver, rounding, point_goal, reaches_soon = "density", 1e-14, 2e-5, False
    # In a plane, they follow a narrow law over a long way far sooner than a grid.
    by_particles: Callable[[], AbstractMap] | None = None

    def __init__(
        self, problem: Problem, sweep: Sweep | None, key: Words, tol: float, budget: Budget
    ):
        """Raises `NotServed`."""
        self.sweep, self._tol, self._budget = sweep, tol, budget
        middle = {sweep.name: np.asarray(sweep.at(SPAN / 2))} if sweep else {}
        system = System(with_model_parameters(equation_of(problem), middle), True, key, budget)
        if not (system.has_feedback or system.features.size):
            raise ValueError(NO_LAW)
        self._system, self.outputs = system, system.outputs
        self._system_at = functools.lru_cache(8)(self._with_parameter)
        self._solved_at = functools.lru_cache(4)(self._solve)

    @property
    def cost(self) -> int:
        return self._budget.cost

    def try_out(self) -> None:
        """Raises `Lost` if no grid holds the first law. A budget that ends is no such sign."""
        with contextlib.suppress(GiveUp), _as_lost():
            _ = self._hot

    def prepare(self) -> None:
        with _as_lost():
            field, weights, hold, start, start_mesh = self._hot
            mesh, even = field.mesh, evened(field, weights)
            if self.chart is None:
                systems = map(self._system_at, [0.0, SPAN] if self.sweep else [0.0])
                turns = [Turn(Field(each, mesh, field.tolerance), even, hold) for each in systems]
                self._chart = Chart.of(turns, even, hold.heat**2)
                self.chart = self._chart.stored() if self._chart.size else None
            else:
                self._chart = Chart.from_stored(self._system, self.chart)
        self._laws = HeldLaws(self._chart, mesh, weights, self._tol)
        # Far laws have meshes of their own, which would only weigh on those of the states.
        self._far_laws = HeldLaws(self._chart, mesh, weights, self._tol)
        is_bounded = np.isfinite([side.kind.bounds for side in self._system.sides]).all()
        self.is_covered = bool(is_bounded or self._chart.size)
        typical = mesh.typical(weights, _SAMPLES, _TAILS)
        samples, self._places = self._laws.readers(field)[typical], mesh.nodes[typical]
        self.features = Outputs.like(samples[0])
        if self.scale is None:
            size, spread = np.abs(samples).max(0), samples.std(0)
            self.scale = np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1))
        first = np.append(hold.features, start @ self._chart.on(start_mesh)[0])
        self.start, self.samples = first / self.scale, samples / self.scale

    def means(self, place: Place, effort: Effort) -> tuple[GridMeans, Effort]:
        def columns(rest: Rest) -> np.ndarray:
            values = rest.weights @ rest.turn.field.observed(rest.weights)
            return np.append(values, self._held_by(rest))

        with _as_lost():
            rest, seen, _ = solved = self._solved_at(place.tobytes(), effort.halvings)
            reading = read(rest.turn.field, rest.weights)
            mean = np.append(reading.values, self._held_by(rest))
            lower = (self._laws.lowered(solved, self._held(place), by) for by in LOWERED)
            gaps = [
                share * (columns(r) - mean)
                for r, share in zip(lower, LOWERED.values(), strict=True)
            ]
            seen = seen.with_coefficients(rest.weights, rest.turn.law)
        mass = seen.beyond + seen.defect + rest.doubt
        other = np.append(mass * reading.sizes + reading.rounding, mass + 0 * place[:-1])
        return GridMeans(mean, np.array(gaps), other), self._taken(effort)

    def rough_means(self, place: Place, effort: Effort) -> tuple[GridMeans, Effort]:
        """Without the outputs."""
        with _as_lost():
            rest, _, level = self._solved_at(place.tobytes(), ROUGH)
        mean = np.append(np.zeros(self.outputs.size), self._held_by(rest))
        error = np.full(len(mean), _ROUGH_ERROR * level.fineness)
        return GridMeans(mean, np.zeros((0, len(mean))), error), effort

    def rough_slopes(self, place: Place, effort: Effort) -> Slopes:
        with _as_lost():
            linear = self._linear(place, self._solved_at(place.tobytes(), ROUGH).rest)
        return np.pad(linear.slopes, [(self.outputs.size, 0), (0, 0)])

    def response(
        self, place: Place, effort: Effort, like: Place | None = None
    ) -> tuple[GridResponse, Effort]:
        with _as_lost():
            solved = self._solved_at(place.tobytes(), effort.halvings)
            linear = self._linear(place, solved.rest)
            lowered = self._linear(place, self._laws.lowered(solved, self._held(place), 1))
            response = GridResponse(linear, lowered, *self._output_slopes(place, linear))
        return response, self._taken(effort)

    def reached(self, parameter: float, tol: float) -> Reached:
        system = self._system_at(parameter)
        if self.by_particles and system.axes > 1 and not self._chart.size and math.isfinite(tol):
            (other := self.by_particles()).prepare()
            found = other.reached(parameter, tol)
            return found._replace(features=found.features * other.scale / self.scale)
        with _as_lost():
            if math.isinf(tol):
                mesh, weights = Stationary(system, self._tol).arrival
                field, rmse = Field(system, mesh, self._hot.field.tolerance), math.inf
            else:
                answer, errors = (
                    (found := verdict_on(system, None, FokkerPlanck(tol=tol))).answer,
                    found.errors,
                )
                if answer is None or errors is None:
                    raise Lost(found.reason)
                field, weights, rmse = answer.field, answer.laws[-1], errors.total
            value = read(field, weights).values
            return Reached(
                weights @ self._laws.readers(field) / self.scale, value, rmse + 0 * value
            )

    def farther(self, factor: float) -> np.ndarray:
        centre, bounds = self._places.mean(0), [side.kind.bounds for side in self._system.sides]
        places = np.clip(centre + factor * (self._places - centre), *np.transpose(bounds))
        return self._system.values(Pointwise.features, {}, places) / self.scale

    def image(self, place: Place) -> Features:
        system = self._system_at(float(place[-1]))
        with _as_lost():
            return self._held_by(self._far_laws.solved(system, self._held(place), ROUGH).rest)

    def enlarge_units(self, factors: Features) -> None:
        super().enlarge_units(factors)
        self._solved_at.cache_clear()

    @property
    def own_features(self) -> Outputs:
        return self._system.features

    def features_of(self, place: Place) -> dict[str, Any]:
        features, modes = np.split(self._held(place), [self._system.features.size])
        return {
            "features": self._system.features.arranged(features),
            "modes": modes if len(modes) else None,
        }

    @functools.cached_property
    def _hot(self) -> Hot:
        self._system = system = self._system.sheared(ridge_of(self._system))
        return Hot.of(system, level_of(system, ROUGH if system.axes > 1 else 0, self._tol))

    def _taken(self, effort: Effort) -> Effort:
        return (
            effort
            if effort.halvings <= self._laws.finest
            else effort.at_least(Effort(clouds=_UTMOST))
        )

    def _with_parameter(self, coordinate: float) -> System:
        if self.sweep is None:
            return self._system
        return self._system.with_values({self.sweep.name: np.asarray(self.sweep.at(coordinate))})

    def _solve(self, at: bytes, grade: int) -> Solved:
        place = np.frombuffer(at)
        return self._laws.solved(self._system_at(float(place[-1])), self._held(place), grade)

    def _held(self, place: Place) -> Held:
        return place[:-1] * self.scale

    def _held_by(self, rest: Rest) -> Held:
        return rest.weights @ self._laws.readers(rest.turn.field) / self.scale

    def _beside(self, field: Field, place: Place) -> tuple[Field, Field, float]:
        """With the parameter a little lower and higher, within the span; and their distance."""
        at = float(place[-1])
        ends = max(at - NUDGE / 4, min(at, 0)), min(at + NUDGE / 4, max(at, SPAN))
        low, high = (Field(self._system_at(end), field.mesh, field.tolerance) for end in ends)
        return low, high, ends[1] - ends[0]

    def _linear(self, place: Place, rest: Rest) -> Linear:
        turn, field, weights = rest.turn, rest.turn.field, rest.weights
        by_held = np.hstack([turn.by_features, turn.by_atoms(self._chart.on(field.mesh)[1])])
        by_parameter, direct = np.zeros((len(weights), 1)), 0.0
        if self.sweep:
            low, high, width = self._beside(field, place)
            change = turn.coefficients_in(high) - turn.coefficients_in(low)
            by_parameter = turn.equilibrium.moved(change[..., None] / width)
            direct = weights @ (self._laws.readers(high) - self._laws.readers(low)) / width
        sources = np.hstack([by_held * self.scale, by_parameter])
        changes, readers = closed(turn, sources), self._laws.readers(field) / self.scale
        slopes = readers.T @ changes
        slopes[:, -1] += direct / self.scale  # pyright: ignore[reportOperatorIssue]
        return Linear(turn, sources, changes, readers, slopes)

    def _output_slopes(self, place: Place, linear: Linear) -> tuple[Slopes, Slopes]:
        """And their kinks. f reads the law's own features, and not those that are held."""
        field, weights, system = linear.turn.field, linear.turn.weights, self._system
        reads_law = system.reads("f", "features", "kernel", "weights")

        def averages(field: Field, weights: np.ndarray) -> np.ndarray:
            return weights @ field.observed(weights, 0.0, reads_law and not system.may_jump("f"))

        here, sides = averages(field, weights), []
        for nudge in (_WIDTH, -_WIDTH):
            moved = weights + nudge * linear.changes.T
            sides.append(np.array([averages(field, each) - here for each in moved]).T / _WIDTH / 2)
        slopes = sides[0] - sides[1]
        if self.sweep:
            low, high, width = self._beside(field, place)
            slopes[:, -1] += (averages(high, weights) - averages(low, weights)) / width
        return slopes, np.abs(sides[0] + sides[1])


@contextlib.contextmanager
def _as_lost() -> Iterator[None]:
    try:
        yield
    except NotServed as error:
        raise Lost(f"with the features held, {error.cause}.") from error
    except Unsolved as error:
        raise Lost(str(error)) from error
