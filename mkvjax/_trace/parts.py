"""A kernel in three stages: work on x alone, work on y alone, and work on the pair."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from .jaxprs import CALLS
from .kernel import Kernel
from .staging import inlined, staged

_CALLS = CALLS | {"checkpoint": "jaxpr", "remat2": "jaxpr"}


class Parts(NamedTuple):
    """They have lost the kernel's rules for derivatives."""

    of_x: Jaxpr
    of_y: Jaxpr
    of_a_pair: Jaxpr  # of the results of `of_y`, of those of `of_x`, and of the constants
    constants: list[Any]

    @classmethod
    def of(cls, kernel: Kernel, constants: Sequence[Any]) -> "Parts":
        whole, constants = inlined(kernel.jaxpr, constants, _CALLS)
        *fixed, x, y = whole.invars
        of_x, rest = staged(whole, [x], fixed)
        of_y, rest = staged(rest, [y], fixed)
        return cls(of_x, of_y, rest, constants)

    def of_targets(self, targets: Float[Array, "n d"]) -> list[Float[Array, "... n"]]:
        return self._of_each(self.of_x, targets)

    def of_sources(self, sources: Float[Array, "m d"]) -> list[Float[Array, "... m"]]:
        return self._of_each(self.of_y, sources)

    def pair(self, xs: Sequence[Array], ys: Sequence[Array]) -> list[Array]:
        return self._run(self.of_a_pair, *ys, *xs)

    def _of_each(self, jaxpr: Jaxpr, points: Float[Array, "n d"]) -> list[Array]:
        """Along the axis that a drift is mapped over, so that XLA finds work which they share."""
        return jax.vmap(lambda point: self._run(jaxpr, point), -1, -1)(points.T)

    def _run(self, jaxpr: Jaxpr, *arguments: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*arguments, *self.constants)
