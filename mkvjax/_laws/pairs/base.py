"""What every way of summing pairs is given, and what it keeps from step to step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mkvjax._base.numerics import Sum
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.kernel import Kernel


class Pairs(NamedTuple):
    """The targets are the sources themselves, or one device's slice of them."""

    kernel: Kernel
    constants: list[Array]
    targets: Float[Array, "n d"]
    sources: Float[Array, "m d"]


class Account(NamedTuple):
    """Of a way whose work depends on where the particles are. All are reals, as tangents need."""

    work: Sum  # in kernel evaluations
    choice: Float[Array, ""]  # that it made in the last step, and tries first in the next
    miss: Float[Array, ""]  # its largest error so far, in tolerances

    @classmethod
    def opened(cls, dtype: Any) -> "Account":
        work, lost, choice, miss = (jnp.zeros((), dtype) for _ in range(4))
        return cls(Sum(work, lost), choice, miss)

    @property
    def has_missed(self) -> Bool[Array, ""]:
        """In any of its rows."""
        return (self.miss > 1).any()

    def after(self, work: Any, choice: Any, miss: Any = 0) -> "Account":
        work, choice, miss = (jnp.asarray(a, self.miss.dtype) for a in (work, choice, miss))
        return Account(self.work.plus(work), choice, jnp.fmax(self.miss, miss))


class AbstractPairSum(abc.ABC):
    """A way to the mean of the kernel over a cloud, for each of its particles."""

    keeps_account: bool = False
    label: str = ""  # a part of its checkpoints' names, so it must never change

    @abc.abstractmethod
    def means(
        self, pairs: Pairs, equation: Equation, tick: Tick, account: Any
    ) -> tuple[list[Array], Account | None]:
        """For each of the kernel's results, with a row for each target."""

    def cost(self, particles: int) -> int:
        """Kernel evaluations in a step. If it keeps an account, this is only a forecast."""
        return particles**2


PairFunction = Callable[[Float[Array, " d"], Float[Array, " d"]], Any]
