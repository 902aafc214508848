"""Self-interacting particles: the law is a memory of the cloud's own path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mkvjax._base.node import node, static
from mkvjax._base.numerics import ceil_div, weighted_sum
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Views

from .base import AbstractLawSource
from .memories import AbstractMemory, written
from .pairs import pair_mean
from .tick import ALONE_ON_A_CPU, Setting, Tick


class Remembered(NamedTuple):
    running_means: list[Any]
    path: Float[Array, "slots n d"] | None


@node
class Past(AbstractLawSource):
    """The latest `slots` steps are stored, and only if the model reads more than features.

    In a shrinking cloud, the first `ceil(newborn / k)` particles live at step k (from 1).
    """

    particles: int = static()
    memory: AbstractMemory
    slots: int = static()
    newborn: int | None = static(default=None)

    @property
    def atoms(self) -> int:
        return self.slots * self.width

    def shares(self, age: Int[Array, ""], dtype: Any) -> Float[Array, " n"] | None:
        if self.newborn is None:
            return None
        alive = (self.newborn - 1) // (age + 1) + 1
        return (jax.lax.iota(jnp.int32, self.width) < alive).astype(dtype) / alive.astype(dtype)

    def start(self, equation: Equation, x: Float[Array, "n d"]) -> Remembered:
        means = []
        if equation.signature.reads_features:
            values = jax.tree.leaves(self._features(equation, x, ALONE_ON_A_CPU))
            means = [jax.vmap(self.memory.start)(value) for value in values]
        path = (
            jnp.broadcast_to(x, (self.slots, *x.shape)) if equation.signature.reads_atoms else None
        )
        return Remembered(means, path)

    def stored_reals(self, equation: Equation) -> int:
        scalar = jax.ShapeDtypeStruct((), equation.dtype)
        mean = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(self.memory.start, scalar)))
        rows = 1 if self.newborn is None else self.width
        means = rows * mean * equation.signature.feature_size * equation.signature.reads_features
        return means + self.atoms * equation.dim * equation.signature.reads_atoms

    def adopt(self, state: Remembered) -> Remembered:
        path = state.path
        if path is not None:
            # A ring that still grows has not wrapped around, so its slots keep their places.
            growth = [(0, self.slots - len(path)), (0, 0), (0, 0)]
            path = jnp.pad(path[:, : self.width], growth, mode="edge")
        return Remembered(jax.tree.map(lambda a: a[: self.width], state.running_means), path)

    def update(
        self,
        equation: Equation,
        state: Remembered,
        x: Float[Array, "n d"],
        tick: Tick,
        known: Views,
    ) -> tuple[Remembered, Views]:
        shares = self.shares(tick.age, x.dtype)
        running, features = [], None
        if equation.signature.reads_features:
            values, structure = jax.tree.flatten(self._features(equation, x, tick.setting))
            update = jax.vmap(self.memory.update, (0, 0, None))
            pairs = zip(state.running_means, values, strict=True)
            updates = [update(mean, value, tick) for mean, value in pairs]
            running, values = [new for new, _ in updates], [mean for _, mean in updates]
            means = [v[0] if shares is None else weighted_sum(shares, v) for v in values]
            features = jax.tree.unflatten(structure, means)

        path = x[None] if state.path is None else written(state.path, x, tick)
        lag = (tick.age - jax.lax.iota(jnp.int32, len(path))) % len(path)
        by_step = jnp.where(lag <= tick.age, self.memory.weight(lag.astype(x.dtype)), 0)
        by_lane = jnp.full(self.width, 1 / self.width, x.dtype) if shares is None else shares
        weights = jnp.outer(by_step / by_step.sum(), by_lane).ravel()
        atoms = path.reshape(-1, x.shape[1])
        views = dict(known, features=features, particles=atoms, weights=weights)
        if equation.signature.reads_kernel:
            filled = jnp.minimum(tick.age + 1, len(path)) * self.width
            kernel = equation.kernel_under(views)
            views["kernel"] = pair_mean(kernel, x, atoms, weights, filled, tick.setting)
        return Remembered(running, None if state.path is None else path), views

    def _features(self, equation: Equation, x: Float[Array, "n d"], setting: Setting) -> Any:
        """One row for the cloud; or one for each particle, if the dead are to be forgotten."""
        each = setting.each(equation.programs["features"], x.T)
        if self.newborn is not None:
            return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), each)
        return jax.tree.map(lambda values: values[None], setting.means(each))

    def cost(self, first: int, last: int, pairs: bool) -> int:
        def remembered(steps: int) -> int:
            """The number of stored steps, summed over the first `steps` steps."""
            growing = min(steps, self.slots)
            return growing * (growing + 1) // 2 + (steps - growing) * self.slots

        total = 0
        while first < last:
            alive, until = self.width, last
            if self.newborn is not None:
                alive = ceil_div(self.newborn, first + 1)
                until = last_step_with(alive, self.newborn, last)
            stored = remembered(until) - remembered(first)
            total += alive**2 * stored if pairs else alive * (until - first)
            first = until
        return total


def last_step_with(alive: int, newborn: int, steps: int) -> int:
    """The last step (from 1) of `steps` at which at least `alive` particles live."""
    return steps if alive <= 1 else min(steps, (newborn - 1) // (alive - 1))
