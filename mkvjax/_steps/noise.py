"""Increments of unit variance, drawn for a block of steps at a time.

A draw depends on the cloud's key, the step and the lane (particle and coordinate) alone.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mkvjax._base.node import node
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import threefry
from mkvjax._trace.sines import sine_and_cosine

from .halves import halves_of

Packed = Array | tuple[Array, Array]


class Counters(NamedTuple):
    """The key and the lane of every draw of a step, made once and outside the loop.

    They lie on one flat axis, so that the generator vectorises even for clouds of one particle.
    """

    keys: UInt32[Array, "2 draws"]
    lanes: UInt32[Array, " draws"]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, lanes: UInt32[Array, "*lanes"], keys: UInt32[Array, "clouds 2"]) -> "Counters":
        # Word by word, since a GPU would launch a transpose apart.
        words = jnp.stack([jnp.repeat(keys[:, word], lanes.size) for word in (0, 1)])
        return cls(words, jnp.tile(lanes.ravel(), len(keys)), (len(keys), *lanes.shape))


class AbstractIncrements(abc.ABC):
    """One call of the generator serves `steps_per_draw` consecutive steps of a lane."""

    steps_per_draw: ClassVar[int]
    first_counter: ClassVar[int] = 0  # Sources that differ in it are independent.

    @abc.abstractmethod
    def pack(
        self, first: UInt32[Array, "*s"], second: UInt32[Array, "*s"], dtype, platform: str
    ) -> Packed: ...

    def for_coupling(self) -> "AbstractCoupling":
        """What drives coupled clouds in their place."""
        raise TypeError(f"{self} cannot drive a double step.")

    @abc.abstractmethod
    def unpack(self, packed: Packed, place: Int[Array, ""], dtype) -> Float[Array, "*s"]: ...

    def draw(
        self,
        keys: UInt32[Array, "2 n"],
        start: Int[Array, ""],
        steps: int,
        lanes: UInt32[Array, " n"],
        dtype,
        platform: str = "cpu",
        is_aligned: bool = True,
    ) -> Packed:
        """From step `start`. If they are aligned, `steps` is a power of two that divides it."""
        lead = 0 if is_aligned else self.steps_per_draw - 1
        rows = jax.lax.iota(jnp.int32, ceil_div(lead + steps, self.steps_per_draw))
        rows = (rows + (start >> self._shift))[:, None]
        if self.first_counter:
            rows = rows.astype(np.uint32) + np.uint32(self.first_counter)
        return self.pack(*threefry(keys[:, None], rows, lanes[None]), dtype, platform)

    def pick(self, packed: Packed, step: Int[Array, ""], dtype) -> Float[Array, "*s"]:
        def own_row(rows: Array) -> Array:
            row = (step >> self._shift) & ((1 << (len(rows) - 1).bit_length()) - 1)
            return jax.lax.dynamic_index_in_dim(rows, row, 0, False, allow_negative_indices=False)

        return self.unpack(jax.tree.map(own_row, packed), step & (self.steps_per_draw - 1), dtype)

    def block(
        self,
        counters: Counters,
        start: Int[Array, ""],
        steps: int,
        dtype,
        platform: str,
        is_aligned: bool = True,
    ) -> Callable[[Any], Float[Array, "clouds *lanes"]]:
        """Draws for all these steps, and gives what picks those of one, by its offset."""
        packed = self.draw(counters.keys, start, steps, counters.lanes, dtype, platform, is_aligned)
        # Known to the compiler where it can be, which spares an unrolled step a choice of draws.
        begins_a_draw = is_aligned and steps >= self.steps_per_draw
        first = 0 if begins_a_draw else start & (self.steps_per_draw - 1)
        return lambda offset: self.pick(packed, first + offset, dtype).reshape(counters.shape)

    @property
    def _shift(self) -> int:
        return self.steps_per_draw.bit_length() - 1


class AbstractCoupling(AbstractIncrements):
    """Increments that also drive a cloud with double steps, and its halves, each in its own law."""

    def for_coupling(self) -> Self:
        return self

    @abc.abstractmethod
    def over_two_steps(self, noise: Float[Array, "2 k n"]) -> Float[Array, "k n"]: ...

    @abc.abstractmethod
    def for_halves(self, noise: Float[Array, "k n"], draws: int) -> Float[Array, "2 draws n/2"]: ...


def uniform_from(word: UInt32[Array, "*s"], dtype) -> Float[Array, "*s"]:
    """Of its highest 31 bits, all of which count near zero."""
    return ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def paired(first: Float[Array, "*s"], second: Float[Array, "*s"], platform: str) -> Packed:
    if platform == "tpu" and first.dtype == np.float64:  # It has no complex128.
        return first, second
    # As one complex array both leave one CPU loop; two arrays would draw twice.
    return jax.lax.complex(first, second)


def one_of_a_pair(packed: Packed, place: Int[Array, ""]) -> Float[Array, "*s"]:
    pair = packed if isinstance(packed, tuple) else (packed.real, packed.imag)
    return jnp.where(place == 0, *pair)


@node
class Gaussian(AbstractCoupling):
    """Box-Muller. The radius has 31 bits, so the tails end at 6.66 standard deviations."""

    steps_per_draw = 2

    def pack(self, first, second, dtype, platform="cpu"):
        radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform_from(first, dtype))))
        # Half of the circle from one word; the bit that the radius left picks the half.
        turn = jax.lax.bitcast_convert_type(second, jnp.int32).astype(dtype)
        sine, cosine = sine_and_cosine((turn + 0.5) * (math.pi * 2.0**-32))
        return paired(jnp.where(first & 1, radius, -radius) * cosine, radius * sine, platform)

    def unpack(self, packed, place, dtype):
        return one_of_a_pair(packed, place)

    def over_two_steps(self, noise):
        # A reduction, which XLA computes once; a plain sum it would fuse into loops it then
        # cannot vectorise.
        return noise.sum(0) * 0.5**0.5

    def for_halves(self, noise, draws):
        # A diffusion with a column for each particle has fewer columns in a half.
        return halves_of(noise[:draws])


@node
class TwoPoint(AbstractIncrements):
    """Plus or minus one: weak order 1 for smooth problems, at one bit a step."""

    steps_per_draw = 32

    def pack(self, first, second, dtype, platform="cpu"):
        return first

    def for_coupling(self) -> Gaussian:
        """The sum of two of these has another law."""
        return Gaussian()

    def unpack(self, packed, place, dtype):
        bit = (jnp.asarray(packed) >> place.astype(jnp.uint32)) & 1
        return jnp.where(bit == 1, np.array(1, dtype), np.array(-1, dtype))


@node
class Known(AbstractIncrements):
    """Those of one step, which were drawn before."""

    steps_per_draw = 1
    increments: Float[Array, " lanes"]

    def pack(self, first, second, dtype, platform="cpu"):
        return self.increments[None]

    def unpack(self, packed, place, dtype):
        return jnp.asarray(packed)


INCREMENTS: dict[str, AbstractIncrements] = {"gaussian": Gaussian(), "two-point": TwoPoint()}
