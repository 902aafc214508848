"""One output of a sweep, as arrays with an axis for each swept key, and for a curve's time."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from mkvjax._studies.store import SweepResult

from ._common import bare, chosen, estimates_in, output_of


@dataclasses.dataclass(frozen=True)
class Surface:
    """`error` is the rmse where a point has one, and else its standard error."""

    label: str
    axes: dict[str, list[Any]]
    value: Float[np.ndarray, "*grid"]
    error: Float[np.ndarray, "*grid"]
    warned: Bool[np.ndarray, "*grid"]
    unconverged: Bool[np.ndarray, "*grid"]
    broken: Bool[np.ndarray, "*grid"]  # diverged, or could not be run
    includes_bias: bool

    @classmethod
    def of(cls, results: SweepResult, observable: str | None, index: int) -> Self:
        estimates, times = estimates_in(results), results.header.times
        count = len(times) if times else 1
        name, label = chosen(estimates, observable, index, count)
        axes = {key: list(map(bare, values)) for key, values in results.header.grid.items()}
        if times and count == 1 and axes:
            label += f" at time {times[0]:g}"
        elif times:
            axes["time"] = times
        if not axes:
            raise ValueError("This is one run, and no sweep. Draw its running estimate.")
        value, error = np.full((2, results.header.size, count), math.nan)
        warned, unconverged, broken = np.zeros((3, *value.shape), bool)
        for point in results.points:
            broken[point.number] = point.status != "ok"
            if (estimate := point.estimates.get(name)) and index < estimate.value.size // count:
                value[point.number], error[point.number] = output_of(estimate, index, count)
                warned[point.number] = bool(point.warnings) and point.converged is not False
                unconverged[point.number] = point.converged is False
        shape = [len(values) for values in axes.values()]
        arrays = (each.reshape(shape) for each in (value, error, warned, unconverged, broken))
        includes_bias = all(p.converged is not None for p in results.points if p.estimates)
        return cls(label, axes, *arrays, includes_bias=includes_bias)

    def is_numeric(self, key: str) -> bool:
        return all(type(value) in (int, float) for value in self.axes[key])

    def pooled(self, key: str) -> Self:
        """The mean over an axis. Where its points disagree, their spread is the error."""
        axis, count = list(self.axes).index(key), len(self.axes[key])
        spread = self.value.std(axis, ddof=1) if count > 1 else math.nan
        own = np.sqrt((self.error**2).mean(axis))
        # A bias is common to all the seeds, and does not average out.
        own = own if self.includes_bias else own / math.sqrt(count)
        return dataclasses.replace(
            self,
            axes={name: values for name, values in self.axes.items() if name != key},
            value=self.value.mean(axis),
            error=np.fmax(own, spread / math.sqrt(count)),
            warned=self.warned.any(axis),
            unconverged=self.unconverged.any(axis),
            broken=self.broken.any(axis),
        )

    def ending_with(self, *keys: str) -> Self:
        """With these axes last and in ascending order, and without other axes of one value."""
        others = [key for key in self.axes if key not in keys]
        places = {key: np.arange(len(self.axes[key])) for key in [*others, *keys]}
        places |= {key: np.argsort(self.axes[key]) for key in keys if self.is_numeric(key)}
        kept = [key for key in places if key in keys or len(self.axes[key]) > 1]
        order = [list(self.axes).index(key) for key in places]
        shape = [len(self.axes[key]) for key in kept]
        arrays = {
            name: getattr(self, name).transpose(order)[np.ix_(*places.values())].reshape(shape)
            for name in ("value", "error", "warned", "unconverged", "broken")
        }
        axes = {key: [self.axes[key][place] for place in places[key]] for key in kept}
        return dataclasses.replace(self, axes=axes, **arrays)
