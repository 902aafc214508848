"""A cloud that is observed only now and then, since observing can cost far more than a step."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .cloud import Cloud, CloudState, Given, Number, Observation
from .process import AbstractProcess


@node
class Thinned(AbstractProcess):
    """One step of this process is `substeps` of the cloud, which is observed before the first."""

    label = "Thinned"
    substeps = 8
    cloud: Cloud

    def for_step(self, dt: Float[Array, ""]) -> "Thinned":
        return Thinned(self.cloud.for_step(dt / self.substeps))

    def start(self, key: Words, number: Number) -> CloudState:
        return self.cloud.start(key, number)

    def step(
        self, state: CloudState, noise: Float[Array, "substeps k n"], tick: Tick
    ) -> tuple[CloudState, Observation]:
        def substep(state: CloudState, inputs: tuple[Array, Array]) -> tuple[CloudState, None]:
            return self._moved(state, inputs[0], tick, inputs[1]), None

        seen = self.cloud.step(state, noise[0], tick.divided(self.substeps, 0))[1]
        offsets = jax.lax.iota(jnp.int32, self.substeps)
        return jax.lax.scan(substep, state, (noise, offsets))[0], seen

    def _moved(
        self, state: CloudState, noise: Array, tick: Tick, offset: Array | int
    ) -> CloudState:
        cloud = dataclasses.replace(self.cloud, controls=None)
        return cloud.step(state, noise, tick.divided(self.substeps, offset))[0]

    def given(
        self, state: CloudState, noise: Float[Array, "substeps k n"], tick: Tick
    ) -> list[Given]:
        found = []
        for offset in range(self.substeps):
            found.append(self.cloud.given(state, tick.divided(self.substeps, offset)))
            state = self._moved(state, noise[offset], tick, offset)
        return found

    def clouds_in(self, state: CloudState) -> list[CloudState]:
        return [state]

    @property
    def size(self) -> int:
        return self.substeps * self.cloud.size

    def has_long_step(self, platform: str) -> bool:
        return True

    def cost(self, first: int, last: int) -> int:
        return self.substeps * self.cloud.cost(first, last)
