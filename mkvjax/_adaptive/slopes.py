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
from mkvjax._loop.devices import Placement
from mkvjax._loop.faults import Fault
from mkvjax._loop.term import Term
from mkvjax._problem.equation import with_model_parameters
from mkvjax._problem.problem import Problem
from mkvjax._steps.varied import Varied

from .assessment import PerOutput, measure
from .attempt import Attempt
from .budget import GiveUp
from .control import Control
from .hierarchy import Hierarchy
from .interface import Adaptive, AdaptiveResult
from .proposal import Reference

PerScalar = Float[np.ndarray, " scalars"]

_MOVES = np.array([1, -1, 2, -2])
_SLOPE, _BIAS = np.array([8, -8, -1, 1]) / 12, np.array([-2, 2, 1, -1]) / 12
_FIRST_WIDTH = 1 / 32  # of the parameter
# The start lingers in a slope for some relaxation times more than in a value.
_LINGERING = 16
_MOST_CHANGES = 12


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
    attempt = Attempt.on(problem, method, key, placement, monitor)
    sizes = np.concatenate([_sizes_of(np.ravel(leaf)) for leaf in jax.tree.leaves(chosen)])
    lingering = _LINGERING / np.minimum(sizes, 1)
    attempt.pilot.tol /= lingering.max()

    def control_of(hierarchy: Hierarchy, reference: Reference) -> Control:
        widths = Widths(chosen, _rounded(_FIRST_WIDTH * sizes))
        return SlopeControl(hierarchy, reference, method.tol, widths, lingering)

    with np.errstate(all="ignore"):
        attempt.make(control_of)
        found, shape = attempt.found(), (len(sizes), attempt.pilot.signature.outputs.size)
        if len(found.rmse) == shape[1]:  # Only the pilot has a value.
            return Slopes(attempt.result(), *(np.full(shape, n) for n in (np.nan, np.nan, np.inf)))
        columns = slice(shape[1], shape[1] + math.prod(shape))
        summary = summarise(found.terms, [each.of_columns(columns) for each in found.samples])
        tables = summary.value, summary.stderr, found.rmse[columns]
        return Slopes(attempt.result(), *(np.reshape(table, shape) for table in tables))


@dataclasses.dataclass(frozen=True)
class Widths:
    """Makes a term observe its outputs, their slopes in each scalar, and those slopes' biases."""

    chosen: Parameters
    values: PerScalar

    def __call__(self, term: Term) -> Term:
        leaves, structure = jax.tree.flatten(self.chosen)
        moves = np.pad(np.kron(np.diag(self.values), _MOVES[:, None]), [(1, 0), (0, 0)])
        by_leaf = np.split(moves, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        moved = [
            (np.asarray(leaf)[None] + own.reshape(len(own), *leaf.shape)).astype(leaf.dtype)
            for leaf, own in zip(leaves, by_leaf, strict=True)
        ]
        (process,) = term.stages
        copies = with_model_parameters(process, jax.tree.unflatten(structure, moved))
        stencil = np.vstack([np.kron(np.diag(1 / self.values), row) for row in (_SLOPE, _BIAS)])
        return dataclasses.replace(term, stages=(Varied.of(process, copies, stencil, False),))


class SlopeControl(Control):
    def __init__(
        self,
        hierarchy: Hierarchy,
        reference: Reference,
        tol: float,
        widths: Widths,
        lingering: PerScalar,
    ):
        super().__init__(hierarchy, reference, tol)
        self._may_take_controls = False  # Those that are fitted to a value do little for its slope.
        self._lingering, self._changes = lingering, 0
        self._ceilings = np.full(len(lingering), math.inf)
        # A difference must stand well above the rounding of the two values.
        self._floor = _rounded(np.array(16 * self.rounding.max() / tol + 1e-300))
        self.hierarchy = self.best = hierarchy.anew(hierarchy.base, vary=widths)
        if np.any(widths.values < self._floor):
            self._take(np.maximum(widths.values, self._floor))

    def other_biases(self, hierarchy: Hierarchy) -> dict[str, PerOutput]:
        def by_column(average: PerOutput, slopes: np.ndarray) -> PerOutput:
            return np.concatenate([average, slopes.ravel(), np.zeros(slopes.size)])

        start, (bias, error) = self.reference.start_bias, self._measured(hierarchy)
        return {
            "start": by_column(start, np.outer(self._lingering, start)),
            "rounding": by_column(
                self.rounding, np.outer(1 / _widths_of(hierarchy).values, self.rounding)
            ),
            "width": by_column(0 * start, np.hypot(bias, error)),
        }

    def _measured(self, hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
        """The size of the width's bias in each slope, and its error, on the first level."""
        shape = len(self._lingering), len(self.rounding)
        bias, error = (each[-math.prod(shape) :].reshape(shape) for each in measure(hierarchy, 0))
        return np.abs(bias), error

    def _is_revised(self) -> bool:
        return super()._is_revised() or self._changes_widths()

    def _changes_widths(self) -> bool:
        hierarchy, (bias, error) = self.hierarchy, self._measured(self.hierarchy)
        widths = _widths_of(hierarchy).values
        # Over a great width, even a function that levels off has small differences.
        sure = np.maximum(bias - 2 * error, 0).max(1) * np.maximum(widths, 1) / self.tol
        if np.any(is_wide := sure > 1 / 3):
            if np.any(widths[is_wide] <= self._floor):
                raise GiveUp(
                    f"a difference that is narrow enough is lost in {hierarchy.problem.dtype} "
                    "rounding. Raise tol, or run in float64."
                )
            shrunk = _rounded(widths * np.clip((3 * sure) ** -0.5, 1 / 16, 1 / 2))
            self._ceilings = np.where(is_wide, np.maximum(shrunk, self._floor), self._ceilings)
            self._take(np.minimum(widths, self._ceilings))
            return True
        # Through a jump, or where copies part, a wider difference is less noisy.
        effort = 8 * hierarchy.clouds[0] * hierarchy.effort(0) * (3 * error.max(1) / self.tol) ** 2
        is_narrow = (effort > self.budget.pace.compilation) & (sure < 1 / 16)
        is_narrow &= (widths < self._ceilings) & (self._changes < _MOST_CHANGES // 2)
        if is_narrow.any():
            self._take(np.where(is_narrow, 2 * widths, widths))
        return bool(is_narrow.any())

    def _after_divergence(self, fault: Fault | None) -> None:
        """A copy may have left the parameters for which the model makes sense."""
        self._ceilings = _widths_of(self.hierarchy).values / 4
        self._take(self._ceilings)
        super()._after_divergence(fault)

    def _take(self, values: PerScalar) -> None:
        self._changes, self.trusted = self._changes + 1, False
        if self._changes > _MOST_CHANGES:
            raise GiveUp("narrower differences do not settle. The average may have no slope here.")
        widths = dataclasses.replace(_widths_of(self.hierarchy), values=values)
        self.hierarchy = self.hierarchy.anew(self.hierarchy.base, vary=widths)


def _widths_of(hierarchy: Hierarchy) -> Widths:
    assert isinstance(hierarchy.vary, Widths)
    return hierarchy.vary


def _sizes_of(values: np.ndarray) -> PerScalar:
    """A zero says nothing of its own scale."""
    return np.where(values != 0, np.abs(values), np.abs(values).max(initial=0) or 1).astype(float)


def _rounded(widths: np.ndarray) -> np.ndarray:
    """To powers of two, which add exactly."""
    return 2.0 ** np.floor(np.log2(widths))
