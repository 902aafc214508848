"""Three systems on one noise, whose differences measure the biases in dt and in N."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.node import node, static
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation

from .cloud import Cloud, CloudState, Given, Number, Observation
from .halves import dealt, halves_of
from .process import AbstractProcess, Parts
from .schemes import AbstractScheme

# The parts of an observation.
FINE, STEP_CORRECTION, PARTICLE_CORRECTION = range(3)


class CoupledState(NamedTuple):
    fine: CloudState
    coarse: CloudState
    halves: CloudState | None
    twin: CloudState | None  # of the coarse cloud, where the model has batches


@node
class Coupled(AbstractProcess):
    """A cloud with step h, the same cloud with step 2h, and its two halves with step 2h.

    One step of this process is a coarse one. It observes the fine cloud, fine minus coarse,
    and coarse minus the mean of the halves (antithetic: Szpruch and Tse, arXiv 1903.07063).

    A coarse step can take only one of the two batches of its fine steps. So a twin takes the
    other, as does the second half, and the batches' noise cancels in the means to first order.
    """

    label = "Coupled"
    substeps = 2
    cloud: Cloud
    half: Cloud | None  # None where particles do not interact, and halves would be the same
    fine_scheme: AbstractScheme | None = None  # once the step is known
    # For a curve: it observes a step's start, and as one more part the fine cloud's first move.
    at_instants: bool = static(default=False)

    def for_step(self, dt: Float[Array, ""]) -> "Coupled":
        cloud, half = self.cloud, self.half and self.half.for_step(dt)
        return Coupled(cloud.for_step(dt), half, cloud.for_step(dt / 2).scheme, self.at_instants)

    @property
    def _fine_cloud(self) -> Cloud:
        return dataclasses.replace(self.cloud, scheme=self.fine_scheme)

    def start(self, key: Words, number: Number) -> CoupledState:
        state = self.cloud.start(key, number)
        if self.half and self.half.source.width < self.cloud.rows:
            state = self.cloud.at(state.columns[:, dealt(state.columns, key)])
        halves = jax.vmap(self.half.at)(halves_of(state.columns)) if self.half else None
        return CoupledState(state, state, halves, state if self._has_twin else None)

    @property
    def _has_twin(self) -> bool:
        return self.cloud.signature.reads_batch

    def step(
        self, state: CoupledState, noise: Float[Array, "2 k n"], tick: Tick
    ) -> tuple[CoupledState, Observation]:
        def fine_step(carry: tuple[CloudState, Observation], inputs: tuple[Array, Array]):
            increment, offset = inputs
            cloud, seen = self._fine_cloud.step(carry[0], increment, tick.divided(2, offset))
            mean = [a + b / 2 for a, b in zip(carry[1], seen, strict=True)]
            return (cloud, mean), seen if self.at_instants else []

        (fine, at_fine), instants = jax.lax.scan(
            fine_step,
            (state.fine, self.cloud.blank()),
            (noise, jax.lax.iota(jnp.int32, 2)),
            unroll=tick.setting.platform != "cpu" or not self.cloud.signature.reads_kernel,
        )
        at_fine = [both[0] for both in instants] or at_fine
        source = self.cloud.increments.for_coupling()
        summed, ticks = source.over_two_steps(noise), self._coarse_ticks(tick)
        coarse, at_coarse = self.cloud.step(state.coarse, summed, ticks[0])
        twin = None
        if state.twin is not None:
            twin, at_twin = self.cloud.step(state.twin, summed, ticks[1])
            at_coarse = [(a + b) / 2 for a, b in zip(at_coarse, at_twin, strict=True)]
        halves, at_halves = None, at_coarse
        if (half := self.half) is not None and state.halves is not None:
            own = source.for_halves(summed, half.draws)
            batches = None if twin is None else 2 * tick.step + jax.lax.iota(jnp.int32, 2)
            halves, at_halves = jax.vmap(
                lambda state, own, batch, shocks: half.step(
                    state, own, tick._replace(batch_step=batch, shocks=shocks)
                )
            )(state.halves, own, batches, ticks[0].shocks.for_halves(half.common_draws))
            at_halves = [
                piece.swapaxes(0, 1).reshape(like.shape) if like.shape[1] > 1 else piece.sum(0)
                for piece, like in zip(at_halves, at_coarse, strict=True)
            ]
        seen = [
            *at_fine,
            *(a - b for a, b in zip(at_fine, at_coarse, strict=True)),
            *(a - b for a, b in zip(at_coarse, at_halves, strict=True)),
            *(both[1] - both[0] for both in instants),
        ]
        return CoupledState(fine, coarse, halves, twin), seen

    def _coarse_ticks(self, tick: Tick) -> list[Tick]:
        """On the batch of each fine step."""
        tick = tick._replace(shocks=tick.shocks.over_two_steps())
        return [tick._replace(batch_step=2 * tick.step + side) for side in (0, 1)]

    def blank(self) -> Observation:
        return self.cloud.blank() * (3 + self.at_instants)

    def means(self, observation: Observation) -> Float[Array, "parts outputs"]:
        return self.cloud.means(observation).reshape(3 + self.at_instants, -1)

    def between(self, before: Parts, after: Parts, share: Parts) -> Parts:
        """The fine cloud has the middle of the step too, as it would have on the next level."""
        xp, rise = before.__array_namespace__(), (after - before)[..., :1, :]
        bend = (1 - abs(2 * share - 1)) * (before[..., 3:, :] - rise / 2)
        plain = super().between(before[..., :3, :], after[..., :3, :], share)
        return plain + xp.concatenate([bend, bend, xp.zeros_like(bend)], -2)

    def clouds_in(self, state: CoupledState) -> list[CloudState]:
        return [cloud for cloud in state if cloud is not None]

    def equation_for(self, width: int) -> Equation:
        return (self.half if self.half and width == self.half.source.width else self.cloud).equation

    def given(self, state: CoupledState, noise: Float[Array, "2 k n"], tick: Tick) -> list[Given]:
        midway = self._fine_cloud.step(state.fine, noise[0], tick.divided(2, 0))[0]
        ticks = self._coarse_ticks(tick)
        halves = [jax.tree.map(lambda a, side=side: a[side], state.halves) for side in (0, 1)]
        return [
            self.cloud.given(state.fine, tick.divided(2, 0)),
            self.cloud.given(midway, tick.divided(2, 1)),
            self.cloud.given(state.coarse, ticks[0]),
            *([self.cloud.given(state.twin, ticks[1])] if state.twin else []),
            *(self.half.given(*each) for each in zip(halves, ticks, strict=True) if self.half),
        ]

    @property
    def size(self) -> int:
        return 2 * self.cloud.size

    @property
    def state_bytes(self) -> int:
        return (3 + self._has_twin) * self.cloud.state_bytes

    def has_long_step(self, platform: str) -> bool:
        return platform == "cpu" or super().has_long_step(platform)

    def cost(self, first: int, last: int) -> int:
        return (3 + self._has_twin) * self.cloud.cost(first, last) + (
            2 * self.half.cost(first, last) if self.half else 0
        )
