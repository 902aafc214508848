from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.threefry import Words


class Tick(NamedTuple):
    """What a step is told. A block may run past the horizon, and is then not `active`."""

    step: Int[Array, ""]
    dt: Float[Array, ""]
    active: Bool[Array, ""]
    counted: Bool[Array, ""]
    key: Words

    def choose(self, new: Any, old: Any) -> Any:
        """The pytree `new` if this step is active, and else `old`."""
        return jax.tree.map(lambda a, b: jnp.where(self.active, a, b), new, old)
