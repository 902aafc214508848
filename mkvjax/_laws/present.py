"""Interacting particles: the law is the cloud as it is now."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._base.node import node, static
from mkvjax._base.numerics import weighted_sum
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Views
from mkvjax._trace.kernel import Kernel

from .base import AbstractLawSource
from .pairs import AbstractPairSum, Account, AllPairs, Pairs
from .tick import Tick

DEVICE_AXIS = "mkvjax_devices"


@node
class Present(AbstractLawSource):
    """With `shards` above 1, each device along `DEVICE_AXIS` holds a slice of the cloud."""

    particles: int = static()
    shards: int = static(default=1)
    pairs: AbstractPairSum = static(default=AllPairs())

    @property
    def atoms(self) -> int:
        return self.particles

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pairs.label

    @property
    def keeps_account(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pairs.keeps_account

    def start(self, equation: Equation, x: Float[Array, "n d"]) -> Account | None:
        return Account.opened(x.dtype) if self.pairs.keeps_account else None

    def first_particle(self) -> Int[Array, ""]:
        if self.shards == 1:
            return super().first_particle()
        return jax.lax.axis_index(DEVICE_AXIS) * self.width

    def shares(self, age: Int[Array, ""], dtype: Any) -> Float[Array, " n"] | None:
        if self.shards == 1:
            return None
        real = self.first_particle() + jax.lax.iota(jnp.int32, self.width) < self.particles
        return real.astype(dtype) / self.particles

    def update(
        self, equation: Equation, state: Any, x: Float[Array, "n d"], tick: Tick, known: Views
    ) -> tuple[Any, Views]:
        cloud = x
        if self.shards > 1 and equation.signature.reads_atoms:
            cloud = jax.lax.all_gather(x, DEVICE_AXIS, tiled=True)[: self.particles]
        views = dict(known, particles=cloud, weights=jnp.full(len(cloud), 1 / len(cloud), x.dtype))
        if equation.signature.reads_features:
            each = tick.setting.each(equation.programs["features"], x.T)
            views["features"] = self._means(each, tick, x.dtype)
        if equation.signature.reads_kernel:
            kernel, constants = Kernel.trace(equation.kernel_under(views), x)
            account = state or self.start(equation, x)
            means, new = self.pairs.means(
                Pairs(kernel, constants, x, cloud), equation, tick, account
            )
            views["kernel"] = jax.tree.unflatten(kernel.structure, means)
            state = state and tick.choose(new, state)
        return state, views

    def _means(self, each: PyTree[Array], tick: Tick, dtype: Any) -> PyTree[Array]:
        shares = self.shares(tick.age, dtype)
        if shares is None:
            return tick.setting.means(each)
        own = jax.tree.map(lambda values: weighted_sum(shares, jnp.moveaxis(values, -1, 0)), each)
        return jax.lax.psum(own, DEVICE_AXIS)

    def cost(self, first: int, last: int, pairs: bool) -> int:
        return (last - first) * (self.pairs.cost(self.particles) if pairs else self.particles)
