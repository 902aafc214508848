"""Derivatives to a tolerance: differences of copies on one noise, whose width is one more bias.

A parameter is moved by h and 2h each way. The slope is the difference of fourth order, and its bias
is taken to be as large as that of the second-order one, which the four copies measure.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mkvjax._averages.summary import summarise
from mkvjax._base.monitor import Monitor
from mkvjax._base.parameters import Parameters
from mkvjax._base.threefry import Words
from mkvjax._estimators import Multilevel
from mkvjax._loop.devices import Placement
from mkvjax._loop.term import Term
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.problem import Problem
from mkvjax._steps.varied import Varied

from .attempt import attempt, pilot_for
from .budget import Budget
from .checks.overlap import Parting, parting_of
from .checks.witness import Summons
from .diagnosis.forcing import Forcing
from .diagnosis.pilot import pilot_equation
from .diagnosis.traits import PerOutput
from .interface import Adaptive, AdaptiveResult
from .levels.assessment import Level
from .levels.course import Average, Course, Evidence
from .levels.rules import WORK_OF_ALL_LEVELS
from .loop import Action, Retry
from .reasons import GiveUp, Reason

PerScalar = Float[np.ndarray, " scalars"]

_MOVES = np.array([1, -1, 2, -2])
_SLOPE, _BIAS = np.array([8, -8, -1, 1]) / 12, np.array([-2, 2, 1, -1]) / 12
_FIRST_WIDTH = 1 / 32  # of the parameter
# The start lingers in a slope for some relaxation times more than in a value.
_LINGERING = 16
# Of the tolerance. Doubling a width quadruples its bias, so the second stays below the first.
_MOST_BIAS, _NO_BIAS = 1 / 3, 1 / 16
_ABOVE_ROUNDING = 16  # A difference of two values then loses a sixteenth of the tolerance to it.
_WIDEST_GAP = 0.3  # between distribution functions, as for normals 0.8 of their width apart
# A move of this many roundings has three digits. One that has not gets up to a million times wider.
_CLEAR_OF_ROUNDING, _LEAP, _MOST_LEAPS = 2**11, 32, 4
_MOST_CHANGES = 12  # Half of them may widen.
_SURELY = 3  # standard errors, by which a bias must stand out before a width is changed for it


class Slopes(NamedTuple):
    average: AdaptiveResult
    value: Float[np.ndarray, "scalars outputs"]
    stderr: Float[np.ndarray, "scalars outputs"]
    rmse: Float[np.ndarray, "scalars outputs"]


def slopes_adaptively(
    problem: Problem,
    chosen: Parameters,
    method: Adaptive,
    key: Words,
    placement: Placement,
    monitor: Monitor,
) -> Slopes:
    """The scalars are those of the leaves of `chosen`, in turn."""
    sizes = np.concatenate([_sizes_of(np.ravel(leaf)) for leaf in jax.tree.leaves(chosen)])
    lingering = _LINGERING / np.minimum(sizes, 1)

    def differences(average: Average) -> Differences:
        least = _ABOVE_ROUNDING * average.rounding.max() / method.tol
        floor = float(_rounded(np.array(least + 1e-300)))
        widths, ceilings = np.maximum(_rounded(_FIRST_WIDTH * sizes), floor), np.inf * sizes
        return Differences(
            average.start_bias, average.rounding, chosen, lingering, widths, floor, ceilings
        )

    pilot = pilot_for(problem, key, placement, Budget(method, placement, monitor))
    average, best = attempt(pilot, method.tol / lingering.max(), differences)
    shape = len(sizes), average._outputs.size
    if len(best.errors["rmse"]) == shape[1]:  # Only the pilot has a value.
        return Slopes(average, *(np.full(shape, n) for n in (np.nan, np.nan, np.inf)))
    columns = slice(shape[1], shape[1] + math.prod(shape))
    with np.errstate(all="ignore"):
        summary = summarise(best.terms, [each.of_columns(columns) for each in best.samples])
    tables = summary.value, summary.stderr, best.errors["rmse"][columns]
    return Slopes(average, *(np.reshape(table, shape) for table in tables))


@dataclasses.dataclass(frozen=True, eq=False)
class Differences(Average):
    """Its columns are the outputs, their slopes in each scalar, and those slopes' biases."""

    chosen: Parameters
    lingering: PerScalar
    widths: PerScalar
    floor: float
    ceilings: PerScalar
    takes_controls = False  # Those that are fitted to a value do little for its slope.

    def run_as(self, base: Multilevel, problem: Problem) -> Multilevel:
        """A copy's forcing may switch at other times, at which steps must then end too."""
        equation = pilot_equation(problem)
        if not (problem.times and equation.is_forced):
            return base
        moved, breaks = self._moved(), set()
        for copy in range(1 + len(_MOVES) * len(self.widths)):
            own = with_model_parameters(equation, {name: a[copy, ...] for name, a in moved.items()})
            breaks.update(Forcing(own, 0, problem.times[-1]).breaks())
        return dataclasses.replace(base, breaks=sorted(breaks) or None)

    def observed_by(self, term: Term) -> Term:
        (process,) = term.stages
        copies = with_model_parameters(process, self._moved())
        stencil = np.vstack([np.kron(np.diag(1 / self.widths), row) for row in (_SLOPE, _BIAS)])
        return dataclasses.replace(term, stages=(Varied.of(process, copies, stencil, False),))

    def _moved(self) -> Parameters:
        """With a first axis of copies."""
        leaves, structure = jax.tree.flatten(self.chosen)
        moves = np.pad(np.kron(np.diag(self.widths), _MOVES[:, None]), [(1, 0), (0, 0)])
        by_leaf = np.split(moves, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        moved = [
            (np.asarray(leaf)[None] + own.reshape(len(own), *leaf.shape)).astype(leaf.dtype)
            for leaf, own in zip(leaves, by_leaf, strict=True)
        ]
        return jax.tree.unflatten(structure, moved)

    def biases(self, coarsest: Level) -> dict[str, PerOutput]:
        def by_column(average: PerOutput, slopes: np.ndarray) -> PerOutput:
            return np.concatenate([average, slopes.ravel(), np.zeros(slopes.size)])

        return {
            "start": by_column(self.start_bias, np.outer(self.lingering, self.start_bias)),
            "rounding": by_column(self.rounding, np.outer(1 / self.widths, self.rounding)),
            "width": by_column(0 * self.rounding, np.hypot(*self._width_bias(coarsest))),
        }

    def unseen(self, bias: PerOutput, share: float, coarsest: Level) -> PerOutput:
        slopes = np.abs(self._slopes(coarsest)).ravel()
        return np.concatenate([bias, 2 * share * slopes, 0 * slopes])

    def kept(self, x: Float[np.ndarray, "clouds copies n d"]) -> list[np.ndarray]:
        is_far = np.tile(np.abs(_MOVES) == 2, len(self.widths))
        found = parting_of(x[:, np.append(True, is_far)])
        return [x[:, 0], *(each.reshape(-1, 2).max(1) for each in found)]

    def revise(self, course: Course, seen: Evidence) -> Action[Course]:
        if seen.hearing is None:
            return Retry(course.but(witness=Summons(1, seen.price(0).fewest)), "")
        parting = Parting(*seen.hearing.kept)
        return self._fitted_to_the_law(course, seen, parting) or self._balanced(
            course, seen, parting
        )

    def _fitted_to_the_law(self, course: Course, seen: Evidence, found: Parting) -> Action[Course]:
        """Copies whose laws do not overlap may differ by nothing, as may those that hardly move."""
        coarsest, widths, ceilings = seen.levels.each[0], self.widths, self.ceilings
        changes = np.abs(self._slopes(coarsest)) * widths[:, None] / (self.rounding / 4 + 1e-300)
        is_lost = np.maximum(found.roundings, changes.max(1) * ~found.roundings.astype(bool))
        is_lost = (
            (is_lost < _CLEAR_OF_ROUNDING) & (found.gap < _WIDEST_GAP / 8) & (widths < ceilings)
        )
        if np.any(is_apart := found.gap > _WIDEST_GAP):
            if np.any(widths[is_apart] <= self.floor):
                return GiveUp(Reason.WIDTH_ROUNDED, dtype=seen.dtype)
            shrunk = _rounded(widths / np.maximum(found.shift / _WIDEST_GAP, 2))
            ceilings = np.where(is_apart, np.maximum(shrunk, self.floor), ceilings)
            widths, words = np.minimum(widths, ceilings), "narrowed, until their laws overlap"
        elif is_lost.any() and course.revisions.count(Reason.WIDTH_ROUNDED) < _MOST_LEAPS:
            widths = np.minimum(np.where(is_lost, _LEAP * widths, widths), ceilings)
            words = "widened, until the particles move by more than rounding"
        else:
            return None
        course, reason = (
            course.anew(self.but(widths=widths, ceilings=ceilings)),
            Reason.WIDTH_ROUNDED,
        )
        words, else_ = f"Differences are {words}.", GiveUp(Reason.NO_SLOPE)
        return course.revised(words, _MOST_CHANGES, else_, None if is_apart.any() else reason)

    def _balanced(self, course: Course, seen: Evidence, found: Parting) -> Action[Course]:
        """Between the bias of a wide difference and the noise of a narrow one."""
        coarsest, widths, ceilings = seen.levels.each[0], self.widths, self.ceilings
        bias, error = self._width_bias(coarsest)
        sure = np.maximum(bias - _SURELY * error, 0).max(1) / seen.tol
        # Through a jump, or where copies part, a wider difference is less noisy.
        effort = coarsest.clouds * coarsest.effort * (error.max(1) / (_MOST_BIAS * seen.tol)) ** 2
        effort *= WORK_OF_ALL_LEVELS
        is_narrow = (effort > seen.pace.compilation) & (sure < _NO_BIAS) & (widths < ceilings)
        is_narrow &= found.gap < _WIDEST_GAP / 2
        if np.any(is_wide := sure > _MOST_BIAS):
            if np.any(widths[is_wide] <= self.floor):
                return GiveUp(Reason.WIDTH_ROUNDED, dtype=seen.dtype)
            shrunk = _rounded(widths * np.clip((sure / _MOST_BIAS) ** -0.5, 1 / 16, 1 / 2))
            ceilings = np.where(is_wide, np.maximum(shrunk, self.floor), ceilings)
            widths, words = np.minimum(widths, ceilings), "Differences are narrowed for their bias."
        elif is_narrow.any() and course.revisions.count(Reason.NO_SLOPE) < _MOST_CHANGES // 2:
            room = np.fmin((effort / seen.pace.compilation) ** 0.5, _WIDEST_GAP / 2 / found.shift)
            wider = np.minimum(widths * _rounded(np.clip(room, 2, _LEAP)), ceilings)
            widths, words = (
                np.where(is_narrow, wider, widths),
                "Differences are widened for their noise.",
            )
        else:
            return None
        course = course.anew(self.but(widths=widths, ceilings=ceilings))
        return course.revised(words, _MOST_CHANGES, GiveUp(Reason.NO_SLOPE))

    def after_divergence(self) -> "Differences":
        """A copy may have left the parameters for which the model makes sense."""
        return self.but(widths=self.widths / 4, ceilings=self.widths / 4)

    def _slopes(self, coarsest: Level) -> Float[np.ndarray, "scalars outputs"]:
        shape = len(self.widths), len(self.rounding)
        return coarsest.mean[0, shape[1] : shape[1] + math.prod(shape)].reshape(shape)

    def _width_bias(self, coarsest: Level) -> Float[np.ndarray, "2 scalars outputs"]:
        """Its size in each slope, and its error."""
        shape = len(self.widths), len(self.rounding)
        return np.abs(coarsest.mean[:, -math.prod(shape) :]).reshape(2, *shape)


def _sizes_of(values: np.ndarray) -> PerScalar:
    """A zero says nothing of its own scale."""
    return np.where(values != 0, np.abs(values), np.abs(values).max(initial=0) or 1).astype(float)


def _rounded(widths: np.ndarray) -> np.ndarray:
    """To powers of two, which add exactly."""
    return 2.0 ** np.floor(np.log2(widths))
