"""One term of an estimate: independent clouds of one process, and what they yield."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.node import node, static
from mkvjax._problem.outputs import Outputs
from mkvjax._steps.process import AbstractProcess

from .faults import Fault
from .grid import Grid


@node
class Term:
    """Stage s runs `stages[s]` up to step `stops[s]`. Only a shrinking cloud has several.

    Terms of different `stream` are independent. The term's value is the parts of its
    observation times `coefficients`: over time or, if `at_end`, at the final time. If it
    `mixes`, batches far apart in time are independent and can give an error bar.
    """

    stages: tuple[AbstractProcess, ...]
    stops: tuple[int, ...] = static()
    grid: Grid = static()
    clouds: int = static()
    particles: int = static()  # that are averaged in each cloud
    stream: int = static(default=0)
    coefficients: tuple[float, ...] = static(default=(1.0,))
    at_end: bool = static(default=False)
    mixes: bool = static(default=True)

    @property
    def outputs(self) -> Outputs:
        """Those of its value, where a curve has time as its first axis."""
        outputs, schedule = self.stages[0].cloud.signature.outputs, self.grid.schedule
        return outputs.stacked(len(schedule.times)) if schedule else outputs

    @property
    def spans(self) -> list[tuple[AbstractProcess, int, int]]:
        return list(zip(self.stages, (0, *self.stops[:-1]), self.stops, strict=True))

    @property
    def cloud_cost(self) -> int:
        return sum(process.cost(first, last) for process, first, last in self.spans)

    @property
    def cost(self) -> int:
        return self.clouds * self.cloud_cost


class Counted(NamedTuple):
    """What each cloud's pair sums have kept account of."""

    work: Float[Array | np.ndarray, " clouds"]
    miss: Float[Array | np.ndarray, " clouds"]  # in tolerances


class Samples(NamedTuple):
    """Float64 NumPy arrays from a run on the host's clock, JAX arrays from a traced one."""

    means: Float[Array | np.ndarray, "clouds batches parts outputs"]
    final: Float[Array | np.ndarray, "clouds parts outputs"] | None
    failed: Int[Array | np.ndarray, " clouds"]
    state: Any = None  # the last one, where asked for; a row for each cloud and shard
    # The part of `means` that control variates add; or in training, each of those on its own.
    controls: Float[Array | np.ndarray, "clouds batches parts controls"] | None = None
    fault: Fault | None = None  # why a run on the host's clock diverged, if the model is to blame
    account: Counted | None = None

    @property
    def has_missed(self) -> Any:
        """Whether a mesh has missed its tolerance, in any cloud."""
        return self.account is not None and (self.account.miss > 1).any()

    def without_controls(self) -> "Samples":
        if self.controls is None:
            return self
        return self._replace(means=self.means - self.controls, controls=None)

    def joined(self, more: "Samples") -> "Samples":
        """Both sets of clouds, on the host, without their states."""
        parts = (each._replace(state=None, account=None) for each in (self, more))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def of_columns(self, columns: Any) -> "Samples":
        controls = None if self.controls is None else self.controls[..., columns]
        return self._replace(means=self.means[..., columns], controls=controls)

    def of_parts(self, half: int) -> "Samples":
        """The first or the second half of the parts."""

        def halved(table: Any) -> Any:
            return None if table is None else np.split(table, 2, axis=-2)[half]

        halves = {name: halved(getattr(self, name)) for name in ("means", "final", "controls")}
        return self._replace(**halves, state=None, fault=None)
