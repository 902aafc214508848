"""The weights in time, by Hairer and Wanner's L-stable SDIRK method of order 4.

Each stage is solved with the factors of the frozen generator. Anderson's acceleration supplies what
they leave out, which is the law's feedback and has few dimensions.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg

from mkvjax._density.equation.field import Field, NotFinite
from mkvjax._density.failures import Unsolved
from mkvjax._density.grid.equilibrium import Singular, factored
from mkvjax._density.grid.mesh import Weights

_DIAGONAL = 1 / 4
_STAGES = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = np.array([*_STAGES[-1], _DIAGONAL]) - [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0]
_BEFORE = 1 - 1e-8  # of a step: one that ends at a switch does not see what follows it
_MOST_ITERATIONS, _MEMORY = 12, 10
_RIDGE = 1e-7 * np.eye(_MEMORY)
_ROUNDED = 1e-11  # a mass: a smaller move would only teach the rounding
_STALLED = 1e-9  # a stage that comes no closer than this has met its rounding
_SLACK = 0.005  # of a step's error, for a stage, whose own the method multiplies by 30
_solve_definite: Any = linalg.get_lapack_funcs("posv")
_SLOW = 6  # iterations of a stage, after which the factors are renewed
_GROWTH = 0.2, 1.6, 5.0  # of a step: the least, the least that is worth new factors, and the most


class _Memory:
    """The latest moves, and how each changed the update."""

    def __init__(self, size: int):
        self._changes, self._moves, self._count = *np.zeros((2, _MEMORY, size)), 0

    def add(self, move: Weights, change: Weights) -> None:
        row, norm = self._count % _MEMORY, math.sqrt(change @ change) + 1e-300
        self._changes[row], self._moves[row] = change / norm, (move + change) / norm
        self._count += 1

    def foretold(self, update: Weights) -> Weights:
        changes = self._changes
        products = changes @ changes.T + _RIDGE
        return _solve_definite(products, changes @ update)[1] @ self._moves


class Stepper:
    """`slack` is the mass that a stage may leave misplaced."""

    def __init__(self, field: Field, slack: float):
        self.field, self._slack, self._length = field, slack, math.nan
        system = field.system
        self._is_linear = not (system.has_feedback or system.moves_with("time"))
        self._factors: Any = None
        self._memory, self._shrinking = _Memory(0), 1.0

    def step(self, weights: Weights, time: float, length: float) -> tuple[Weights, Weights] | None:
        """The weights after it, and their error. None if it is too long to be solved for."""
        self.field.system.spend(len(weights))
        try:
            if not abs(length / self._length - 1) < 1e-9:
                self._renew(weights, time + length * (1 - _BEFORE), length)
            slopes, stage = [], weights
            for shares in _STAGES:
                base = sum((a * k for a, k in zip(shares, slopes, strict=True)), weights)
                at = time + length * _BEFORE * (sum(shares) + _DIAGONAL)
                stage = self._stage(
                    base, base + _DIAGONAL * slopes[-1] if slopes else base, at, length
                )
                if stage is None:
                    return None
                slopes.append((stage - base) / _DIAGONAL)
        except Singular:
            return None
        return stage / stage.sum(), self._factors.solve(_ERROR @ slopes)

    def _renew(self, weights: Weights, time: float, length: float) -> None:
        field, stencil = self.field, self.field.stencil
        coefficients = field.driven_by(weights, time)[1]
        matrix = stencil.identity - stencil.outer @ stencil.terms(_DIAGONAL * length * coefficients)
        self._factors, self._length = factored(matrix, field.system.axes), length
        self._memory, self._shrinking = _Memory(field.mesh.size), 1.0

    def _stage(self, base: Weights, stage: Weights, time: float, length: float) -> Weights | None:
        field, before, size = self.field, None, 1e-300
        if self._is_linear:
            return self._factors.solve(base)
        for iteration in range(_MOST_ITERATIONS):
            try:
                change = field.stencil.change(field.driven_by(stage, time)[1], stage)
            except NotFinite:
                size = math.inf
                break
            update = move = self._factors.solve(base + _DIAGONAL * length * change - stage)
            if not np.abs(update).sum() < 1e6:
                size = math.inf
                break
            if before is not None and size > _ROUNDED:
                self._memory.add(stage - before[0], update - before[1])
            move = update - self._memory.foretold(update)
            before, stage = (stage, update), stage + move
            if iteration == _SLOW:
                self._length = math.nan
            # What is left is the next move, which is smaller as the latest ones were.
            size, last = max(np.abs(move).sum(), np.abs(update).sum()), size
            self._shrinking = min(1, 3 * size / last if iteration else 1.5 * self._shrinking + 1e-3)
            if size * self._shrinking < self._slack:
                return stage
        self._length = math.nan
        return stage if size < _STALLED else None


class Flow:
    """Each step moves the mass wrongly by at most `tolerance` spreads."""

    def __init__(
        self,
        field: Field,
        weights: Weights,
        tolerance: float,
        spreads: Float[np.ndarray, " axes"],
        length: float,
        time: float = 0.0,
    ):
        """The `spreads` serve while the law's own are less, as they are at a start from a point."""
        self.weights, self.time, self.length = weights, time, length
        self.first_widths = np.array([axis.widths.sum() for axis in field.mesh.axes])
        self._tolerance, self._spreads = tolerance, spreads
        self._stepper = Stepper(
            field, max(tolerance * min(0.1, max(30 * tolerance, _SLACK)), 1e-13)
        )

    @property
    def field(self) -> Field:
        return self._stepper.field

    @property
    def spreads(self) -> Float[np.ndarray, " axes"]:
        return np.maximum(self._spreads, self.field.mesh.spreads(self.weights))

    def go_on_with(self, field: Field, weights: Weights, time: float) -> None:
        self.weights, self.time = weights, time
        if field is not self.field:
            self._stepper = Stepper(field, self._stepper._slack)

    def step_towards(self, end: float, longest: float = math.inf) -> None:
        least, worthwhile, most = _GROWTH
        while True:
            steps = math.ceil((end - self.time) / min(self.length, longest) - 1e-6)
            length = (end - self.time) / max(steps, 1)
            found, growth = self._stepper.step(self.weights, self.time, length), 2 * least
            if found is not None:
                error = self.field.mesh.distance(found[1], self.spreads) / self._tolerance
                growth = float(np.clip(np.nan_to_num(0.85 * (error + 1e-9) ** -0.25), least, most))
                if error <= 1:
                    break
            self.length = length * growth
            if self.time + self.length * 1e-3 == self.time or self.length < 1e-30 * end:
                self.field.driven_by(self.weights, self.time + length)
                raise Unsolved(f"no step is short enough at time {self.time:.4g}.")
        if not 0.9 < growth < worthwhile:
            self.length = length * growth if growth < 1 else max(self.length, length * growth)
        self.weights, self.time = found[0], end if steps <= 1 else self.time + length
