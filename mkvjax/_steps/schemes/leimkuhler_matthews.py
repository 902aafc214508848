from jaxtyping import Array, Float

from mkvjax._base.node import node
from mkvjax._problem.equation import Signature

from .base import AbstractScheme


@node
class LeimkuhlerMatthews(AbstractScheme):
    """`x' = x + b h + sigma sqrt(h) (xi + xi') / 2`, where `xi'` serves the next step too.

    The first `xi` is 0. For a gradient drift, stationary averages have a bias of order h^2.
    """

    def check(self, signature: Signature) -> None:
        if not signature.constant_noise:
            raise ValueError(
                "The leimkuhler-matthews scheme needs constant noise, but this model's diffusion "
                "depends on the position or the law. Use scheme='euler' or 'tamed-euler'."
            )

    def start(self, no_noise: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return no_noise

    def increment(self, carried: Array, noise: Float[Array, "k n"]) -> tuple[Array, Array]:
        return noise, (carried + noise) / 2

    def displacement(self, drift: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        return drift * dt
