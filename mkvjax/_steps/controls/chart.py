"""The few functions of a particle from which controls are built, and the generator's action."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.node import node, static
from mkvjax._base.numerics import times
from mkvjax._problem.discontinuities import is_smooth
from mkvjax._problem.equation import Equation
from mkvjax._problem.velocities import marked
from mkvjax._trace.continuity import Continuity, continuity_of
from mkvjax._trace.degree import degree_of

_MOST_COORDINATES, _MOST_OF_A_FUNCTION = 10, 4
# In standard deviations. Nothing exceeds its bound, so no tail can spoil a control's average. The
# last leaves polynomials nearly as they are, and the first suits a steep potential.
BOUNDS = (1.5, 2.5, 40.0)
# A wall's coordinate is squared, so high powers reach much further, and with them the step's bias.
_WIDEST_AT_A_WALL = 10.0
_FEW_MOTIONS = 4

Row = Float[Array, " n"]


def bounds_for(equation: Equation) -> Float[np.ndarray, " bounds"]:
    widest = _WIDEST_AT_A_WALL if equation.layout.walled.any() else np.inf
    return np.minimum(BOUNDS, widest).astype(equation.dtype)


def level_chart(equation: Equation, x: Float[Array, " d"]) -> Float[Array, " chart"]:
    """The domain's, which also does not change when a velocity turns at a wall."""
    turning = marked([velocity for _, velocity in equation.bounces], len(x))
    return equation.space.chart(jnp.where(turning, x**2, x) if turning.any() else x)


def generated(
    raw: Callable[[Float[Array, " d"]], Float[Array, " m"]],
    equation: Equation,
    x: Float[Array, " d"],
    drift: Float[Array, " d"],
    noises: list[tuple[Array, int]],
) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, "k m"]]:
    """Some functions, their generators, and their slopes along each motion of each noise."""
    space = equation.space

    def functions(x: Float[Array, " d"]) -> Float[Array, " m"]:
        return raw(space.fold(x) if space.curved.any() else x)

    def along(noise: Array, unit: Float[Array, " k"]) -> tuple[Array, Array]:
        direction = space.tangent(x, times(noise, unit))
        return jax.jvp(lambda x: jax.jvp(functions, (x,), (direction,))[1], (x,), (direction,))

    (values, drifts), found = jax.jvp(functions, (x,), (drift,)), []
    for noise, motions in noises:
        units: Any = np.eye(motions, dtype=x.dtype)
        if motions > _FEW_MOTIONS:
            slopes, bends = jax.vmap(along, (None, 0))(noise, units)
            drifts, found = drifts + bends.sum(0) / 2, [*found, slopes]
        else:
            slopes, bends = zip(*(along(noise, unit) for unit in units), strict=True)
            drifts, found = drifts + sum(bends) / 2, [*found, jnp.stack(slopes)]
    return values, drifts, jnp.concatenate(found)


@node
class Chart:
    """Some coordinates, then some of the features and of f; all centred, scaled and bounded."""

    centre: Float[Array, " m"]
    slope: Float[Array, " m"]  # 0 for what is not smooth
    bound: Float[Array, ""]
    sizes: tuple[int, int, int] = static()

    @classmethod
    def blank(cls, equation: Equation) -> "Chart":
        layout = equation.layout
        count = equation.dim + int(layout.periodic.sum())

        def size(name: str, total: int) -> int:
            """None if the coordinates' powers make it, or if it need not be level at a wall."""
            program = equation.programs.get(name)
            if program is None or layout.walled.any() or program.keywords_read:
                return 0
            is_made = degree_of(program) <= (2 if count <= 5 else 1) + 2 * (count <= 2)
            # What is only singular is searched later, among the particles.
            may_jump = name == "f" and continuity_of(program) == Continuity.UNKNOWN
            is_rough = program.is_opaque or may_jump
            return 0 if (is_made and count <= _MOST_COORDINATES) or is_rough else total

        signature = equation.signature
        own = size("features", signature.feature_size), size("f", signature.outputs.size)
        sizes = min(count, _MOST_COORDINATES), *(min(each, _MOST_OF_A_FUNCTION) for each in own)
        zeros: Any = np.zeros(sum(sizes), equation.dtype)
        bound: Any = np.asarray(BOUNDS[1], equation.dtype)
        return cls(zeros, zeros, bound, (sizes[0], sizes[1], sizes[2]))

    def around(self, equation: Equation, points: Float[Array, "n d"]) -> "Chart":
        """Fitted to particles in equilibrium."""

        def raw(x: Float[Array, " d"]) -> Float[Array, " m"]:
            return self._raw(equation, equation.space.fold(x))

        levels = np.array([0.02, 0.25, 0.5, 0.75, 0.98], equation.dtype)
        least, lower, centre, upper, most = jnp.quantile(jax.vmap(raw)(points), levels, axis=0)
        scale = jnp.maximum((upper - lower) / 1.35, (most - least) / 6)
        counts = scale > 256 * float(np.finfo(equation.dtype).eps) * jnp.abs(centre)
        if any(self.sizes[1:]):
            is_own = np.arange(len(scale)) < self.sizes[0]
            counts &= is_smooth(raw, points) | is_own
        slope = jnp.where(counts, 1 / jnp.where(counts, scale, 1), 0)
        return dataclasses.replace(self, centre=jnp.where(counts, centre, 0), slope=slope)

    def generated(
        self, equation: Equation, x: Float[Array, " d"], drift: Float[Array, " d"], noise: Array
    ) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, "k m"]]:
        """The functions before scaling, their generators, and their slopes along each motion."""
        noises = [(noise, equation.signature.brownian_motions)]
        return generated(functools.partial(self._raw, equation), equation, x, drift, noises)

    def bounded(
        self,
        raw: Float[Array, "m n"],
        generated: Float[Array, "m n"],
        slopes: Float[Array, "k m n"],
    ) -> tuple[list[Row], list[Row], Callable[[int, int], Row]]:
        """The functions and their generators, and the covariation of any two, from those."""

        def scaled(place: int, row: Array) -> Array:
            return jnp.where(self.slope[place] > 0, row * self.slope[place], 0)

        @functools.cache
        def covariation(a: int, b: int) -> Row:
            if len(slopes) > _FEW_MOTIONS:
                return jnp.sum(scaled(a, slopes[:, a]) * scaled(b, slopes[:, b]), 0)
            terms = (scaled(a, slopes[k, a]) * scaled(b, slopes[k, b]) for k in range(len(slopes)))
            return functools.reduce(jnp.add, terms)

        values, drifts, rises, squeeze = [], [], [], self.bound**-2
        for a in range(len(raw)):
            z = scaled(a, raw[a] - self.centre[a])
            shrink = jax.lax.rsqrt(1 + z**2 * squeeze)
            values.append(z * shrink)
            rises.append(shrink**3)
            bend = -1.5 * squeeze * values[a] * shrink * covariation(a, a)
            drifts.append(rises[a] * (scaled(a, generated[a]) + bend))
        return values, drifts, functools.cache(lambda a, b: rises[a] * rises[b] * covariation(a, b))

    def _raw(self, equation: Equation, x: Float[Array, " d"]) -> Float[Array, " m"]:
        found = [level_chart(equation, x)[: self.sizes[0]]]
        for name, size in zip(("features", "f"), self.sizes[1:], strict=True):
            if size:
                program = equation.programs[name]
                leaves = jax.tree.leaves(program(x))
                flat = [jnp.asarray(leaf.real, x.dtype).ravel() for leaf in leaves]
                found.append(jnp.concatenate(flat * 2)[:size])
        return jnp.concatenate(found)
