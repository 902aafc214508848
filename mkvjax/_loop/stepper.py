"""What all steps of a run share, made once and outside the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from mkvjax._base.numerics import place_among
from mkvjax._laws.tick import Epoch
from mkvjax._steps.noise import Counters
from mkvjax._steps.process import AbstractProcess, new_leaves, with_leaves
from mkvjax._steps.shocks import Shocks, counters_for, shocks_of_a_block

from .grid import Clock


class Stride(NamedTuple):
    dt: Float[Array, ""]
    epoch: Epoch | None


class Stepper(NamedTuple):
    process: AbstractProcess  # ready for steps of the clock's dt
    clock: Clock
    counters: Counters
    shock_counters: Shocks
    by_segment: dict[int, Array]  # the leaves of the process that depend on the step's length

    @classmethod
    def of(
        cls, process: AbstractProcess, clock: Clock, keys: UInt32[Array, "clouds 2"]
    ) -> "Stepper":
        clock, by_segment = jax.tree.map(jnp.asarray, clock), {}
        if clock.segments is not None:
            lengths = clock.segments.dt
            by_segment = jax.vmap(lambda dt: new_leaves(process.for_step(dt), process))(lengths)
        counters = Counters.of(process.lanes(), keys), counters_for(process.shock_lanes(), keys)
        return cls(process.for_step(jnp.asarray(clock.dt)), clock, *counters, by_segment)

    def segment_of(self, steps: Int[Array, "*s"]) -> Int[Array, "*s"] | None:
        segments = self.clock.segments
        return segments and place_among(segments.starts.age, steps)[0]

    def at(self, segment: Int[Array, ""] | None) -> tuple[AbstractProcess, Stride]:
        if segment is None:
            return self.process, Stride(jnp.asarray(self.clock.dt), self.clock.epoch)
        leaves, (epoch, dt) = jax.tree.map(
            lambda a: a[segment], (self.by_segment, self.clock.segments)
        )
        return with_leaves(self.process, leaves), Stride(dt, epoch)

    def drawn(
        self, place: Int[Array, ""], steps: int, platform: str
    ) -> Callable[[Any], tuple[Float[Array, "clouds *noise"], Shocks]]:
        """All that some steps draw from this place in the noise on, by a step's offset."""
        cloud = self.process.cloud
        block = place, steps, cloud.equation.dtype, platform, self.clock.origin is None
        noise = cloud.increments.block(self.counters, *block)
        shocks = shocks_of_a_block(self.shock_counters, *block)
        return lambda offset: (noise(offset), shocks(offset))
