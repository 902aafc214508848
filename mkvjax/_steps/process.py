"""What the time loop advances: one independent replica, built around a cloud."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from mkvjax._base.node import node
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation

from .cloud import Cloud, CloudState, Given, Number, Observation
from .shocks import Shocks

Parts = Any  # NumPy or JAX arrays, whose last axes are (parts, outputs)


class AbstractProcess(abc.ABC):
    """What a process does not override is as for its principal `cloud` alone."""

    cloud: Cloud
    label: ClassVar[str]  # a part of its checkpoints' names, so it must never change
    substeps: ClassVar[int] = 1  # that the principal cloud takes in a step

    @abc.abstractmethod
    def start(self, key: Words, number: Number) -> Any:
        """The state at time 0."""

    @abc.abstractmethod
    def step(
        self, state: Any, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Any, Observation]:
        """The next state, and what was observed of this one."""

    @abc.abstractmethod
    def clouds_in(self, state: Any) -> list[CloudState]:
        """All clouds in a state, the principal one first."""

    def for_step(self, dt: Float[Array, ""]) -> Self:
        """Ready to take steps of this length."""
        return dataclasses.replace(self, cloud=self.cloud.for_step(dt))  # pyright: ignore

    def adopt(self, state: Any) -> Any:
        """This process's state, from that of the stage before."""
        return state

    def given(self, state: Any, noise: Float[Array, "*noise"], tick: Tick) -> list[Given]:
        """All that the next step would hand to the model."""
        return [self.cloud.given(self.clouds_in(state)[0], tick)]

    def equation_for(self, width: int) -> Equation:
        """That of its clouds of this width."""
        return self.cloud.equation

    def lanes(self) -> UInt32[Array, "*noise"]:
        """A distinct counter for each increment of a step."""
        return self._for_each_substep(self.cloud.lanes())

    def shock_lanes(self) -> Shocks:
        return jax.tree.map(self._for_each_substep, self.cloud.shock_lanes())

    def _for_each_substep(self, lanes: UInt32[Array, "*s"]) -> UInt32[Array, "..."]:
        if self.substeps == 1:
            return lanes
        shape = (self.substeps, *[1] * lanes.ndim)
        return lanes[None] + jax.lax.broadcasted_iota(np.uint32, shape, 0) * lanes.size

    def blank(self) -> Observation:
        """An observation of zeros."""
        return self.cloud.blank()

    def means(self, observation: Observation) -> Float[Array, "parts outputs"]:
        """The means over the particles."""
        return self.cloud.means(observation)

    def between(self, before: Parts, after: Parts, share: Parts) -> Parts:
        """The means at this share of a step, from those that it and the next one observed."""
        return before + share * (after - before)

    @property
    def controls_size(self) -> int:
        """How many of the last of those means are of control variates."""
        return self.cloud.controls.size if self.cloud.controls else 0

    @property
    def size(self) -> int:
        """Roughly, the number of reals that a step moves or draws."""
        return self.cloud.size

    @property
    def state_bytes(self) -> int:
        """The size of a state, known without making one."""
        return self.cloud.state_bytes

    def has_long_step(self, platform: str) -> bool:
        """Whether unrolling the step would gain too little to pay for compiling it twice."""
        cloud = self.cloud
        is_dear = cloud.signature.reads_atoms or cloud.controls is not None
        is_dear |= bool(cloud.signature.events)
        return (
            cloud.scheme.stages > 1 or cloud.source.keeps_account or (platform == "cpu" and is_dear)
        )

    def cost(self, first: int, last: int) -> int:
        """The work from step `first` up to `last`."""
        return self.cloud.cost(first, last)


@node
class Single(AbstractProcess):
    """One cloud, and no more."""

    label = "Cloud"
    cloud: Cloud

    def start(self, key: Words, number: Number) -> CloudState:
        return self.cloud.start(key, number)

    def step(
        self, state: CloudState, noise: Float[Array, "k n"], tick: Tick
    ) -> tuple[CloudState, Observation]:
        return self.cloud.step(state, noise, tick)

    def clouds_in(self, state: CloudState) -> list[CloudState]:
        return [state]

    def adopt(self, state: CloudState) -> CloudState:
        return self.cloud.adopt(state)


class AbstractCopies(AbstractProcess):
    """Steps several states of one `process` on one noise."""

    process: AbstractProcess
    copies: ClassVar[int]

    @property
    def cloud(self) -> Cloud:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.process.cloud

    @property
    def substeps(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.process.substeps

    def between(self, before: Parts, after: Parts, share: Parts) -> Parts:
        return self.process.between(before, after, share)

    def equation_for(self, width: int) -> Equation:
        return self.process.equation_for(width)

    @property
    def size(self) -> int:
        return self.copies * self.process.size

    @property
    def state_bytes(self) -> int:
        return self.copies * self.process.state_bytes

    def has_long_step(self, platform: str) -> bool:
        return platform == "cpu" or self.process.has_long_step(platform)

    def cost(self, first: int, last: int) -> int:
        return self.copies * self.process.cost(first, last)


def new_leaves(changed: Any, original: Any) -> dict[int, Array]:
    """By their places, the leaves of `changed` that `original` does not hold."""
    known = set(map(id, jax.tree.leaves(original)))
    return {n: leaf for n, leaf in enumerate(jax.tree.leaves(changed)) if id(leaf) not in known}


def with_leaves(process: AbstractProcess, changes: dict[int, Array]) -> AbstractProcess:
    """By place and not by a parameter's name, since `for_step` makes leaves that have none."""
    leaves, structure = jax.tree.flatten(process)
    return jax.tree.unflatten(structure, [changes.get(*each) for each in enumerate(leaves)])
