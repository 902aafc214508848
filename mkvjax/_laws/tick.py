from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from mkvjax._base.node import node, static
from mkvjax._base.threefry import Words
from mkvjax._trace.fusion import apart
from mkvjax._trace.split import by_rows, without_unit_axes

from .means import means_of_rows


@node
class Setting:
    """Where a step runs. It decides the forms that are used, and no value beyond rounding."""

    platform: str = static()
    clouds: int = static()  # side by side, on one device
    # Whether a step ends the turn of a loop. It must then write in place, or the state is copied.
    is_lone: bool = static(default=False)

    def each(self, function: Callable[..., Any], *columns: Any) -> Any:
        """`function` of each particle. They lie along the last axis of arguments and results."""
        if self.platform != "cpu" and not self.is_lone:
            return by_rows(function, *columns)
        return jax.vmap(lambda *one: without_unit_axes(lambda: function(*one)), -1, -1)(*columns)

    def moved(
        self, moves: Bool[Array, "*n"], function: Callable[..., Any], x: Array, *rest: Any
    ) -> tuple[Array, Any]:
        """As `each`. The first of two results is a new `x`, which counts only where it `moves`."""
        if self.platform == "cpu":  # Choosing within would turn the layout of the state.
            new, others = self.each(function, x, *rest)
            return jnp.where(moves[None] if moves.ndim else moves, new, x), others

        def chosen(x: Array, own: Array | None, *rest: Any) -> tuple[Array, Any]:
            new, others = function(x, *rest)
            return jnp.where(moves if own is None else own, new, x), others

        return self.each(chosen, x, moves if moves.ndim else None, *rest)

    def stored(self, values: PyTree[Array]) -> PyTree[Array]:
        """The same. A CPU then computes them once, and not within each loop that reads them."""
        return apart(lambda same: same, values) if self.platform == "cpu" else values

    def means(self, values: PyTree[Inexact[Array, "... n"]]) -> PyTree[Inexact[Array, "..."]]:
        """Over the particles."""
        tables, structure = jax.tree.flatten(values)
        means = [t.mean(-1) for t in tables] if self.platform == "cpu" else means_of_rows(tables)
        return jax.tree.unflatten(structure, means)


ALONE_ON_A_CPU = Setting("cpu", 1)


class Epoch(NamedTuple):
    """From this age on, at which it was this time, all steps have had their present length."""

    age: Int[Array | np.ndarray, "*segments"]
    time: Float[Array | np.ndarray, "*segments"]


class Tick(NamedTuple):
    """What a step is told. A block may run past the horizon, and is then not `active`."""

    step: Int[Array, ""]  # of this run, and so the place in the key's noise
    age: Int[Array, ""]  # the cloud's time, in steps
    dt: Float[Array, ""]
    active: Bool[Array, ""]
    counted: Bool[Array, ""]
    key: Words
    setting: Setting
    batch_step: Int[Array, ""] | None = None  # whose batch of the model it takes, if not its own
    epoch: Epoch | None = None  # if the time is not just its age times dt
    shocks: Any = None  # what it draws besides the particles' own increments, for each substep

    def elapsed(self, ahead: Any = 0) -> Float[Array, ""]:
        """The time since the start, this share of the step on."""
        age, time = self.epoch or (0, 0)
        return time + ((self.age - age).astype(self.dt.dtype) + ahead) * self.dt

    def choose(self, new: Any, old: Any) -> Any:
        """The pytree `new` if this step is active, and else `old`."""
        return jax.tree.map(lambda a, b: jnp.where(self.active, a, b), new, old)

    def divided(self, parts: int, offset: Array | int) -> "Tick":
        """That of one of the shorter steps within this one."""
        step, age = (parts * count + offset for count in (self.step, self.age))
        epoch = self.epoch and self.epoch._replace(age=parts * self.epoch.age)
        shocks = jax.tree.map(lambda each: each[offset], self.shocks)
        return self._replace(step=step, age=age, dt=self.dt / parts, epoch=epoch, shocks=shocks)
