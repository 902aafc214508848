from typing import Self

import numpy as np
from jaxtyping import Array, Inexact

from mkvjax._base.node import node
from mkvjax._base.numerics import Sum
from mkvjax._laws.tick import Tick

from .base import AbstractMemory


@node
class Full(AbstractMemory):
    """The paper's memory: every step so far has the same weight."""

    forgets = False

    @classmethod
    def of_length(cls, length: float, steps: int, dtype: np.dtype) -> Self:
        return cls()

    def reach(self, steps: int) -> int:
        return steps

    def start(self, like: Inexact[Array, "*s"]) -> Sum:
        return Sum.zero(like)

    def update(
        self, state: Sum, value: Inexact[Array, "*s"], tick: Tick
    ) -> tuple[Sum, Inexact[Array, "*s"]]:
        total = state.plus(value)
        return tick.choose(total, state), total.rounded / (tick.age + 1).astype(value.dtype)
