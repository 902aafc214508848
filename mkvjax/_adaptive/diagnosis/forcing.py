"""Looks along `law.time` at a few points: where the model switches, and how quickly it varies.

No level would tell of a pulse between its steps, nor of a switch that all their steps miss alike.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import call
from mkvjax._loop.schedule import Schedule
from mkvjax._problem.equation import Equation
from mkvjax._problem.optional import COMMON

from .probes import spread_points

_LOOKS = 8191  # A prime, so that no round frequency passes for none.
_POINTS, _AT_ONCE = 3, 256
_STANDS_OUT = 4  # Times the rises nearby, which a kink or a resolved wave never reaches.
_MOST_BREAKS, _ZOOMS = 511, 8  # Each zoom narrows them 15-fold at least.
_ROUNDINGS = 64
# Of a coefficient's variation, what holding it for a step may miss: a tenth of a wave's period.
_MOST_MISSED = 0.3


class Forcing:
    """Between two times since the start."""

    def __init__(self, equation: Equation, first: float, last: float):
        self._equation, self._times = equation, np.linspace(first, last, _LOOKS)
        is_probed = equation.is_forced and not any(p.calls_back for p in equation.programs.values())
        self._values = self._at(self._times) if is_probed else np.zeros((_LOOKS, 0))
        self._rounding = _ROUNDINGS * np.finfo(equation.dtype).eps * np.abs(self._values).max(0)

    def breaks(self) -> tuple[float, ...]:
        """Just after each switch."""
        rises = np.abs(np.diff(self._values, axis=0))
        padded = np.pad(rises, [(3, 3), (0, 0)])
        nearby = np.median([padded[n : n + len(rises)] for n in (0, 1, 2, 4, 5, 6)], 0)
        odd = rises / (_STANDS_OUT * nearby + self._rounding + 1e-300)
        places = np.flatnonzero((odd > 1).any(1))
        if not 0 < len(places) <= _MOST_BREAKS:
            return ()
        each, series = np.arange(len(places)), odd[places].argmax(1)
        low, high = self._times[places], self._times[places + 1]
        for _ in range(_ZOOMS):
            times = np.linspace(low, high, _LOOKS // len(places), axis=1)
            times = times.astype(self._equation.dtype).astype(float)
            values = self._at(np.resize(times, _LOOKS))[: times.size].reshape(*times.shape, -1)
            steepest = np.abs(np.diff(values[each, :, series], axis=1)).argmax(1)
            low, high = times[each, steepest], times[each, steepest + 1]
        return tuple(np.unique(high).tolist())

    def longest_step(self, dt: float, breaks: Sequence[float] = ()) -> float:
        """`dt`, or as many of its halvings as it takes."""
        times, values = self._times, self._values
        varies = np.abs(values - np.median(values, 0)).mean(0)
        while dt > 2 * (times[1] - times[0]):
            steps = Schedule.through((float(times[-1]),), dt, breaks=breaks)
            begun = steps.time_at(np.floor(np.interp(times, steps.nodes, steps.edges)))
            held = values[np.minimum(np.searchsorted(times, begun), np.arange(_LOOKS))]
            if np.all(np.abs(values - held).mean(0) <= _MOST_MISSED * varies + self._rounding):
                break
            dt /= 2
        return dt

    def _at(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times series"]:
        found = call(_coefficients, self._equation, times.astype(self._equation.dtype))
        return np.nan_to_num(np.asarray(found, float), nan=0, posinf=0, neginf=0)


def _coefficients(
    equation: Equation, times: Float[Array, " times"]
) -> Float[Array, "times series"]:
    """A mixture of the results of each function, at each of a few points."""
    points, _ = spread_points(equation)
    events, word = equation.signature.events, np.uint32(0)

    def at(x: Float[Array, " d"], elapsed: Array) -> Array:
        views = equation.law_of(points, x, elapsed=elapsed)._views
        names = {"drift", "diffusion", COMMON, *(event.trigger for event in events)}
        results = [program(x, **views) for n, program in equation.programs.items() if n in names]
        results += [equation.programs[event.to](x, (word, word), **views) for event in events]
        weights = (np.linspace(1, 2, each.size, dtype=x.dtype) ** 0.5 for each in results)
        return jnp.stack(
            [jnp.sum(w * each.ravel()) for w, each in zip(weights, results, strict=True)]
        )

    def at_all(elapsed: Array) -> Array:
        return jax.vmap(at, (0, None))(points[:_POINTS], elapsed).ravel()

    padded = jnp.pad(times, (0, -len(times) % _AT_ONCE), "edge")
    return jax.lax.map(at_all, padded, batch_size=_AT_ONCE)[: len(times)]
