import abc
from typing import Any

from jaxtyping import Array, Float

from mkvjax._problem.equation import Signature
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field


class AbstractScheme(abc.ABC):
    """Takes the particles of a cloud one step on."""

    def check(self, signature: Signature) -> None:
        """Raises if the scheme would be wrong for this model."""
        return None

    def start(self, no_noise: Float[Array, "k n"]) -> Any:
        """What the scheme carries between steps."""
        return None

    def step(
        self, field: Field, x: Columns, law: Law, carried: Any, noise: Float[Array, "k n"]
    ) -> tuple[Columns, Any, Columns]:
        equation, dt = field.equation, field.tick.dt

        def move(x: Float[Array, " d"], law: Law, increment: Array) -> tuple[Array, Array]:
            drift = equation.drift(x, law)
            step = self.displacement(drift, dt) + equation.kick(x, law, increment, dt)
            return x + step, drift

        carried, increments = self.increment(carried, noise)
        moved, drift = field.moved(move, x, law, increments)
        return moved, carried, drift

    def increment(self, carried: Any, noise: Float[Array, "k n"]) -> tuple[Any, Array]:
        """What to carry on, and the increment of this step."""
        return carried, noise

    @abc.abstractmethod
    def displacement(self, drift: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        """How far the drift moves one particle."""
