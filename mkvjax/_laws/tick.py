from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.threefry import Words


class Tick(NamedTuple):
    """What a step is told. A block may run past the horizon, and is then not `active`."""

    step: Int[Array, ""]
    dt: Float[Array, ""]
    active: Bool[Array, ""]
    counted: Bool[Array, ""]
    key: Words
