"""Increments of unit variance, drawn for a block of steps at a time.

A draw depends on the cloud's key, the step and the lane (particle and coordinate) alone.
"""

import abc
import math
from typing import ClassVar, Self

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


class AbstractIncrements(abc.ABC):
    """One call of the generator serves `steps_per_draw` consecutive steps of a lane."""

    steps_per_draw: ClassVar[int]

    @abc.abstractmethod
    def pack(
        self, first: UInt32[Array, "*s"], second: UInt32[Array, "*s"], dtype, platform: str
    ) -> Packed: ...

    @abc.abstractmethod
    def for_coupling(self) -> "AbstractCoupling":
        """What drives coupled clouds in their place."""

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
        return self.pack(*threefry(keys[:, None], rows, lanes[None]), dtype, platform)

    def pick(self, packed: Packed, step: Int[Array, ""], dtype) -> Float[Array, "*s"]:
        def own_row(rows: Array) -> Array:
            row = (step >> self._shift) & ((1 << (len(rows) - 1).bit_length()) - 1)
            return jax.lax.dynamic_index_in_dim(rows, row, 0, False, allow_negative_indices=False)

        return self.unpack(jax.tree.map(own_row, packed), step & (self.steps_per_draw - 1), dtype)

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


@node
class Gaussian(AbstractCoupling):
    """Box-Muller. The radius has 31 bits, so the tails end at 6.66 standard deviations."""

    steps_per_draw = 2

    def pack(self, first, second, dtype, platform="cpu"):
        uniform = ((first >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
        radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform)))
        # Half of the circle from one word; the bit that the radius left picks the half.
        turn = jax.lax.bitcast_convert_type(second, jnp.int32).astype(dtype)
        sine, cosine = sine_and_cosine((turn + 0.5) * (math.pi * 2.0**-32))
        normals = jnp.where(first & 1, radius, -radius) * cosine, radius * sine
        if platform == "tpu" and dtype == np.float64:  # It has no complex128.
            return normals
        # As one complex array both normals leave one CPU loop; two arrays would draw twice.
        return jax.lax.complex(*normals)

    def unpack(self, packed, place, dtype):
        normals = packed if isinstance(packed, tuple) else (packed.real, packed.imag)
        return jnp.where(place == 0, *normals)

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

    def for_coupling(self) -> AbstractCoupling:
        raise TypeError("One step's increments cannot drive a double step.")

    def unpack(self, packed, place, dtype):
        return jnp.asarray(packed)


INCREMENTS: dict[str, AbstractIncrements] = {"gaussian": Gaussian(), "two-point": TwoPoint()}
