"""A process that also keeps a thinned path of its positions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node, static
from mkvjax._base.numerics import place_among
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .cloud import Cloud, CloudState, Number, Observation
from .process import AbstractProcess


class Recording(NamedTuple):
    inner: CloudState
    path: Float[Array, "draws+1 n d"]  # the last row takes the steps that are not kept


@node
class Recorded(AbstractProcess):
    """Keeps the first `particles` particles after each of these numbers of steps."""

    label = "Recorded"
    cloud: Cloud
    steps: range | tuple[int, ...] = static()
    particles: int = static()

    @property
    def draws(self) -> int:
        return len(self.steps)

    def start(self, key: Words, number: Number) -> Recording:
        state = self.cloud.start(key, number)
        x = state.x[: self.particles]
        return Recording(state, jnp.broadcast_to(x, (self.draws + 1, *x.shape)))

    def adopt(self, state: Recording) -> Recording:
        return state._replace(inner=self.cloud.adopt(state.inner))

    def step(
        self, state: Recording, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Recording, Observation]:
        inner, seen = self.cloud.step(state.inner, noise, tick)
        if isinstance(self.steps, range):
            draw, remainder = jnp.divmod(tick.step + 1 - self.steps.start, self.steps.step)
            is_due = (draw >= 0) & (remainder == 0)
        else:
            draw, is_due = place_among(np.array(self.steps, np.int32), tick.step + 1)
        row = jnp.where(tick.active & is_due, draw, self.draws)
        return Recording(inner, state.path.at[row].set(inner.x[: self.particles])), seen

    def clouds_in(self, state: Recording) -> list[CloudState]:
        return [state.inner]

    @property
    def state_bytes(self) -> int:
        reals = (self.draws + 1) * self.particles * self.cloud.equation.dim
        return self.cloud.state_bytes + reals * self.cloud.equation.dtype.itemsize
