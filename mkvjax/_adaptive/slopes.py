"""Derivatives to a tolerance: differences of copies on one noise, whose width is one more bias.

A parameter is moved by h and 2h each way. The slope is the difference of fourth order, and its bias
is taken to be as large as that of the second-order one, which the four copies measure. Where that
would force a narrow and noisy difference, moves by 3h raise both orders by two.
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


class Stencil(NamedTuple):
    """The weights of the copies' differences from the middle one."""

    moves: Float[np.ndarray, " copies"]  # in widths
    slope: Float[np.ndarray, " copies"]
    bias: Float[np.ndarray, " copies"]
    order: int  # of that bias

    @classmethod
    def of(cls, slope: list[float], lower: list[float], even: list[float]) -> "Stencil":
        """From the weights at h, 2h and so on: of the slope, of that of the next lower order, and
        of the highest even difference, which shows a feature that only the middle copy meets.
        """
        moves, odd = np.arange(1, len(slope) + 1), [1, -1]
        gap = np.kron(np.append(lower, 0) - slope, odd)
        middle = _OF_THE_MIDDLE * np.kron(even, [1, 1]) / (2 * sum(even))
        return cls(np.kron(moves, odd), np.kron(slope, odd), gap + middle, 2 * len(lower))


_OF_THE_MIDDLE = 1 / 16  # So small a share adds little noise, and next to no bias if all is smooth.
_SHORT = Stencil.of([8 / 12, -1 / 12], [1 / 2], [4, -1])
_LONG = Stencil.of([45 / 60, -9 / 60, 1 / 60], [8 / 12, -1 / 12], [15, -6, 1])
_FIRST_WIDTH = 1 / 32  # of the parameter
# The start lingers in a slope for some relaxation times more than in a value.
_LINGERING = 16
# Of the tolerance. Doubling a width quadruples its bias, so the second stays below the first.
_MOST_BIAS, _NO_BIAS = 1 / 3, 1 / 16
_ABOVE_ROUNDING = 16  # A difference of two values then loses a sixteenth of the tolerance to it.
_WIDEST_GAP = 0.3  # between distribution functions, as for normals 0.8 of their width apart
# A move of this many roundings has three digits. One that has not gets up to a million times wider.
_CLEAR_OF_ROUNDING, _LEAP, _MOST_LEAPS = 2**11, 32, 4
# A bias above this share of the slope is a feature's, and is free of noise at this many errors.
_BENT, _EXACT = 1 / 8, 64
_STALLED = 16  # roundings, of which a move then has one digit at most
_WORTH_MORE_COPIES = 8  # compilations of work left. New programs take about three.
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
    has_moved: np.ndarray | bool = False  # whether the particles did, at a greater width
    stencil: Stencil = _SHORT
    takes_controls = False  # Those that are fitted to a value do little for its slope.
    takes_a_mesh = False  # Copies may choose different ones, and their difference would show it.

    def run_as(self, base: Multilevel, problem: Problem) -> Multilevel:
        """A copy's forcing may switch at other times, at which steps must then end too."""
        equation = pilot_equation(problem)
        if not (problem.times and equation.is_forced):
            return base
        moved, breaks = self._moved(), set()
        for copy in range(1 + len(self.stencil.moves) * len(self.widths)):
            own = with_model_parameters(equation, {name: a[copy, ...] for name, a in moved.items()})
            breaks.update(Forcing(own, 0, problem.times[-1]).breaks())
        return dataclasses.replace(base, breaks=sorted(breaks) or None)

    def observed_by(self, term: Term) -> Term:
        (process,) = term.stages
        copies = with_model_parameters(process, self._moved())
        rows = self.stencil.slope, self.stencil.bias
        stencil = np.vstack([np.kron(np.diag(1 / self.widths), row) for row in rows])
        return dataclasses.replace(term, stages=(Varied.of(process, copies, stencil, False),))

    def _moved(self) -> Parameters:
        """With a first axis of copies."""
        leaves, structure = jax.tree.flatten(self.chosen)
        moves = np.pad(np.kron(np.diag(self.widths), self.stencil.moves[:, None]), [(1, 0), (0, 0)])
        by_leaf = np.split(moves, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        moved = [
            (np.asarray(leaf)[None] + own.reshape(len(own), *leaf.shape)).astype(leaf.dtype)
            for leaf, own in zip(leaves, by_leaf, strict=True)
        ]
        return jax.tree.unflatten(structure, moved)

    def biases(self, surest: Level) -> dict[str, PerOutput]:
        def by_column(average: PerOutput, slopes: np.ndarray) -> PerOutput:
            return np.concatenate([average, slopes.ravel(), np.zeros(slopes.size)])

        return {
            "start": by_column(self.start_bias, np.outer(self.lingering, self.start_bias)),
            "rounding": by_column(self.rounding, np.outer(1 / self.widths, self.rounding)),
            "width": by_column(0 * self.rounding, np.hypot(*self._width_bias(surest))),
        }

    def unseen(self, bias: PerOutput, share: float, surest: Level) -> PerOutput:
        slopes = np.abs(self._slopes(surest)).ravel()
        return np.concatenate([bias, 2 * share * slopes, 0 * slopes])

    def kept(self, x: Float[np.ndarray, "clouds copies n d"]) -> list[np.ndarray]:
        is_far = np.tile(np.abs(self.stencil.moves) == 2, len(self.widths))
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
        if np.any(is_apart := (found.gap > _WIDEST_GAP) & (self.widths > self.floor)):
            # A gap is in proportion to the width, until it nears 1 and only the shift can tell.
            apart = np.where(found.gap < 2 * _WIDEST_GAP, found.gap, found.shift)
            factors = np.minimum(_WIDEST_GAP / apart, 1 / 2)
            return _with(
                course,
                self._narrowed(is_apart, factors, found),
                "narrowed, until their laws overlap",
            )
        changes = np.abs(self._slopes(seen.levels.surest)) * self.widths[:, None]
        changes = (changes / (self.rounding / 4 + 1e-300)).max(1)
        moves = np.where(found.roundings > 0, found.roundings, changes)
        # Short steps round a small push away altogether, and all levels then agree on no slope.
        if np.any((found.roundings < _STALLED) & self.has_moved):
            return GiveUp(Reason.WIDTH_ROUNDED, dtype=seen.dtype)
        is_lost = (moves < _CLEAR_OF_ROUNDING) & (found.gap < _WIDEST_GAP / 8)
        is_lost &= self.widths < self.ceilings
        if is_lost.any() and course.revisions.count(Reason.WIDTH_ROUNDED) < _MOST_LEAPS:
            words = "widened, until the particles move by more than rounding"
            return _with(course, self._widened(is_lost, _LEAP), words, Reason.WIDTH_ROUNDED)

    def _balanced(self, course: Course, seen: Evidence, found: Parting) -> Action[Course]:
        """Between the bias of a wide difference and the noise of a narrow one."""
        surest, order = seen.levels.surest, self.stencil.order
        bias, error = self._width_bias(surest)
        sure = np.maximum(bias - _SURELY * error, 0).max(1) / seen.tol
        excess = _effort_of_roughness(error.max(1), seen) / seen.pace.compilation
        is_held = (sure >= _NO_BIAS) & (excess * np.fmax(sure / _MOST_BIAS, 1) > _WORTH_MORE_COPIES)
        if is_held.any() and self.stencil is _SHORT:
            longer = self.but(stencil=_LONG)
            return _with(course, longer, "taken over two more copies, so that they can stay wide")
        if np.any(is_wide := sure > _MOST_BIAS):
            if np.any(self.widths[is_wide] <= self.floor):
                return GiveUp(Reason.WIDTH_ROUNDED, dtype=seen.dtype)
            factors = np.clip((sure / _MOST_BIAS) ** (-1 / order), 1 / 16, 1 / 2)
            return _with(course, self._narrowed(is_wide, factors, found), "narrowed for their bias")
        # Without noise the law is a point, and only the difference shows that it is too wide.
        least = np.abs(self._slopes(surest)) * _BENT + np.outer(1 / self.widths, self.rounding)
        is_bent = np.any(bias > least + _EXACT * error, 1) & (self.widths > self.floor)
        if is_bent.any() and course.revisions.count(Reason.BIAS_REMAINS) < _MOST_LEAPS:
            narrower = self._narrowed(is_bent, 1 / 8, found)
            return _with(
                course, narrower, "narrowed, since that adds no noise", Reason.BIAS_REMAINS
            )
        # Through a jump, or where copies part, a wider difference is less noisy.
        is_narrow = (excess > 1) & (sure < _NO_BIAS) & (self.widths < self.ceilings)
        is_narrow &= found.gap < _WIDEST_GAP / 2
        if is_narrow.any() and course.revisions.count(Reason.NO_SLOPE) < _MOST_CHANGES // 2:
            factors = np.clip(np.fmin(excess**0.5, _WIDEST_GAP / 2 / found.shift), 2, _LEAP)
            return _with(course, self._widened(is_narrow, factors), "widened for their noise")

    def _narrowed(
        self, which: np.ndarray, factors: PerScalar | float, found: Parting
    ) -> "Differences":
        """They are never widened again."""
        narrower = np.maximum(_rounded(self.widths * factors), self.floor)
        ceilings = np.where(which, narrower, self.ceilings)
        widths, has_moved = np.minimum(self.widths, ceilings), which & (found.roundings >= _STALLED)
        return self.but(widths=widths, ceilings=ceilings, has_moved=self.has_moved | has_moved)

    def _widened(self, which: np.ndarray, factors: PerScalar | float) -> "Differences":
        wider = np.minimum(_rounded(self.widths * factors), self.ceilings)
        return self.but(widths=np.where(which, wider, self.widths))

    def after_divergence(self) -> "Differences":
        """A copy may have left the parameters for which the model makes sense."""
        return self.but(widths=self.widths / 4, ceilings=self.widths / 4)

    def _slopes(self, surest: Level) -> Float[np.ndarray, "scalars outputs"]:
        shape = len(self.widths), len(self.rounding)
        return surest.mean[0, shape[1] : shape[1] + math.prod(shape)].reshape(shape)

    def _width_bias(self, surest: Level) -> Float[np.ndarray, "2 scalars outputs"]:
        """Its size in each slope, and its error."""
        shape = len(self.widths), len(self.rounding)
        return np.abs(surest.mean[:, -math.prod(shape) :]).reshape(2, *shape)


def _effort_of_roughness(error: PerScalar, seen: Evidence) -> PerScalar:
    """The work left that a wider difference could save, less what it would throw away.

    The bias has that `error`, a third of the slope's where copies are rough, and none if smooth.
    """
    surest, found = seen.levels.surest, seen.assessment
    forecast = surest.clouds * surest.effort * WORK_OF_ALL_LEVELS
    forecast *= (error / (_MOST_BIAS * seen.tol)) ** 2
    if not found:
        return forecast
    share = np.fmin(error / _MOST_BIAS / surest.mean[1].max(), 1) ** 2
    return np.maximum(forecast, share * found.effort_left(seen.tol) - found.clouds @ found.efforts)


def _with(
    course: Course, differences: Differences, how: str, reason: Reason | None = None
) -> Action[Course]:
    words, else_ = f"Differences are {how}.", GiveUp(Reason.NO_SLOPE)
    fresh = course.anew(differences).but(depth=max(course.depth, len(course.clouds)))
    return fresh.revised(words, _MOST_CHANGES, else_, reason)


def _sizes_of(values: np.ndarray) -> PerScalar:
    """A zero says nothing of its own scale."""
    return np.where(values != 0, np.abs(values), np.abs(values).max(initial=0) or 1).astype(float)


def _rounded(widths: np.ndarray) -> np.ndarray:
    """To powers of two, which add exactly."""
    return 2.0 ** np.floor(np.log2(widths))
