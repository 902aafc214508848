import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from mkvjax._laws.tick import Tick


class AbstractMemory(abc.ABC):
    """Weights on the steps so far, and the running mean under those weights."""

    forgets: ClassVar[bool]

    @classmethod
    @abc.abstractmethod
    def of_length(cls, length: float, steps: int, dtype: np.dtype) -> Self:
        """A memory of `length` steps, for a run of `steps` steps."""

    @abc.abstractmethod
    def reach(self, steps: int) -> int:
        """How many of the latest of `steps` steps carry weight."""

    def weight(self, age: Float[Array, " n"]) -> Float[Array, " n"]:
        """The weight, up to a factor, of a step within reach. The present has age 0."""
        return jnp.ones_like(age)

    @abc.abstractmethod
    def start(self, like: Inexact[Array, "*s"]) -> Any:
        """The state of a running mean that has seen nothing."""

    @abc.abstractmethod
    def update(
        self, state: Any, value: Inexact[Array, "*s"], tick: Tick
    ) -> tuple[Any, Inexact[Array, "*s"]]:
        """The new state, and the mean up to and including `value`.

        A step that is not active must leave the state as it is.
        """


def written(ring: Inexact[Array, "n *s"], value: Inexact[Array, "*s"], tick: Tick) -> Array:
    """The ring with `value` in this step's slot, if the step is active."""
    return ring.at[jnp.where(tick.active, tick.age % len(ring), len(ring))].set(value, mode="drop")
