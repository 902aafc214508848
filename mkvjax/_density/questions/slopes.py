"""Derivatives in parameters, as differences of answers on one mesh. They see a moving jump too."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from mkvjax._base.parameters import Parameters
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.mesh import Mesh
from mkvjax._density.meshing.survey import Survey

from .base import AbstractQuestion, Answer, Findings, Level

_OFFSETS = (-2, -1, 1, 2)  # in widths
_FOURTH, _SECOND = np.array([1, -8, 8, -1]) / 12, np.array([0, -1, 1, 0]) / 2
_KINK = np.array([-1, 4, 4, -1]) / 4  # less 3/2 of the middle: half of a leap in the slope
_MOVE = 2e-3  # of the law's spread, which the first width moves it by
_TAILS_MOVE = 50 * _MOVE  # of their mass, since they are up to 50 times as steep as the bulk
_MOST_TRIES = 12
_NARROWEST = 1e-4  # of the first width, below which a difference is lost in the solver's errors


class _Width:
    """It narrows from mesh to mesh while what it leaves out is too much, and falls with it."""

    def __init__(self, first: float):
        self.used = self._next = self._first = first
        self._left, self._before = np.inf, first

    def taken(self) -> float:
        self.used = self._next
        return self.used

    def adjust(self, left: float) -> None:
        """`left` is in tolerances."""
        if self.used < self._before and left > self._left:  # That is the solver's own error.
            self._next = self._before
        elif left > 1 / 8:
            self._next = max(max((16 * left) ** -0.5, 0.1) * self.used, _NARROWEST * self._first)
        self._left, self._before = left, self.used


class Slopes(AbstractQuestion):
    """Its values are those of the `inner` question, and then their slopes in each number."""

    def __init__(self, inner: AbstractQuestion, chosen: Parameters):
        self.system, self.tol = inner.system, inner.tol
        self._inner, self._chosen = inner, {name: np.asarray(a) for name, a in chosen.items()}
        self._widths: list[_Width] = []

    def answer(self, level: Level, mesh: Mesh | None, near: Answer | None, adapts: bool) -> Answer:
        base = self._inner.answer(level, mesh, near, adapts)
        middle = self._inner.varied(self.system, level, base)
        if not self._widths:
            self._widths = [_Width(self._width(each, level, middle)) for each in self._numbers()]
        parts, seen = [(base.values, base.sizes, base.rounding, base.iteration)], base.survey
        for n, number in enumerate(self._numbers()):
            width = self._widths[n].used if level.lowered else self._widths[n].taken()
            copies = [self._copy(number, offset * width, level, base) for offset in _OFFSETS]
            table = np.array([copy.values for copy in copies])
            slope = _FOURTH @ table / width
            # What the width leaves out counts as an error of the iteration.
            left = np.abs(slope - _SECOND @ table / width) / 4
            left += np.abs(_KINK @ table - 1.5 * middle.values) / width
            if not level.lowered and near is not None:
                self._widths[n].adjust(float(left.max() / self.tol))
            left += np.abs(_FOURTH @ [copy.iteration for copy in copies]) / width
            parts.append((slope, base.sizes / width, base.rounding / width, left))
            surveys = [copy.survey for copy in copies if copy.survey]
            seen = seen and functools.reduce(Survey.joined, surveys, seen)
        values, sizes, rounding, iteration = map(np.concatenate, zip(*parts, strict=True))
        shares = np.where(np.arange(len(values)) < len(base.values), 1, _TAILS_MOVE)
        errors = {"rounding": rounding, "iteration": iteration, "of_the_tails": shares}
        return dataclasses.replace(base, values=values, sizes=sizes, survey=seen, **errors)

    def findings(self, answer: Answer, level: Level) -> Findings:
        own = len(answer.values) // (1 + len(self._widths))
        return self._inner.findings(dataclasses.replace(answer, sizes=answer.sizes[:own]), level)

    def _numbers(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        return ((n, at) for n, leaf in self._chosen.items() for at in np.ndindex(leaf.shape))

    def _copy(self, number: tuple, change: float, level: Level, near: Answer) -> Answer:
        name, at = number
        leaf = self._chosen[name].copy()
        leaf[at] += change
        return self._inner.varied(self.system.with_values({name: leaf}), level, near)

    def _width(self, number: tuple, level: Level, middle: Answer) -> float:
        """It comes from the law: the size of the parameter only says where to begin."""
        mesh, size = middle.field.mesh, abs(float(self._chosen[number[0]][number[1]]))
        width, widest, failure = _MOVE * (size or 1), np.inf, None
        for _ in range(_MOST_TRIES):
            try:
                copies = [self._copy(number, sign * width, level, middle) for sign in (-2, 2)]
            except Unsolved as error:
                width = widest = width / 30
                failure = error
                continue
            moves = [
                mesh.distance(law - before, mesh.spreads(before))
                for copy in copies
                for law, before in zip(copy.laws, middle.laws, strict=True)
            ]
            moves += [
                np.max(np.abs(c.values - middle.values) / (middle.sizes + self.tol)) for c in copies
            ]
            # One that does not move the law at all may yet do so further on.
            growth = np.clip(2 * _MOVE / max(*moves, 1e-300), 1e-3, 1e3)
            limit = min(widest, max(size / 8, 1.0) if max(moves) < 1e-9 else np.inf)
            if 1 / 3 < min(growth, limit / width) < 3:
                return width
            width, failure = min(width * growth, limit), None
        if failure:
            raise Unsolved(f"{number[0]} cannot be changed either way, since then {failure}")
        return width
