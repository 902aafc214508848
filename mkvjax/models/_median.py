"""The median distance in a cloud, without a sort, which is slow on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The median of a larger cloud is that of this many of its particles. Their distances stay in the
# cache, and for normal points their median varies by 3% in one dimension, and by 0.4% in 50.
MOST_PARTICLES = 512

Nearest = Callable[[Float[Array, " d"], Float[Array, " d"]], Float[Array, " d"]]


def median_distance(
    particles: Float[Array, "n d"], weights: Float[Array, " n"], nearest: Nearest
) -> Float[Array, ""]:
    """Over the pairs i != j, each with the product of its weights; zero if there is no pair.

    With equal weights it is NumPy's median. `nearest(x, y)` is the image of y that x sees.
    """
    particles, weights = _at_most(MOST_PARTICLES, particles, jax.lax.stop_gradient(weights))
    count = len(particles)
    if count == 1:
        return jnp.zeros((), particles.dtype)

    def square(x: Float[Array, " d"], y: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.sum((x - nearest(x, y)) ** 2)

    # Equal weights become ones, whose sums are exact.
    weights = jnp.where(weights == weights.max(), 1, weights / weights.max())
    squares, shares = _pairs(square, jax.lax.stop_gradient(particles), weights)
    # Only the two middle pairs are measured again, and so differentiated.
    shift, first = jnp.divmod(_middle(squares.ravel(), shares.ravel()), count)
    middle = jax.vmap(square)(particles[first], particles[(first + shift + 1) % count])
    is_apart = (middle > 0) & (shares > 0).any()
    return jnp.where(is_apart, jnp.sqrt(jnp.where(is_apart, middle, 1)), 0).mean()


def _at_most(
    most: int, particles: Float[Array, "n d"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "few d"], Float[Array, " few"]]:
    """All that have a weight if they are so few, and else some that are evenly spaced."""
    if len(particles) <= most:
        return particles, weights
    ranks, places = jnp.cumsum(weights > 0, dtype=np.int32), jnp.arange(most, dtype=np.int32)
    stride, rest = jnp.divmod(jnp.maximum(ranks[-1], most), most)
    wanted = places * stride + places * rest // most + 1
    chosen = jnp.minimum(jnp.searchsorted(ranks, wanted), len(particles) - 1)
    return particles[chosen], jnp.where(wanted <= ranks[-1], weights[chosen], 0)


def _pairs(
    square: Callable[[Array, Array], Array],
    particles: Float[Array, "n d"],
    weights: Float[Array, " n"],
) -> tuple[Float[Array, "shifts n"], Float[Array, "shifts n"]]:
    """Each pair once, as particles i and i + shift around a ring, and the pair's weight."""
    count, columns = len(particles), particles.T
    ring, weights_around = jnp.tile(columns, 2), jnp.tile(weights, 2)

    def row(shift: Int[Array, ""]) -> tuple[Array, Array]:
        others = jax.lax.dynamic_slice_in_dim(ring, shift, count, axis=1)
        shares = weights * jax.lax.dynamic_slice_in_dim(weights_around, shift, count)
        # Half way round, each pair is met from both ends.
        return jax.vmap(square, 1)(columns, others), jnp.where(
            2 * shift == count, shares / 2, shares
        )

    return jax.lax.map(row, jnp.arange(1, count // 2 + 1, dtype=np.int32))


def _middle(values: Float[Array, " k"], shares: Float[Array, " k"]) -> Int[Array, " 2"]:
    """The places of the lower and the upper median, by bisection on the values' bits.

    Numbers that are not negative are in the order of their bits.
    """
    whole = jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    bits, half = jax.lax.bitcast_convert_type(values, whole.dtype), shares.sum() / 2

    def narrow(low: Int[Array, ""], bit: Int[Array, ""]) -> tuple[Array, None]:
        return jnp.where(jnp.where(bits < low + bit, shares, 0).sum() < half, low + bit, low), None

    powers = jnp.asarray(2 ** np.arange(whole.bits - 2, -1, -1, dtype=whole.dtype))
    lower, _ = jax.lax.scan(narrow, jnp.zeros((), whole.dtype), powers)
    above = jnp.where((bits > lower) & (shares > 0), bits, whole.max).min()
    upper = jnp.where(jnp.where(bits <= lower, shares, 0).sum() > half, lower, above)
    places = jnp.arange(len(values), dtype=np.int32)
    return jnp.stack(
        [jnp.where((bits == each) & (shares > 0), places, 0).max() for each in (lower, upper)]
    )
