from typing import Any

from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field

from .base import AbstractScheme


class AbstractEuler(AbstractScheme):
    """Euler's step, of which a variant changes a part."""

    def step(
        self, field: Field, x: Columns, law: Law, carried: Any, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Any, Columns]:
        equation, dt = field.equation, field.tick.dt

        def move(x: Float[Array, " d"], law: Law, increment: Array) -> tuple[Array, Array]:
            drift = equation.drift(x, law)
            push, kick = drift * dt, equation.kick(x, law, increment, dt)
            return equation.moved(x, law, self.shift(equation, x, law, push, kick, dt)), drift

        carried, increments = self.increment(carried, noise)
        moved, drift = field.moved(move, x, law, increments)
        return moved, carried, drift

    def increment(self, carried: Any, noise: Float[Array, "k n"]) -> tuple[Any, Array]:
        """What to carry on, and the increment of this step."""
        return carried, noise

    def shift(
        self, equation: Equation, x: Array, law: Law, push: Array, kick: Array, dt: Array
    ) -> Float[Array, " d"]:
        """One particle's move, from the drift's push and the noise's kick."""
        return push + kick


@node
class Euler(AbstractEuler):
    """`x' = x + b h + sigma sqrt(h) xi`."""

    is_affine = True
