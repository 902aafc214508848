from jaxtyping import Array, Float

from mkvjax._base.node import node

from .base import AbstractScheme


@node
class Euler(AbstractScheme):
    """`x' = x + b h + sigma sqrt(h) xi`."""

    def displacement(self, drift: Float[Array, " d"], dt: Float[Array, ""]) -> Float[Array, " d"]:
        return drift * dt
