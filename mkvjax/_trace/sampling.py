"""The draws of `jax.random`, in forms that a CPU takes a third of the time for.

The bits are the same. JAX's rounds of Threefry are a loop there, and XLA's `log1p` and `erf_inv`,
which make exponentials and normals of them, are slow.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, UInt32

from .fusion import apart
from .jaxprs import equations_in, shape_of
from .rewriting import Replacement, rewritten

# From a key's two words, and a counter's, to two random words.
Cipher = Callable[[Any, Any, Any], tuple[Array, Array]]

_DRAWS = ("random_bits", "random_split")
_MOST_DRAWS = 8  # Each takes some 20 ms to trace and compile.
_MOST_APART = 4  # A short last axis would not vectorise, so these few are drawn one by one.
# Giles, Approximating the erfinv function (2010): in the centre, and in the tails.
_ERF_INV = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)


def with_quick_draws(function: Callable[[], Array], cipher: Cipher) -> Array:
    """Its result."""
    closed = jax.make_jaxpr(function)()
    draws = sum(each.primitive.name in _DRAWS for each in equations_in(closed.jaxpr))

    def rule(equation: JaxprEqn) -> Replacement | None:
        if not 0 < draws <= _MOST_DRAWS:
            return None
        return _written_out(equation, cipher) or _elementary(equation)

    return rewritten(closed.jaxpr, closed.consts, [], rule)[0]


def joined(parts: Any, shape: tuple[int, ...]) -> Array:
    """The parts along new last axes. Unlike a stack, it costs nothing once it is taken apart."""
    places = np.arange(len(parts)).reshape((1,) * parts[0].ndim + shape)
    spread = [part.reshape(part.shape + (1,) * len(shape)) for part in parts]
    whole = jnp.broadcast_to(spread[0], (*parts[0].shape, *shape))
    for place, part in enumerate(spread[1:], 1):
        whole = jnp.where(places == place, part, whole)
    return whole


def _written_out(equation: JaxprEqn, cipher: Cipher) -> Replacement | None:
    if equation.primitive.name not in _DRAWS or not jax.threefry_partitionable.value:
        return None
    (key,), shape = equation.invars, tuple(equation.params["shape"])
    width, count = equation.params.get("bit_width"), math.prod(shape)
    is_threefry = str(getattr(key.aval, "dtype", "")) == "key<fry>"
    if not (is_threefry and width in (None, 32, 64) and 0 < count < 2**32):
        return None

    def at(place: Any, *words: UInt32[Array, "*s"]) -> Array:
        high, low = cipher(words, np.uint32(0), place)
        if width == 64:
            return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
        if width == 32:
            return high ^ low
        # As one complex number both words leave one loop. It is only moved, so its bits stay.
        return jax.lax.complex(high.view(np.float32), low.view(np.float32))

    def replacement(keys: Array) -> list[Array]:
        words = jnp.unstack(jax.random.key_data(keys), axis=-1)
        if count <= _MOST_APART:
            each = [apart(functools.partial(at, np.uint32(n)), *words) for n in range(count)]
            whole = functools.partial(joined, shape=shape)
        else:
            places = jax.lax.iota(np.uint32, count).reshape((1,) * len(shape_of(key)) + shape)
            words = [word.reshape(word.shape + (1,) * len(shape)) for word in words]
            each, whole = [apart(at, places, *words)], operator.itemgetter(0)
        if width:
            return [whole(each)]
        words = [whole([part(n).view(np.uint32) for n in each]) for part in (jnp.real, jnp.imag)]
        return [jax.random.wrap_key_data(joined(words, (2,)), impl="threefry2x32")]

    return replacement


def _elementary(equation: JaxprEqn) -> Replacement | None:
    function = {"log1p": _log1p, "erf_inv": _erf_inv}.get(equation.primitive.name)
    result: Any = function and equation.outvars[0].aval
    if function is None or result.dtype != np.float32 or result.weak_type:
        return None
    return lambda x: [function(jnp.asarray(x))]


def _log1p(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    is_small = abs(x) < 1 / 4
    small = jnp.where(is_small, x, 0)
    ratio = small / (2 + small)
    series = 2 * ratio * (1 + ratio**2 * (1 / 3 + ratio**2 * (1 / 5 + ratio**2 * (1 / 7))))
    return jnp.where(is_small, series, jnp.log(1 + x))


def _erf_inv(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    depth = -jnp.log((1 - x) * (1 + x))
    is_central = depth < 5
    depth = jnp.where(is_central, depth - 2.5, jnp.sqrt(jnp.where(is_central, 1, depth)) - 3)
    total = jnp.zeros_like(x)
    for pair in np.array(_ERF_INV, np.float32):
        total = total * depth + jnp.where(is_central, *pair)
    return x * jnp.where(abs(x) == 1, np.inf, total)
