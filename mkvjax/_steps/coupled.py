"""Three systems on one noise, whose differences measure the biases in dt and in N."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .cloud import Cloud, CloudState
from .process import AbstractProcess, Observation

# The parts of an observation.
FINE, STEP_CORRECTION, PARTICLE_CORRECTION = range(3)


class CoupledState(NamedTuple):
    fine: CloudState
    coarse: CloudState
    halves: CloudState


@node
class Coupled(AbstractProcess):
    """A cloud with step h, the same cloud with step 2h, and its two halves with step 2h.

    One step of this process is a coarse one. It observes the fine cloud, fine minus coarse,
    and coarse minus the mean of the halves (antithetic: Szpruch and Tse, arXiv 1903.07063).
    """

    whole: Cloud
    half: Cloud

    @property
    def cloud(self) -> Cloud:
        return self.whole

    def lanes(self) -> UInt32[Array, "2 k n"]:
        lanes = self.whole.lanes()
        return lanes[None] + jax.lax.iota(jnp.uint32, 2)[:, None, None] * lanes.size

    def start(self, key: Words) -> CoupledState:
        state = self.whole.start(key)
        halves = state._replace(scheme=jax.tree.map(self._for_halves, state.scheme))
        return CoupledState(state, state, jax.tree.map(_halve, halves))

    def _for_halves(self, noise: Float[Array, "k n"]) -> Float[Array, "_ n"]:
        """A diffusion with a column for each particle has fewer columns in a half."""
        return noise[: self.half.signature.brownian_motions]

    def step(
        self, state: CoupledState, noise: Float[Array, "2 k n"], tick: Tick
    ) -> tuple[CoupledState, Observation]:
        def fine_step(carry: tuple[CloudState, Observation], inputs: tuple[Array, Array]):
            increment, offset = inputs
            half_tick = tick._replace(step=2 * tick.step + offset, dt=tick.dt / 2)
            cloud, seen = self.whole.step(carry[0], increment, half_tick)
            return (cloud, [a + b / 2 for a, b in zip(carry[1], seen, strict=True)]), None

        (fine, at_fine), _ = jax.lax.scan(
            fine_step,
            (state.fine, self.whole.blank()),
            (noise, jax.lax.iota(jnp.int32, 2)),
            unroll=not self.whole.signature.reads_kernel,
        )
        # A reduction, which XLA computes once; a plain sum it would fuse into loops it then
        # cannot vectorise.
        summed = noise.sum(0) * 0.5**0.5
        coarse, at_coarse = self.whole.step(state.coarse, summed, tick)
        halves, at_halves = jax.vmap(self.half.step, (0, 0, None))(
            state.halves, _halve(self._for_halves(summed)), tick
        )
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
        return self.whole.blank() * 3

    def means(self, observation: Observation) -> Float[Array, "3 outputs"]:
        return self.whole.means(observation).reshape(3, -1)

    def positions(self, state: CoupledState) -> list[Float[Array, "*clouds n d"]]:
        return [cloud.x for cloud in state]

    @property
    def size(self) -> int:
        return 2 * self.whole.size

    @property
    def state_bytes(self) -> int:
        return 3 * self.whole.state_bytes

    def has_long_step(self, platform: str) -> bool:
        return platform == "cpu" or super().has_long_step(platform)

    def cost(self, first: int, last: int) -> int:
        return 3 * self.whole.cost(first, last) + 2 * self.half.cost(first, last)


def _halve(columns: Float[Array, "m n"]) -> Float[Array, "2 m n/2"]:
    return columns.reshape(len(columns), 2, -1).swapaxes(0, 1)
