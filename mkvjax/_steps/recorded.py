"""A process that also keeps a thinned path of its positions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from mkvjax._base.node import node, static
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .process import AbstractProcess, Dynamics, Observation


class Recording(NamedTuple):
    inner: Any
    path: Float[Array, "draws+1 n d"]  # the last row takes the steps that are not kept


@node
class Recorded(AbstractProcess):
    """Keeps the first `particles` particles after the steps `first`, `first + every`, ..."""

    inner: AbstractProcess
    first: int = static()
    every: int = static()
    draws: int = static()
    particles: int = static()

    @property
    def cloud(self) -> Dynamics:
        return self.inner.cloud

    def lanes(self) -> UInt32[Array, "*noise"]:
        return self.inner.lanes()

    def start(self, key: Words) -> Recording:
        state = self.inner.start(key)
        x = self._kept(state)
        return Recording(state, jnp.broadcast_to(x, (self.draws + 1, *x.shape)))

    def adopt(self, state: Recording) -> Recording:
        return state._replace(inner=self.inner.adopt(state.inner))

    def step(
        self, state: Recording, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Recording, Observation]:
        inner, seen = self.inner.step(state.inner, noise, tick)
        draw, remainder = jnp.divmod(tick.step + 1 - self.first, self.every)
        row = jnp.where(tick.active & (draw >= 0) & (remainder == 0), draw, self.draws)
        return Recording(inner, state.path.at[row].set(self._kept(inner))), seen

    def _kept(self, state: Any) -> Float[Array, "n d"]:
        return self.inner.positions(state)[0][: self.particles]

    def blank(self) -> Observation:
        return self.inner.blank()

    def means(self, observation: Observation) -> Float[Array, "parts outputs"]:
        return self.inner.means(observation)

    def positions(self, state: Recording) -> list[Float[Array, "*clouds n d"]]:
        return self.inner.positions(state.inner)

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def state_bytes(self) -> int:
        reals = (self.draws + 1) * self.particles * self.cloud.problem.dim
        return self.inner.state_bytes + reals * self.cloud.problem.dtype.itemsize

    def cost(self, first: int, last: int) -> int:
        return self.inner.cost(first, last)
