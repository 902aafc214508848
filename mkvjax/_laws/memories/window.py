from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from mkvjax._base.node import node, static
from mkvjax._base.numerics import Sum

from .base import AbstractMemory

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
        self, state: State, value: Inexact[Array, "*s"], step: Int[Array, ""]
    ) -> tuple[State, Inexact[Array, "*s"]]:
        total, ring = state
        ring = ring.at[step % self.length].set(value)
        total = total.plus(value)
        mean = total.rounded / jnp.minimum(step + 1, self.length).astype(value.dtype)
        # The oldest value leaves now: reading the ring before writing it would copy it.
        return (total.plus(-ring[(step + 1) % self.length]), ring), mean
