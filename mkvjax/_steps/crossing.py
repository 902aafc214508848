"""Whether a step has met a barrier, also on its way, and where."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.numerics import times
from mkvjax._problem.equation import Equation
from mkvjax._problem.events import Event
from mkvjax._problem.law import Law
from mkvjax._problem.optional import COMMON
from mkvjax._problem.signature import OF_THE_CLOUD

from .field import Columns, Field

_ROUNDINGS = 4  # that folding into a domain may move a particle which is at rest


class Crossing(NamedTuple):
    chance: Float[Array, "*n"]  # NaN if the level is
    point: Float[Array, "d *n"]  # on the barrier, unless the step began beyond it
    unused: Float[Array, "*n"]  # the share of the step after that point, if no noise hides it
    level: Float[Array, "*n"]  # at the start
    is_at_rest: Bool[Array, "*n"]  # as far as the level can tell


def crossing_of(
    field: Field, event: Event, x: Columns, law: Law, end: Columns, increments: Float[Array, "k n"]
) -> Crossing:
    """Of steps from x, which were driven by these increments."""
    equation, dt = field.equation, field.tick.dt
    end_law, loads = law_at_the_end(field, event, law, end), _common_loads(field, event, x, law)

    def one(x: Array, law: Law, end: Array, increments: Array, loads: Any) -> Crossing:
        end = equation.space.nearest(x, end)
        before, slope = jax.value_and_grad(equation.trigger, 1)(event, x, law)
        after = equation.trigger(event, end, end_law)
        variance, direction = _noise_along(equation, x, law, slope, loads)
        is_noisy, gaps = variance > 0, jnp.maximum(before, 0) * jnp.maximum(after, 0)
        bridged = jnp.exp(-2 * gaps / jnp.where(is_noisy, variance * dt, 1))
        chance = jnp.where(after <= 0, 1, jnp.where(is_noisy, bridged, 0))
        if equation.layout.walled.any():  # A wall would hide a step through a barrier beside it.
            step = equation.drift(x, law) * dt + equation.kick(x, law, increments, dt)
            is_mirrored = (equation.space.excludes(x + step) & equation.layout.walled).any()
            chance = jnp.where(is_mirrored & (before + jnp.sum(slope * step) <= 0), 1, chance)
        # Back along the noise, which leaves all else its whole step; or else along the step.
        direction = jnp.where(is_noisy, direction, end - x)
        rise = jnp.where(is_noisy, jnp.sum(slope * direction), after - before)
        is_met = (before > 0) & (rise != 0) & jnp.isfinite(after) & (is_noisy | (after <= 0))
        back = jnp.where(is_met, after, 0) * (direction / jnp.where(is_met, rise, 1))
        rounding = _ROUNDINGS * float(np.finfo(x.dtype).eps) * jnp.sum(abs(slope * x))
        is_at_rest = ~is_noisy & (abs(jnp.sum(slope * (end - x))) <= rounding)
        chance = jnp.where(jnp.isnan(before) | jnp.isnan(after), jnp.nan, chance)
        unused = jnp.where(is_met & ~is_noisy, after, 0) / jnp.where(is_met, rise, 1)
        return Crossing(chance, end - back, unused, before, is_at_rest)

    return field.by_rows(one, x, law, end, increments, loads)


def law_at_the_end(field: Field, event: Event, law: Law, end: Columns) -> Law:
    """For a level, which never reads the kernel."""
    if field.equation.programs[event.trigger].keywords_read & OF_THE_CLOUD:
        return field.law_at(end, 1)._with(kernel=None)
    return field.at_the_end(law)._with(kernel=None)


def _noise_along(
    equation: Equation, x: Array, law: Law, slope: Array, loads: Float[Array, " motions"] | None
) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """The rate at which the level gains variance, and its covariation with the particle."""
    slope, scales = equation.space.tangent(x, slope), equation.noises(x, law)
    each = [times(scale.T, slope) for scale in scales]
    each = each if loads is None else [each[0], loads]
    direction = sum(map(times, scales, each), jnp.zeros_like(x))
    variance = sum((jnp.sum(load**2) for load in each), jnp.zeros((), x.dtype))
    return variance, equation.space.tangent(x, direction)


def _common_loads(
    field: Field, event: Event, x: Columns, law: Law
) -> Float[Array, "motions n"] | None:
    """How each common motion moves a level that reads the cloud, which it moves as a whole."""
    equation, count = field.equation, field.equation.signature.common_motions
    if not (count and equation.programs[event.trigger].keywords_read & OF_THE_CLOUD):
        return None

    def levels(x: Columns) -> Float[Array, " n"]:
        return field.each(lambda *one: equation.trigger(event, *one), x, field.law_at(x, 0))

    def load(unit: Float[Array, " motions"]) -> Float[Array, " n"]:
        def shove(x: Array, law: Law) -> Array:
            scale = equation.programs[COMMON](x, **law._views)
            return equation.space.tangent(x, times(scale, unit))

        return jax.jvp(levels, (x,), (field.each(shove, x, law),))[1]

    return jax.vmap(load)(jnp.eye(count, dtype=x.dtype))
