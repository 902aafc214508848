import abc
from typing import Any

from jaxtyping import Array, Float

from mkvjax._problem.equation import Signature


class AbstractScheme(abc.ABC):
    """A step is `x + displacement(drift, dt) + diffusion @ increment * sqrt(dt)`."""

    def check(self, signature: Signature) -> None:
        """Raises if the scheme would be wrong for this model."""
        return None

    def start(self, no_noise: Float[Array, "k n"]) -> Any:
        """What the scheme carries between steps."""
        return None

    def increment(self, carried: Any, noise: Float[Array, "k n"]) -> tuple[Any, Array]:
        """What to carry on, and the increment of this step."""
        return carried, noise

    @abc.abstractmethod
    def displacement(self, drift: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        """How far the drift moves one particle."""
