"""What the time loop advances: one independent replica, such as a cloud."""

import abc
from typing import Any, Protocol

from jaxtyping import Array, Float, UInt32

from mkvjax._base.threefry import Words
from mkvjax._laws import AbstractLawSource
from mkvjax._laws.tick import Tick
from mkvjax._problem.problem import Problem
from mkvjax._problem.signature import Signature

from .noise import AbstractIncrements
from .schemes import AbstractScheme

# What the particles saw, with their sum left until the end of a block if the outputs are few.
Observation = list[Float[Array, "outputs lanes"]]


class Dynamics(Protocol):
    """What a cloud is made of."""

    @property
    def problem(self) -> Problem: ...
    @property
    def signature(self) -> Signature: ...
    @property
    def source(self) -> AbstractLawSource: ...
    @property
    def scheme(self) -> AbstractScheme: ...
    @property
    def increments(self) -> AbstractIncrements: ...


class AbstractProcess(abc.ABC):
    @property
    @abc.abstractmethod
    def cloud(self) -> Dynamics:
        """The principal cloud, which holds the problem and its signature."""

    @abc.abstractmethod
    def lanes(self) -> UInt32[Array, "*noise"]:
        """A distinct counter for each increment of a step."""

    @abc.abstractmethod
    def start(self, key: Words) -> Any:
        """The state at time 0."""

    def adopt(self, state: Any) -> Any:
        """This process's state, from that of the stage before."""
        return state

    @abc.abstractmethod
    def step(
        self, state: Any, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Any, Observation]:
        """The next state, and what was observed of this one."""

    @abc.abstractmethod
    def blank(self) -> Observation:
        """An observation of zeros."""

    @abc.abstractmethod
    def means(self, observation: Observation) -> Float[Array, "parts outputs"]:
        """The means over the particles."""

    @abc.abstractmethod
    def positions(self, state: Any) -> list[Float[Array, "*clouds n d"]]:
        """All positions in a state, the principal cloud's first."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Roughly, the number of reals that a step moves or draws."""

    @property
    @abc.abstractmethod
    def state_bytes(self) -> int:
        """The size of a state, known without making one."""

    def has_long_step(self, platform: str) -> bool:
        """Whether unrolling the step would gain too little to pay for compiling it twice."""
        return self.cloud.signature.reads_atoms

    @abc.abstractmethod
    def cost(self, first: int, last: int) -> int:
        """The work from step `first` up to `last`."""
