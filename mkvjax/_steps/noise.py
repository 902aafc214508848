"""Increments of unit variance, drawn for a block of steps at a time.

A draw depends on the cloud's key, the step and the lane (particle and coordinate) alone.
"""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mkvjax._base.node import node
from mkvjax._base.threefry import threefry
from mkvjax._trace.sines import sine_and_cosine


class AbstractIncrements(abc.ABC):
    """One call of the generator serves `steps_per_draw` consecutive steps of a lane."""

    steps_per_draw: ClassVar[int]

    @abc.abstractmethod
    def pack(self, first: UInt32[Array, "*s"], second: UInt32[Array, "*s"], dtype) -> Array: ...

    @abc.abstractmethod
    def unpack(self, packed: Array, place: Int[Array, ""], dtype) -> Float[Array, "*s"]: ...

    def draw(
        self,
        keys: UInt32[Array, "2 n"],
        start: Int[Array, ""],
        steps: int,
        lanes: UInt32[Array, " n"],
        dtype,
    ) -> Array:
        """Packed increments from step `start`, a multiple of `steps`, a power of two."""
        rows = jax.lax.iota(jnp.int32, max(1, steps // self.steps_per_draw))
        rows = (rows + (start >> self._shift))[:, None]
        return self.pack(*threefry(keys[:, None], rows, lanes[None]), dtype)

    def pick(self, packed: Array, step: Int[Array, ""], dtype) -> Float[Array, "*s"]:
        row = (step >> self._shift) & (len(packed) - 1)
        drawn = jax.lax.dynamic_index_in_dim(
            packed, row, keepdims=False, allow_negative_indices=False
        )
        return self.unpack(drawn, step & (self.steps_per_draw - 1), dtype)

    @property
    def _shift(self) -> int:
        return self.steps_per_draw.bit_length() - 1


@node
class Gaussian(AbstractIncrements):
    """Box-Muller. The radius has 31 bits, so the tails end at 6.66 standard deviations."""

    steps_per_draw = 2

    def pack(self, first, second, dtype):
        uniform = ((first >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
        radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform)))
        # Half of the circle from one word; the bit that the radius left picks the half.
        turn = jax.lax.bitcast_convert_type(second, jnp.int32).astype(dtype)
        sine, cosine = sine_and_cosine((turn + 0.5) * (math.pi * 2.0**-32))
        # As one complex array both normals leave one CPU loop; two arrays would draw twice.
        return jax.lax.complex(jnp.where(first & 1, radius, -radius) * cosine, radius * sine)

    def unpack(self, packed, place, dtype):
        return jnp.where(place == 0, packed.real, packed.imag)


@node
class TwoPoint(AbstractIncrements):
    """Plus or minus one: weak order 1 for smooth problems, at one bit a step."""

    steps_per_draw = 32

    def pack(self, first, second, dtype):
        return first

    def unpack(self, packed, place, dtype):
        bit = (packed >> place.astype(jnp.uint32)) & 1
        return jnp.where(bit == 1, np.array(1, dtype), np.array(-1, dtype))


INCREMENTS: dict[str, AbstractIncrements] = {"gaussian": Gaussian(), "two-point": TwoPoint()}
