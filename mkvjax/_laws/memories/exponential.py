import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from mkvjax._base.node import node, static
from mkvjax._base.numerics import Sum
from mkvjax._laws.tick import Tick

from .base import AbstractMemory


@node
class Exponential(AbstractMemory):
    """Weights `exp(-age / length)`. A stored path ends where they fall below rounding."""

    forgets = True
    length: float = static()
    oldest: int = static()

    @classmethod
    def of_length(cls, length: float, steps: int, dtype: np.dtype) -> Self:
        return cls(length, math.ceil(-length * math.log(np.finfo(dtype).eps)))

    def reach(self, steps: int) -> int:
        return min(self.oldest, steps)

    def weight(self, age: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.exp(-age / self.length)

    def start(self, like: Inexact[Array, "*s"]) -> Sum:
        return Sum.zero(like)

    def update(
        self, state: Sum, value: Inexact[Array, "*s"], tick: Tick
    ) -> tuple[Sum, Inexact[Array, "*s"]]:
        seen = (tick.age + 1).astype(value.real.dtype)
        gain = math.expm1(-1 / self.length) / jnp.expm1(-seen / self.length)
        mean = state.plus(gain.astype(value.dtype) * (value - state.rounded))
        return tick.choose(mean, state), mean.rounded
