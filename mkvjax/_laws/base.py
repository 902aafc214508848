import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import ceil_div
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Views

from .tick import Tick


class AbstractLawSource(abc.ABC):
    """Turns the positions of a cloud's `width` lanes into the law that drives them."""

    particles: int
    shards: int = 1
    keeps_account: bool = False  # of its work, so that `cost` is only a forecast
    label: str = ""  # a part of its checkpoints' names

    @property
    def width(self) -> int:
        return ceil_div(self.particles, self.shards)

    @property
    @abc.abstractmethod
    def atoms(self) -> int:
        """The length of `law.particles`."""

    def first_particle(self) -> Int[Array, ""]:
        """The index, in the whole cloud, of lane 0."""
        return jnp.int32(0)

    def shares(self, age: Int[Array, ""], dtype: Any) -> Float[Array, " n"] | None:
        """Each lane's weight in a mean over the cloud; None if all weigh `1 / width`."""
        return None

    def start(self, equation: Equation, x: Float[Array, "n d"]) -> Any:
        return None

    def stored_reals(self, equation: Equation) -> int:
        """The size of the state."""
        return 0

    def adopt(self, state: Any) -> Any:
        """This source's state, from that of the stage before."""
        return state

    @abc.abstractmethod
    def update(
        self, equation: Equation, state: Any, x: Float[Array, "n d"], tick: Tick, known: Views
    ) -> tuple[Any, Views]:
        """The new state, and the views that are `known` with those that the particles make.

        That of the kernel has a row for each lane.
        """

    @abc.abstractmethod
    def cost(self, first: int, last: int, pairs: bool) -> int:
        """Kernel evaluations if `pairs`, else particle-steps, from step `first` up to `last`."""
