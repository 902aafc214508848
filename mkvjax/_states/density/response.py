"""How the stationary law on a grid follows what is held, at rest and in time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mkvjax._density.equation.feedback import Turn
from mkvjax._density.grid.equilibrium import Changes
from mkvjax._density.solvers.modes import Modes
from mkvjax._density.solvers.rest import amplified
from mkvjax._states.accuracy import Error
from mkvjax._states.maps import Lost, Slopes

_MOST_ROUNDS, _SETTLED = 14, 1e-8
_MODES = 16, 4  # of the reduced equation: at least, and for each held number
_A_DECADE = 16  # frequencies
_ROUNDING = 1e-8  # of a slope, which is a central difference


class GridMeans(NamedTuple):
    """The differences from lowered levels keep their signs, and so cancel as the errors do."""

    mean: Float[np.ndarray, " columns"]
    differences: Float[np.ndarray, "levels columns"]
    other: Float[np.ndarray, " columns"]  # the size of the errors that those do not show

    def error(self, weights: Float[np.ndarray, "sums columns"]) -> Error:
        grid = np.abs(self.differences @ weights.T).max(0, initial=0) + np.abs(weights) @ self.other
        return Error(0 * grid, 0 * grid, grid, 0 * grid)


class Linear(NamedTuple):
    """With a column for each held number, and then the parameter."""

    turn: Turn
    sources: Changes  # of the weights, before the loop's own feedback
    changes: Changes
    readers: Float[np.ndarray, "nodes held"]  # from the weights to what is held
    slopes: Float[np.ndarray, "held held+1"]


def closed(turn: Turn, sources: Changes) -> Changes:
    """With the feedback that is left in the loop. It is weak, so repeating it mostly serves."""
    changes = sources
    for _ in range(_MOST_ROUNDS * turn.is_closed):
        changes, before = sources + turn.gain(changes), changes
        if np.abs(changes - before).sum() < _SETTLED * np.abs(changes).sum():
            return changes
    if not turn.is_closed:
        return changes
    return np.stack([amplified(turn.gain_of_one, each, 0.0) for each in sources.T], 1)


class GridResponse:
    bias = _ROUNDING

    def __init__(self, linear: Linear, lowered: Linear, slopes: Slopes, kinks: Slopes):
        """`slopes` and `kinks` are those of the outputs, over a move that is not small."""
        self._linear, self.slopes = linear, np.vstack([slopes, linear.slopes])
        self.kinks = np.vstack([kinks, 0 * linear.slopes])
        self._missed = 2 * (linear.slopes - lowered.slopes)
        loose = 1e-3 * np.abs(slopes).max(1, keepdims=True) + 0 * slopes
        self.slope_errors = np.vstack([loose, np.abs(self._missed) + _ROUNDING])

    @property
    def frequencies(self) -> Float[np.ndarray, " z"]:
        delays = self._expansion(1.0)[0]
        rates = 1 / delays[np.abs(delays) > 1e-9 * np.median(np.abs(delays) if len(delays) else 0)]
        if not len(rates):
            return np.array([0.0, 1.0])
        low, high = np.abs(rates).min() / 100, np.abs(rates).max() * 10
        spread = np.geomspace(low, high, int(_A_DECADE * np.log10(high / low)))
        # A sharp resonance needs frequencies of its own.
        sharp = rates[rates.imag > 4 * np.abs(rates.real)]
        near = sharp.imag[:, None] + np.abs(sharp.real)[:, None] * np.linspace(-2, 2, 9)
        return np.unique([0, *spread, *near.ravel()])

    def transfer(self, z: Complex[np.ndarray, " z"]) -> Complex[np.ndarray, "z held held"]:
        return self._transfer(z, 1.0) if np.any(z) else np.repeat([self._steady + 0j], len(z), 0)

    def error(self, z: complex, weights: Complex[np.ndarray, "held held"]) -> Error:
        size = np.abs(np.sum(weights * self._missed[:, :-1]))
        if z:  # The reduced equation is compared with a smaller one.
            at = np.array([z])
            size += np.abs(
                np.sum(weights * (self._transfer(at, 1.0) - self._transfer(at, 0.75))[0])
            )
        return Error(0 * size, 0 * size, size, 0 * size)

    @property
    def _steady(self) -> Float[np.ndarray, "held held"]:
        return self._linear.slopes[:, :-1]

    def _transfer(self, z: Complex[np.ndarray, " z"], share: float) -> np.ndarray:
        delays, left, right = self._expansion(share)
        # What the reduced equation misses of the steady answer comes with its mean delay.
        rest = self._steady - left @ right
        late = rest / (1 + z[:, None, None] * (np.abs(delays).mean() if len(delays) else 1))
        return (left / (1 + np.outer(z, delays))[:, None]) @ right + late

    @functools.cached_property
    def _expansion(self) -> Callable[[float], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For a share of the modes: each one's delay, and the two factors of its strength."""
        linear, sources = self._linear, self._linear.sources[:, :-1]
        modes = Modes(
            linear.turn,
            _MODES[0] * len(linear.turn.field.mesh.axes) + _MODES[1] * sources.shape[1],
            sources,
        )
        if linear.turn.is_closed and np.linalg.eigvals(modes.gain).real.max(initial=0) > 1:
            raise Lost("the law is so narrow that finer modes of the interaction decide its state.")
        inputs, outputs = (
            modes.reduced(sources),
            linear.readers.T @ modes.whole(np.eye(len(modes.gain))),
        )

        @functools.cache
        def expansion(share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = slice(round(share * len(inputs)))
            inverse = np.linalg.inv(np.eye(len(inputs[own])) - modes.gain[own, own])
            delays, vectors = np.linalg.eig(inverse @ modes.delay[own, own])
            # With what is held, nothing grows: such a delay is the projection's error.
            delays = np.abs(np.real(delays)) + 1j * np.imag(delays)
            return (
                delays,
                outputs[:, own] @ vectors,
                np.linalg.solve(vectors, inverse @ inputs[own]),
            )

        return expansion
