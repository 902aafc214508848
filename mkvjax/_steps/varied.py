"""Copies of a process that differ in a few parameters, on one noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Tick
from mkvjax._trace.digest import hash_of

from .cloud import CloudState, Given, Number, Observation
from .process import AbstractCopies, AbstractProcess, new_leaves, with_leaves

# By the place of a leaf in the process, its value in each copy.
Changes = dict[int, Float[Array, "copies ..."]]


@node
class Varied(AbstractCopies):
    """Copy 0 is `process` itself. If it `waits`, so are all until the burn-in is over.

    It observes copy 0, and then each row of `stencil` applied to the others' differences from it.
    """

    process: AbstractProcess
    changes: Changes
    stencil: Float[Array | np.ndarray, "rows copies-1"]
    waits: bool = static(default=False)

    @classmethod
    def of(
        cls, process: AbstractProcess, copies: AbstractProcess, stencil: np.ndarray, waits: bool
    ) -> "Varied":
        """`copies` has the leaves of `process`, but for those that have gained a first axis."""
        dtype = process.cloud.equation.dtype
        return cls(process, new_leaves(copies, process), stencil.astype(dtype), waits)

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return f"{self.process.label}, varied by {hash_of(self.changes.values())}"

    @property
    def copies(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return 1 + self.stencil.shape[1]

    def _each(self, function: Any, is_changed: Any, *rest: Any) -> Any:
        """`function(copy, *rows)` of each copy."""
        leaves = jax.tree.leaves(self.process)

        def one(changes: Changes, *rest: Any) -> Any:
            if self.waits:
                changes = {n: jnp.where(is_changed, new, leaves[n]) for n, new in changes.items()}
            return function(with_leaves(self.process, changes), *rest)

        return jax.vmap(one, axis_size=self.copies)(self.changes, *rest)

    def for_step(self, dt: Float[Array, ""]) -> "Varied":
        changes = self._each(lambda copy: new_leaves(copy.for_step(dt), self.process), True)
        return dataclasses.replace(self, process=self.process.for_step(dt), changes=changes)

    def start(self, key: Words, number: Number) -> Any:
        return self._each(lambda copy: copy.start(key, number), False)

    def step(
        self, state: Any, noise: Float[Array, "*noise"], tick: Tick
    ) -> tuple[Any, Observation]:
        abreast = tick.setting.clouds * self.copies
        tick = tick._replace(setting=dataclasses.replace(tick.setting, clouds=abreast))
        return self._each(lambda copy, state: copy.step(state, noise, tick), tick.counted, state)

    def blank(self) -> Observation:
        return [jnp.zeros((self.copies, *a.shape), a.dtype) for a in self.process.blank()]

    def means(self, observation: Observation) -> Float[Array, "parts rows*outputs"]:
        each = jax.vmap(self.process.means)(observation)
        rows = jnp.einsum("rc,cpo->rpo", self.stencil, each[1:] - each[:1], precision=EXACT)
        rows = jnp.concatenate([each[:1], rows]).swapaxes(0, 1)
        kinds = jnp.split(rows, [rows.shape[2] - self.process.controls_size], axis=2)
        return jnp.concatenate([kind.reshape(len(rows), -1) for kind in kinds], 1)

    @property
    def controls_size(self) -> int:
        return (1 + len(self.stencil)) * self.process.controls_size

    def clouds_in(self, state: Any) -> list[CloudState]:
        """Each has an axis of copies."""
        return self.process.clouds_in(state)

    def given(self, state: Any, noise: Float[Array, "*noise"], tick: Tick) -> list[Given]:
        return self.process.given(jax.tree.map(lambda a: a[0], state), noise, tick)
