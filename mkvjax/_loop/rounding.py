"""Tells whether a coordinate is so large, beside its steps, that rounding changes its path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._laws.tick import Setting, Tick
from mkvjax._steps.cloud import Cloud, CloudState

from .stepper import Stride

# In spacings of the floats at a particle: how far rounding may hold it from a place of rest.
_HARM = 1024
# The share of a drift that rounding may take. It takes half a spacing a step at most.
_MOST_LOST = 1e-3
# In spacings: noise above this makes the rounding fair, and gains under 2% of variance from it.
_DITHER = 2
# In spacings: a drift or a noise that would move particles less over the run is as good as none.
_VISIBLE = 16


def may_lose_steps(move: Any, position: Any, steps: int) -> Any:
    """From each coordinate's sums of squares. It spares most runs a closer look."""
    is_long = steps > 2 * _VISIBLE
    return is_long and (move < (np.finfo(move.dtype).eps / _MOST_LOST) ** 2 * position).any()


def losses(
    setting: Setting, cloud: Cloud, stride: Stride, span: Array, number: Array, state: CloudState
) -> Float[Array, "5 d"]:
    """Sums over the particles, which `are_lost` reads. The run had `span[0]` steps."""
    (dt, epoch), x, key = stride, state.columns, jnp.stack([number] * 2)
    steps = span[0].astype(dt.dtype)
    tick = Tick(span[0], span[0], dt, jnp.bool(0), jnp.bool(0), key, setting, epoch=epoch)
    spacing, (drift, variance) = abs(jnp.spacing(x)), cloud.coefficients(state, tick)
    push, kick = drift * dt, jnp.sqrt(variance * dt)
    is_coarse = kick < _DITHER * spacing
    # The barrier keeps the compiler from cancelling the two.
    taken = jax.lax.optimization_barrier(x + push) - x
    lost = jnp.where(is_coarse, (push - taken) * jnp.sign(push), 0)
    is_losing = abs(lost.sum(1)) > _MOST_LOST * abs(push).sum(1)
    # A drift that draws a particle back makes up for the loss, at some distance from its true path.
    nudged = x + jnp.where(is_losing[:, None], _HARM * spacing * jnp.sign(push), 0)
    nudged = jax.vmap(cloud.equation.space.fold, 1, 1)(nudged)
    response = abs(cloud.coefficients(state._replace(columns=nudged), tick)[0] * dt - push)
    is_muted = is_coarse & (kick * jnp.sqrt(steps) > _VISIBLE * spacing)
    terms = lost, abs(push), response, _VISIBLE * spacing / steps, is_muted.astype(x.dtype) - 0.5
    return jnp.stack(terms).sum(2)


def are_lost(sums: Float[Array | np.ndarray, "rows 5 d"]) -> Bool[Array | np.ndarray, ""]:
    lost, push, response, harmless, mostly_muted = sums.sum(0)
    is_felt = (abs(lost) > _MOST_LOST * push) & (abs(lost) > response) & (abs(lost) > harmless)
    return (is_felt | (mostly_muted > 0)).any()
