"""A process that carries its own derivatives along."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick

from .cloud import CloudState, Given, Number, Observation
from .process import AbstractCopies, AbstractProcess, Parts, new_leaves, with_leaves


@node
class Sloped(AbstractCopies):
    """Its parts are those of `process`, and then their slopes as some leaves move by `tangents`."""

    label = "Sloped"
    copies = 2
    process: AbstractProcess
    tangents: dict[int, Any]  # by the place of a leaf

    def _moved(self, function: Any, state: Any = None, slopes: Any = None) -> tuple[Any, Any]:
        def at(moving: dict[int, Array], state: Any) -> Any:
            return function(with_leaves(self.process, moving), state)

        leaves = jax.tree.leaves(self.process)
        moving = {place: leaves[place] for place in self.tangents}
        return jax.jvp(at, (moving, state), (self.tangents, slopes))

    def for_step(self, dt: Float[Array, ""]) -> "Sloped":
        ready = self.process.for_step(dt)
        tangents = self._moved(lambda own, _: new_leaves(own.for_step(dt), self.process))[1]
        return Sloped(ready, tangents)

    def start(self, key: Words, number: Number) -> Any:
        return self._moved(lambda own, _: own.start(key, number))

    def step(
        self, state: Any, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Any, Observation]:
        (new, seen), (slopes, slopes_seen) = self._moved(
            lambda own, state: own.step(state, noise, tick), *state
        )
        return (new, slopes), [*seen, *slopes_seen]

    def blank(self) -> Observation:
        return self.process.blank() * 2

    def means(self, observation: Observation) -> Float[Array, "2*parts outputs"]:
        half = len(observation) // 2
        return jnp.concatenate([*map(self.process.means, (observation[:half], observation[half:]))])

    def between(self, before: Parts, after: Parts, share: Parts) -> Parts:
        xp = before.__array_namespace__()
        halves = zip(xp.split(before, 2, -2), xp.split(after, 2, -2), strict=True)
        return xp.concatenate([self.process.between(*half, share) for half in halves], -2)

    def clouds_in(self, state: Any) -> list[CloudState]:
        return self.process.clouds_in(state[0])

    def given(self, state: Any, noise: Float[Array, "*noise"], tick: Tick) -> list[Given]:
        return self.process.given(state[0], noise, tick)
