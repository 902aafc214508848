from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mkvjax._problem.law import Law
from mkvjax._problem.model import AbstractModel
from mkvjax.events import Barrier

from ._phase_space import named_coordinates

_COORDINATES = "distance", "alive", "loss"


class SystemicRisk(AbstractModel):
    """Banks that default and drag others down, for a state (X, A, Z) of distance, alive and loss.

        dX = A ((reversion (m - X) - contagion E[Z']) dt + sigma dW + common_sigma dB)
        dZ = -decay Z dt

    X is the distance to default, m the survivors' mean of it, and B a noise common to all. A bank
    starts at (X, 1, 0). When X reaches 0 it stays there, A becomes 0, and Z becomes `decay`. So if
    a share L defaults, each survivor loses `contagion * L`, over a time of about `1 / decay`.
    """

    reversion: float = 1.0
    contagion: float = 0.5
    sigma: float = 0.5
    common_sigma: float = 0.2
    decay: float = 5.0

    def features(self, y: Float[Array, "3"]) -> tuple[Float[Array, ""], ...]:
        distance, alive, loss = named_coordinates(y, *_COORDINATES)
        return alive * distance, alive, loss

    def drift(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3"]:
        distance, alive, loss = named_coordinates(x, *_COORDINATES)
        distances, survivors, losses = law.features
        mean = distances / jnp.where(survivors > 0, survivors, 1)
        pull = self.reversion * (mean - distance) - self.contagion * losses
        return jnp.stack([alive * pull, jnp.zeros_like(alive), -self.decay * loss])

    def diffusion(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3 1"]:
        return self.sigma * _along_the_distance(x)

    def common_diffusion(self, x: Float[Array, "3"], law: Law) -> Float[Array, "3 1"]:
        return self.common_sigma * _along_the_distance(x)

    def events(self) -> list[Barrier]:
        def default(x: Float[Array, "3"], law: Law, key: PRNGKeyArray) -> Float[Array, "3"]:
            zero = jnp.zeros_like(x[0])
            return jnp.stack([zero, zero, x[2] + self.decay * x[1]])

        return [Barrier(level=lambda x, law: x[0], to=default)]

    @staticmethod
    def defaulted(x: Float[Array, "3"]) -> Float[Array, ""]:
        """The observable 1 - A, whose average is the share that has defaulted."""
        return 1 - x[1]

    def _check_start(self, is_random: bool, points: Callable[[], np.ndarray | None]) -> None:
        drawn = points()
        if drawn is None or drawn.shape[1] != len(_COORDINATES):
            return
        for alive in np.setdiff1d(drawn[:, 1], [0, 1])[:1]:
            raise ValueError(
                f"A bank's state is (distance, alive, loss), where alive is 1 or 0, but in x0 it "
                f"is {alive:g}. Start at [1.0, 1.0, 0.0], and spread only the distance."
            )


def _along_the_distance(x: Float[Array, "3"]) -> Float[Array, "3 1"]:
    """One Brownian motion, which moves only the living."""
    return x[1] * jnp.array([[1], [0], [0]], x.dtype)
