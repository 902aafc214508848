"""Finds where a kernel on a torus jumps: at half the box, where the nearest image changes sides."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .equation import Equation

_PARTICLES = 4
_LEAST_JUMP = 1e-3  # of the kernel's largest value along the way there
_GAP = 2**-10  # of half the box: far above rounding, and a kernel is straight over so little
_ON_THE_WAY = np.concatenate([2.0 ** -np.arange(4, 12), np.arange(1, 16) / 16])


def has_seams(equation: Equation) -> bool:
    return equation.signature.reads_kernel and bool(equation.layout.periodic.any())


def jumps_at_a_seam(equation: Equation, x: Float[Array, "*n d"]) -> Bool[Array, ""]:
    equation, x = jax.lax.stop_gradient((equation, x.reshape(-1, x.shape[-1])))
    some = x[np.linspace(0, len(x) - 1, _PARTICLES).astype(int)]
    kernel = equation.kernel_under(equation.law_of(some, some[0])._views)
    (low, high), periodic = equation.space.extent(some[0]), equation.layout.periodic
    halves = (
        jnp.where(periodic, high - low, 0)[None] * np.eye(len(low), dtype=x.dtype)[periodic] / 2
    )
    shares = np.append([1 - _GAP, 1 - 2 * _GAP], _ON_THE_WAY)
    shares = np.stack([shares, -shares], 1).astype(x.dtype).reshape(-1, 1)

    def jumps(half: Float[Array, " d"]) -> Bool[Array, ""]:
        # From each particle itself, and from the next, which differs in the other coordinates too.
        targets = jnp.tile(some, (2, 1))
        others = jnp.where(half[None] > 0, targets, jnp.concatenate([some, jnp.roll(some, 1, 0)]))
        sources = others[None] + (shares * half[None])[:, None]
        found = []
        for values in jax.tree.leaves(jax.vmap(jax.vmap(kernel), (None, 0))(targets, sources)):
            ends = 2 * values[:2] - values[2:4]
            least = _LEAST_JUMP * jnp.abs(values).max(initial=0)
            found.append(jnp.any(jnp.abs(ends[0] - ends[1]) > least))
        return jnp.stack(found).any()

    return jax.vmap(jumps)(halves).any()
