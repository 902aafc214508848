"""What a few evaluations near the start tell of a model, before anything is run."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.compile import call
from mkvjax._problem.equation import Equation
from mkvjax._steps.schemes import Purpose
from mkvjax._steps.schemes.lognormal import is_quiet_at

_POINTS, _MOST_DIRECTIONS = 16, 16
_BATCHES, _POINTS_IN_A_LAW = 64, 128  # They give a variance to a fifth, and a mean to a tenth.
_ROOM = 1.25  # A step's close encounters must become rare quickly, and not only in the limit.
_GAPS = (1e-2, 1e-3, 1e-4, 1e-5)  # of the points' size


class Singularity(NamedTuple):
    """The drift grows as `distance ** -power` when two particles meet in `dim` coordinates."""

    power: float
    dim: int

    @property
    def is_integrable(self) -> bool:
        return self.dim > _ROOM * self.power

    def __str__(self) -> str:
        return (
            f"the interaction is singular: it grows as distance^-{self.power:.2g} where two "
            f"particles meet, in {self.dim} dimension{'s' * (self.dim > 1)}."
        )


def first_purpose(equation: Equation, is_singular: bool) -> Purpose:
    positions = [q for q, velocity in equation.velocities if equation.layout.free[velocity]]
    if positions or equation.layout.walled.any():
        is_noisy, fades = map(np.asarray, call(_noise_near_start, equation))
        if fades.any():
            return Purpose.FADING_NOISE
        if positions and not is_noisy[positions].any():
            return Purpose.KINETIC
    return Purpose.STEEP if is_singular else Purpose.ANY


def singularity_of(equation: Equation) -> Singularity | None:
    if not equation.signature.reads_atoms or equation.is_opaque:
        return None
    drifts = np.asarray(call(_close_encounters, equation), float)
    # What each tenfold approach adds, first with no coordinate held apart.
    rises = np.linalg.norm(np.diff(drifts, axis=1), axis=2)
    if not (rises[0, -1] > 2 * rises[0, -2] > 4 * rises[0, -3] > 0):
        return None
    if rises[0, -1] < np.linalg.norm(drifts[0, 0]):  # That may be rounding.
        return None
    dim = np.sum(rises[1:, -1] < rises[0, -1] / 10) + equation.dim - len(rises[1:])
    return Singularity(math.log10(rises[0, -1] / rises[0, -2]), max(1, int(dim)))


def batch_noise_rates(equation: Equation, particles: Float[np.ndarray, "n d"]) -> np.ndarray:
    """Times dt, the variance that batches add to each coordinate's step, over the noise's."""
    if not equation.signature.reads_batch:
        return np.zeros(1)
    added, own = map(np.asarray, call(_step_variances, equation, particles[:_POINTS_IN_A_LAW]))
    return np.where(added > 0, added / own, 0)


def _step_variances(equation: Equation, points: Float[Array, "n d"]) -> tuple[Array, Array]:
    """By coordinate: that of the drift among batches, and that of the noise."""

    def at(x: Float[Array, " d"], step: Array) -> tuple[Array, Array]:
        law = equation.law_of(points, x, step)
        return equation.drift(x, law), equation.noise_variances(x, law)

    def under(step: Array) -> tuple[Array, Array]:
        return jax.vmap(at, (0, None))(points[:_POINTS], step)

    drifts, variances = jax.lax.map(under, jnp.arange(_BATCHES, dtype=np.uint32))
    # Less the first, so that a drift that no batch changes has none at all.
    return (drifts - drifts[:1]).var(0).mean(0), variances.mean((0, 1))


def spread_points(equation: Equation) -> tuple[Float[Array, "n d"], Float[Array, ""]]:
    """Around the start, and apart even if that is one point; and their size."""
    points = equation.first_points(_POINTS)
    size = jnp.where(points.any(), jnp.abs(points).max(), 1)
    offsets = np.random.default_rng(0).uniform(-0.3, 0.3, points.shape).astype(equation.dtype)
    return jax.vmap(equation.space.fold)(points + size * offsets), size


def _noise_near_start(equation: Equation) -> tuple[Bool[Array, " d"], Bool[Array, " d"]]:
    """Whether each coordinate has noise, and whether that fades at one of its walls."""
    points, _ = spread_points(equation)

    def at(x: Float[Array, " d"]) -> tuple[Array, Array]:
        law = equation.law_of(points, x)
        is_noisy, fades = equation.noise_variances(x, law) > 0, jnp.zeros(len(x), bool)
        for wall in equation.space.extent(x) if equation.layout.walled.any() else ():
            fades |= is_quiet_at(equation, x, law, jnp.where(jnp.isinf(wall), x, wall))
        return is_noisy, is_noisy & fades

    is_noisy, fades = jax.vmap(at)(points)
    return is_noisy.any(0), fades.any(0)


def _close_encounters(equation: Equation) -> Float[Array, "directions gaps d"]:
    """A particle's drift as another comes near: in all coordinates, and in all but each one."""
    points, size = spread_points(equation)
    count = min(equation.dim, _MOST_DIRECTIONS)
    apart = 0.1 * np.eye(count + 1, equation.dim, -1)
    slant = np.linspace(1, 2, equation.dim)
    offsets = (apart[:, None] + np.outer(_GAPS, slant)).astype(equation.dtype)

    def drift(offset: Float[Array, " d"]) -> Float[Array, " d"]:
        cloud = points.at[1].set(equation.space.fold(points[0] + size * offset))
        return equation.drift(points[0], equation.law_of(cloud, points[0]))

    return jax.vmap(jax.vmap(drift))(jnp.asarray(offsets))
