"""What every way of summing pairs is given, and what it keeps from step to step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from mkvjax._base.numerics import Sum, stacked_by_selection
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.kernel import Kernel

PairFunction = Callable[[Float[Array, " d"], Float[Array, " d"]], PyTree[Array]]


class Pairs(NamedTuple):
    """The targets are the sources themselves, or one device's slice of them."""

    kernel: Kernel
    constants: list[Array]
    targets: Float[Array, "n d"]
    sources: Float[Array, "m d"]


class Account(NamedTuple):
    """Of a way whose work depends on where the particles are.

    It is one array of reals, which takes an accelerator one launch, and has a tangent.
    """

    entries: Float[Array | np.ndarray, "*rows 4"]

    @classmethod
    def opened(cls, dtype: Any) -> "Account":
        return cls(jnp.zeros(4, dtype))

    @property
    def work(self) -> Float[Array | np.ndarray, "*rows"]:
        """In kernel evaluations."""
        return self.entries[..., 0] + self.entries[..., 1]

    @property
    def choice(self) -> Float[Array | np.ndarray, "*rows"]:
        """What the last step has found best, and the next tries first."""
        return self.entries[..., 2]

    @property
    def miss(self) -> Float[Array | np.ndarray, "*rows"]:
        """The largest error so far, in tolerances."""
        return self.entries[..., 3]

    def after(self, work: Any, choice: Any, miss: Any = 0) -> "Account":
        entries = jnp.asarray(self.entries)
        work, choice, miss = (jnp.asarray(a, entries.dtype) for a in (work, choice, miss))
        total = Sum(entries[0], entries[1]).plus(work)
        return Account(stacked_by_selection([*total, choice, jnp.fmax(self.miss, miss)]))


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

    def effort(self, particles: int) -> float:
        """The same, in units that are nearer to time."""
        return self.cost(particles)
