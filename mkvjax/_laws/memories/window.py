from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from mkvjax._base.node import node, static
from mkvjax._base.numerics import Sum
from mkvjax._laws.tick import Tick

from .base import AbstractMemory, written

State = tuple[Sum, Inexact[Array, "length *s"]]


@node
class Window(AbstractMemory):
    """Equal weights on the latest `length` steps, the present one included."""

    forgets = True
    length: int = static()

    @classmethod
    def of_length(cls, length: float, steps: int, dtype: np.dtype) -> Self:
        return cls(min(max(1, round(length)), steps))

    def reach(self, steps: int) -> int:
        return min(self.length, steps)

    def start(self, like: Inexact[Array, "*s"]) -> State:
        return Sum.zero(like), jnp.zeros((self.length, *like.shape), like.dtype)

    def update(
        self, state: State, value: Inexact[Array, "*s"], tick: Tick
    ) -> tuple[State, Inexact[Array, "*s"]]:
        step, ring = tick.age, written(state[1], value, tick)
        # A running sum keeps the rounding of every value that it has ever held, however large,
        # so it is made anew once a lap.
        total = jax.lax.cond(
            (step + 1) % self.length == 0,
            lambda: Sum(ring.sum(0), jnp.zeros_like(value)),
            lambda: state[0].plus(value),
        )
        mean = total.rounded / jnp.minimum(step + 1, self.length).astype(value.dtype)
        # The oldest value leaves now: reading the ring before writing it would copy it.
        total = total.plus(-ring[(step + 1) % self.length])
        return (tick.choose(total, state[0]), ring), mean
