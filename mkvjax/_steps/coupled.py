"""Three systems on one noise, whose differences measure the biases in dt and in N."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation

from .cloud import Cloud, CloudState, Given, Number, Observation
from .halves import dealt, halves_of
from .process import AbstractProcess
from .schemes import AbstractScheme

# The parts of an observation.
FINE, STEP_CORRECTION, PARTICLE_CORRECTION = range(3)


class CoupledState(NamedTuple):
    fine: CloudState
    coarse: CloudState
    halves: CloudState | None


@node
class Coupled(AbstractProcess):
    """A cloud with step h, the same cloud with step 2h, and its two halves with step 2h.

    One step of this process is a coarse one. It observes the fine cloud, fine minus coarse,
    and coarse minus the mean of the halves (antithetic: Szpruch and Tse, arXiv 1903.07063).
    """

    label = "Coupled"
    substeps = 2
    cloud: Cloud
    half: Cloud | None  # None where particles do not interact, and halves would be the same
    fine_scheme: AbstractScheme | None = None  # once the step is known

    def lanes(self) -> UInt32[Array, "2 k n"]:
        return self.cloud.lanes_of(2)

    def for_step(self, dt: Float[Array, ""]) -> "Coupled":
        cloud, half = self.cloud, self.half and self.half.for_step(dt)
        return Coupled(cloud.for_step(dt), half, cloud.for_step(dt / 2).scheme)

    @property
    def _fine_cloud(self) -> Cloud:
        return dataclasses.replace(self.cloud, scheme=self.fine_scheme)

    def start(self, key: Words, number: Number) -> CoupledState:
        state = self.cloud.start(key, number)
        if self.half is None:
            return CoupledState(state, state, None)
        if self.half.source.width < self.cloud.rows:
            state = self.cloud.at(state.columns[:, dealt(state.columns, key)])
        return CoupledState(state, state, jax.vmap(self.half.at)(halves_of(state.columns)))

    def step(
        self, state: CoupledState, noise: Float[Array, "2 k n"], tick: Tick
    ) -> tuple[CoupledState, Observation]:
        def fine_step(carry: tuple[CloudState, Observation], inputs: tuple[Array, Array]):
            increment, offset = inputs
            cloud, seen = self._fine_cloud.step(carry[0], increment, tick.divided(2, offset))
            return (cloud, [a + b / 2 for a, b in zip(carry[1], seen, strict=True)]), None

        (fine, at_fine), _ = jax.lax.scan(
            fine_step,
            (state.fine, self.cloud.blank()),
            (noise, jax.lax.iota(jnp.int32, 2)),
            unroll=tick.setting.platform != "cpu" or not self.cloud.signature.reads_kernel,
        )
        # Sharing the batch of the first fine step keeps the three systems close.
        tick, source = tick._replace(batch_stride=2), self.cloud.increments.for_coupling()
        summed = source.over_two_steps(noise)
        coarse, at_coarse = self.cloud.step(state.coarse, summed, tick)
        halves, at_halves = None, at_coarse
        if self.half is not None and state.halves is not None:
            own = source.for_halves(summed, self.half.draws)
            halves, at_halves = jax.vmap(self.half.step, (0, 0, None))(state.halves, own, tick)
            at_halves = [
                piece.swapaxes(0, 1).reshape(like.shape) if like.shape[1] > 1 else piece.sum(0)
                for piece, like in zip(at_halves, at_coarse, strict=True)
            ]
        seen = [
            *at_fine,
            *(a - b for a, b in zip(at_fine, at_coarse, strict=True)),
            *(a - b for a, b in zip(at_coarse, at_halves, strict=True)),
        ]
        return CoupledState(fine, coarse, halves), seen

    def blank(self) -> Observation:
        return self.cloud.blank() * 3

    def means(self, observation: Observation) -> Float[Array, "3 outputs"]:
        return self.cloud.means(observation).reshape(3, -1)

    def clouds_in(self, state: CoupledState) -> list[CloudState]:
        return [cloud for cloud in state if cloud is not None]

    def equation_for(self, width: int) -> Equation:
        return (self.half if self.half and width == self.half.source.width else self.cloud).equation

    def given(self, state: CoupledState, noise: Float[Array, "2 k n"], tick: Tick) -> list[Given]:
        midway = self._fine_cloud.step(state.fine, noise[0], tick.divided(2, 0))[0]
        coarse = tick._replace(batch_stride=2)
        halves = [jax.tree.map(lambda a, side=side: a[side], state.halves) for side in (0, 1)]
        return [
            self.cloud.given(state.fine, tick.divided(2, 0)),
            self.cloud.given(midway, tick.divided(2, 1)),
            self.cloud.given(state.coarse, coarse),
            *(self.half.given(half, coarse) for half in halves if self.half),
        ]

    @property
    def size(self) -> int:
        return 2 * self.cloud.size

    @property
    def state_bytes(self) -> int:
        return 3 * self.cloud.state_bytes

    def has_long_step(self, platform: str) -> bool:
        return platform == "cpu" or super().has_long_step(platform)

    def cost(self, first: int, last: int) -> int:
        return 3 * self.cloud.cost(first, last) + (
            2 * self.half.cost(first, last) if self.half else 0
        )
