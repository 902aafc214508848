"""What a step draws besides each particle's own increments: common noise, and events' chances.

Each says how it drives a cloud with double steps, and the halves of a cloud.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mkvjax._base.node import node
from mkvjax._problem.events import KeyWords

from .halves import halves_of
from .noise import AbstractIncrements, Counters, Gaussian, one_of_a_pair, paired, uniform_from

_HIGHEST_BIT = np.uint32(2**31)  # No lane has it, so no event's key is its cloud's own.


@node
class _Common(Gaussian):
    first_counter = 0x80000000


@node
class _Uniform(AbstractIncrements):
    steps_per_draw = 2
    first_counter = 0xC0000000

    def pack(self, first, second, dtype, platform="cpu"):
        return paired(uniform_from(first, dtype), uniform_from(second, dtype), platform)

    def unpack(self, packed, place, dtype):
        return one_of_a_pair(packed, place)


class Chances(NamedTuple):
    """An event befalls a particle if its chance reaches the `uniform`, which is above 0."""

    uniform: Float[Array, "*steps events n"]
    key: KeyWords  # for its `to`

    def over_two_steps(self) -> "Chances":
        """The lower draw decides, so a double step has an event when either of its halves does."""
        first, second = self.uniform
        lower = jnp.minimum(first, second)
        key: Any = tuple(jnp.where(first <= second, *words) for words in self.key)
        return Chances(lower * (2 - lower), key)


class Shocks(NamedTuple):
    """Each is None for a model without it. A double step has them for each of its halves."""

    common: Any = None  # Float[Array, "*steps motions"]
    chances: Any = None

    def over_two_steps(self) -> "Shocks":
        common = None if self.common is None else _Common().over_two_steps(self.common)
        return Shocks(common, self.chances and self.chances.over_two_steps())

    def for_halves(self, common_draws: int) -> "Shocks":
        """With a first axis for the two, which share the common noise."""
        common = None if self.common is None else jnp.stack([self.common[:common_draws]] * 2)
        return Shocks(common, jax.tree.map(halves_of, self.chances))


def counters_for(lanes: Shocks, keys: UInt32[Array, "clouds 2"]) -> Shocks:
    return jax.tree.map(lambda each: Counters.of(each, keys), lanes)


def shocks_of_a_block(
    counters: Shocks, start: Int[Array, ""], steps: int, *form: Any
) -> Callable[[Any], Shocks]:
    """As `AbstractIncrements.block`."""
    common = counters.common and _Common().block(counters.common, start, steps, *form)
    uniform = counters.chances and _Uniform().block(counters.chances, start, steps, *form)

    def chances(offset: Any) -> Chances:
        # Threefry needs its keys to be distinct and no more, so these cost no draw.
        (first, second), lanes, shape = counters.chances
        words = first + (start + offset).astype(np.uint32), second + (lanes | _HIGHEST_BIT)
        return Chances(uniform(offset), (words[0].reshape(shape), words[1].reshape(shape)))

    return lambda offset: Shocks(common and common(offset), uniform and chances(offset))


def made_up(lanes: Shocks, common: Callable[[Array], Array], dtype: Any) -> Shocks:
    """For steps that are only looked at, and in which no chance comes true."""
    chances = lanes.chances
    return Shocks(
        None if lanes.common is None else common(~lanes.common),
        None if chances is None else Chances(jnp.full(chances.shape, 2, dtype), (chances, chances)),
    )
