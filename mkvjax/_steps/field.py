"""The equation as a scheme sees it, for one cloud during one step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mkvjax._laws.tick import Tick
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._trace.split import by_rows

Columns = Float[Array, "d n"]


class Field(NamedTuple):
    """Its methods call `function(x, law, *rest)` for each particle, along the last axis."""

    equation: Equation
    tick: Tick
    moves: Bool[Array, "*n"]
    law_at: Callable[[Columns, Any], Law]  # were the particles there, this share of the step on

    def at_the_end(self, law: Law) -> Law:
        """The same law, with the time at which the step ends."""
        return law._with(time=self.equation.time(self.tick.elapsed(1)))

    def each(self, function: Callable[..., Any], x: Columns, law: Law, *rest: Any) -> Any:
        return self.tick.setting.each(*_by_particle(function, x, law), *rest)

    def by_rows(self, function: Callable[..., Any], x: Columns, law: Law, *rest: Any) -> Any:
        """As `each`, for one that mixes the coordinates much, which a CPU does badly as an axis."""
        return by_rows(*_by_particle(function, x, law), *rest)

    def moved(
        self, function: Callable[..., tuple[Array, Any]], x: Columns, law: Law, *rest: Any
    ) -> tuple[Columns, Any]:
        """The first result is where the step ends."""
        return self.tick.setting.moved(self.moves, *_by_particle(function, x, law), *rest)

    def drift(self, x: Columns, law: Law) -> Columns:
        return self.each(self.equation.drift, x, law)

    def kick(self, x: Columns, law: Law, noise: Float[Array, "k n"], dt: Array) -> Columns:
        return self.each(lambda x, law, own: self.equation.kick(x, law, own, dt), x, law, noise)

    def shifted(self, x: Columns, law: Law, steps: Columns) -> Columns:
        """Where these steps end, within the domain."""
        return self.moved(lambda *one: (self.equation.moved(*one), None), x, law, steps)[0]


def _by_particle(function: Callable[..., Any], x: Columns, law: Law) -> tuple[Any, Columns, Any]:
    """Each particle has its own row of the kernel's view."""

    def one(x: Float[Array, " d"], kernel: Any, *rest: Any) -> Any:
        return function(x, law._with(kernel=kernel), *rest)

    return one, x, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), law._kernel)
