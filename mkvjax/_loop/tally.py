"""What a block keeps of its steps' observations: a batch's sum, or single steps of a curve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.numerics import Sum, place_among
from mkvjax._steps.cloud import Observation
from mkvjax._steps.process import AbstractProcess

from .grid import Clock

Step = Int[Array, ""]


class OverTime(NamedTuple):
    process: AbstractProcess
    clock: Clock
    stop: Step
    in_batch: Bool[Array, " batches"]
    instant: tuple[Array, Array] | None

    def moves(self, step: Step) -> Bool[Array, ""]:
        return step < self.stop

    def counts(self, step: Step) -> Bool[Array, ""]:
        is_due = step == self.instant[0] if self.instant else step >= self.clock.edges[0]
        return is_due & (step < self.stop)

    def blank(self, clouds: int) -> Observation:
        return jax.vmap(self.process.blank, axis_size=clouds)()

    def plus(self, totals: Any, seen: Observation, step: Step) -> tuple[Any, Any]:
        """The block's totals, and what it keeps of this step alone."""
        pairs = zip(totals, [self.clock.weighed(step, new) for new in seen], strict=True)
        return [total + jnp.where(self.counts(step), new, 0) for total, new in pairs], None

    def added(self, sums: Sum, totals: Any, kept: Any) -> Sum:
        means = jax.vmap(self.process.means)(totals)
        means = means * self.instant[1].astype(means.dtype) if self.instant else means
        return sums.plus(jnp.where(self.in_batch[None, :, None, None], means[:, None], 0))


class AtInstants(NamedTuple):
    """Its work does not grow with the number of times."""

    process: AbstractProcess
    first: Step
    last_move: Step
    rows: Int[Array, " steps"]  # of the sums, for each step of the block
    is_kept: Bool[Array, " steps"]

    def moves(self, step: Step) -> Bool[Array, ""]:
        return step < self.last_move

    def counts(self, step: Step) -> Bool[Array, ""]:
        return self.is_kept[step - self.first]

    def blank(self, clouds: int) -> None:
        return None

    def plus(self, totals: Any, seen: Observation, step: Step) -> tuple[Any, Any]:
        return None, jax.vmap(self.process.means)(seen)

    def added(self, sums: Sum, totals: Any, kept: Float[Array, "steps clouds p o"]) -> Sum:
        rows = jnp.where(self.is_kept, self.rows, sums.rounded.shape[1])
        return sums._replace(rounded=sums.rounded.at[:, rows].add(kept.swapaxes(0, 1), mode="drop"))


def tally_of(
    process: AbstractProcess, clock: Clock, first: Step, steps: int, stop: Step
) -> OverTime | AtInstants:
    """Of the block that begins with step `first`, in a run that goes up to `stop`."""
    if clock.observed is None:
        in_batch = (first < clock.edges[1:]) & (first + steps > clock.edges[:-1])
        return OverTime(process, clock, stop, in_batch, clock.instant(in_batch))
    each = first + np.arange(steps, dtype=np.int32)
    rows, is_kept = place_among(clock.observed, each)
    last_move = jnp.minimum(stop, clock.observed[-1])
    return AtInstants(process, first, last_move, rows, is_kept & (each < stop))
