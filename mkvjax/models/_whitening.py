"""A root of a cloud's covariance that every cloud has, and its divergence in one particle."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._base.numerics import EXACT, times, weighted_sum

Matrix = Float[Array, "d d"]

# A spread of fewer roundings than this is no spread.
ROUNDINGS = 4
# Two particles could never pass each other, since their spread vanishes where they meet.
_FEWEST_PARTICLES = 3


class Whitening(NamedTuple):
    """As one particle sees it. B is a lower triangle, or a diagonal."""

    root: Float[Array, "d *d"]  # B
    offset: Float[Array, " d"]  # from the cloud's mean, divided by B
    divergence: Float[Array, " d"]  # of each column of B, in this particle's position


def whitening_of(
    x: Float[Array, " d"],
    particles: Float[Array, "n d"],
    weights: Float[Array, " n"],
    is_diagonal: bool = False,
) -> Whitening:
    """Cholesky's factor; or the standard deviations, if the particles are too few for that."""
    count, dim = particles.shape
    if count < _FEWEST_PARTICLES:
        raise ValueError(
            f"KineticALDI needs {_FEWEST_PARTICLES} or more particles in a cloud, got {count}. "
            "Raise particles; Richardson and Multilevel also run clouds of half the size."
        )
    # Measured from one particle, so that rounding scales with the spread and not the offset.
    offsets = particles - particles[:1]
    shift = weighted_sum(weights, offsets)
    offsets, own = offsets - shift[None], x - particles[0] - shift
    variances = weighted_sum(weights, offsets**2)
    floor = _least_spread(variances, weighted_sum(weights, jnp.abs(particles)))
    share = jnp.max(weights)  # The particle's present position has the largest weight.
    if is_diagonal or count <= dim + 1:
        root = jnp.sqrt(variances + floor**2)
        return Whitening(root, own / root, share * own / root)
    rows = jnp.concatenate([jnp.sqrt(weights)[:, None] * offsets, jnp.diag(floor)])
    root, inverse = _root_and_inverse(rows)
    offset = times(inverse, own)
    # The sum of the root's slopes, as they are given below, over this particle's coordinates.
    return Whitening(root, offset, share * jnp.arange(dim, 0, -1, dtype=x.dtype) * offset)


def _least_spread(variances: Float[Array, " d"], sizes: Float[Array, " d"]) -> Float[Array, " d"]:
    """It lets a flat cloud spread: from a point at a scale of 1, and else from its rounding."""
    rounding = ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes
    return jax.lax.stop_gradient(jnp.where(variances > rounding**2, rounding, rounding + 1))


# One cloud at a time: on a CPU, jaxlib 0.10 can deadlock in concurrent batches of LAPACK calls.
@jax.custom_batching.sequential_vmap
def _factored(rows: Float[Array, "m d"]) -> tuple[Matrix, Matrix]:
    upper = jnp.linalg.qr(rows, mode="r")
    root = upper.T * jnp.sign(jnp.diagonal(upper))[None]
    unit = jnp.eye(len(root), dtype=root.dtype)
    return root, jax.scipy.linalg.solve_triangular(root, unit, lower=True)


@jax.custom_jvp
def _root_and_inverse(rows: Float[Array, "m d"]) -> tuple[Matrix, Matrix]:
    """Cholesky's factor of `rows.T @ rows`, by QR, as that product squares the condition number."""
    return _factored(rows)


@_root_and_inverse.defjvp
def _with_slopes(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """dB = B tril(B^-1 dC B^-T), with half of the diagonal."""
    root, inverse = _root_and_inverse(*primals)
    dot = functools.partial(jnp.dot, precision=EXACT)
    half = dot(dot(primals[0], inverse.T).T, dot(tangents[0], inverse.T))
    change = jnp.tril(half) + jnp.tril(half.T, -1)
    return (root, inverse), (dot(root, change), -dot(change, inverse))
