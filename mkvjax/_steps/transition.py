"""The density of one particle's Euler step."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mkvjax._base.numerics import times
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law

Point = Float[Array, " d"]
_LOG_ROOT = math.log(2 * math.pi) / 2


def log_transition(equation: Equation, dt: Array, x: Point, law: Law, y: Point) -> Float[Array, ""]:
    """From x to y, summed over the nearest ends of a step that the domain would take to y."""
    space, kinds = equation.space, equation.layout
    push = space.tangent(x, equation.drift(x, law) * dt)
    scale = equation.diffusion(x, law) * jnp.sqrt(dt)
    if equation.bounces:
        y = jnp.where(equation.turns(x, law, x + push), -y, y)
    y, log_jacobian = space.unfolded(x, space.nearest(x + push, y))
    ends = jnp.stack([y, *(space.images(y) if (kinds.walled | kinds.periodic).any() else ())])
    exists = jnp.isfinite(ends).at[0].set(True)
    kicks = (jnp.where(exists, ends, y[None]) - x[None]) - push[None]
    if scale.ndim < 2 and not kinds.curved.any():
        return _independent(jnp.broadcast_to(scale, x.shape), kicks, exists)
    root = scale if scale.ndim == 2 else jnp.diag(jnp.broadcast_to(scale, x.shape))
    correction = jnp.zeros((), x.dtype)
    if kinds.curved.any():
        # A noise of known size along each normal, which no step has, fills the tangent plane up.
        along = jax.vmap(space.tangent, (None, 1), 1)
        root, identity = along(x, root), jnp.eye(len(x), dtype=x.dtype)
        is_noisy, size = (root[np.flatnonzero(kinds.curved)] != 0).any(), jnp.sqrt(dt)
        normals = jnp.where(is_noisy, identity - along(x, identity), 0)
        root = jnp.concatenate([root, size * normals], 1)
        correction = jnp.trace(normals) * (jnp.log(size) + _LOG_ROOT)
        correction += jnp.where(is_noisy, log_jacobian.sum(), 0)
    return (
        _correlated(root, kicks, exists, np.flatnonzero(kinds.walled | kinds.periodic)) + correction
    )


def _independent(
    scale: Point, kicks: Float[Array, "images d"], exists: Bool[Array, "images d"]
) -> Float[Array, ""]:
    is_noisy = scale != 0
    scale = jnp.abs(jnp.where(is_noisy, scale, 1))
    exponents = -((kicks / scale[None]) ** 2) / 2
    summed = exponents[0] if len(kicks) == 1 else jax.nn.logsumexp(exponents, 0, where=exists)
    return jnp.where(is_noisy, summed - jnp.log(scale) - _LOG_ROOT, 0).sum()


def _correlated(
    root: Float[Array, "d k"],
    kicks: Float[Array, "images d"],
    exists: Bool[Array, "images d"],
    bounded: np.ndarray,
) -> Float[Array, ""]:
    """Of the images, it takes those that differ in one of the `bounded` coordinates."""
    alone = np.eye(len(root), dtype=bool)[bounded]
    kicks = jnp.concatenate(
        [kicks[:1], *(jnp.where(alone, row[None], kicks[:1]) for row in kicks[1:])]
    )
    # Rounding leaves far less of a row that the others determine.
    least = float(np.finfo(root.dtype).eps) ** (4 / 3) * jnp.sum(root**2, 1)

    def condition(so_far: tuple[Array, Array], place: Array) -> tuple[Any, Any]:
        """On one more coordinate, as Gram and Schmidt would."""
        rows, kicks = so_far
        variance = jnp.sum(rows[place] ** 2)
        is_quiet = variance <= least[place]
        variance = jnp.where(is_quiet, 1, variance)
        slopes = jnp.where(is_quiet, 0, times(rows, rows[place]) / variance)
        own = -(kicks[:, place] ** 2) / (2 * variance) - jnp.log(variance) / 2 - _LOG_ROOT
        rest = rows - jnp.outer(slopes, rows[place]), kicks - jnp.outer(kicks[:, place], slopes)
        return rest, (jnp.where(is_quiet, 0, own), is_quiet)

    _, (each, is_quiet) = jax.lax.scan(condition, (root, kicks), jax.lax.iota(np.int32, len(root)))
    counts = exists[:1, 0], *((row & ~is_quiet)[bounded] for row in exists[1:])
    return jax.nn.logsumexp(each.sum(0), where=jnp.concatenate(counts))
