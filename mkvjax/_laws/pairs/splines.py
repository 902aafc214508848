"""Convolves a cloud with a kernel of x - y on a mesh: cubic B-splines to and from it, and an FFT.

A derivative convolves with the kernel's own slope. That of the splines would lose an order, and all
digits where the cloud is nearly a point.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact, Int

from mkvjax._base.numerics import IN_BOUNDS, at, ceil_div, stacked_by_selection
from mkvjax._laws.tick import Setting
from mkvjax._trace.kernel import Kernel
from mkvjax._trace.split import by_rows

POINTS = 4  # on each axis, that a particle touches
_MARGIN = 6  # cells, of the two splines and of their correction, that must not wrap around
# A point adds up the shares of this many particles at most, or float32 would lose their digits.
_IN_A_COPY = 2**12
_ROUNDINGS = 8

Positions = Float[Array, "axes n"]
Table = Inexact[Array, "channels *mesh"]


class Frame(NamedTuple):
    """Where the mesh lies. Along an axis that is not periodic, the cloud fills half of it."""

    low: Float[Array, " axes"]
    length: Float[Array, " axes"]


class Stencil(NamedTuple):
    """The points of the mesh that each particle touches, and its share in each."""

    indices: Int[Array, "points n"]
    shares: Float[Array, "points n"]


@dataclasses.dataclass(frozen=True)
class Splines:
    kernel: Kernel
    coordinates: tuple[int, ...]  # that it reads
    periodic: tuple[bool, ...]  # for each of those
    size: int  # points on each axis
    setting: Setting

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * len(self.coordinates)

    def spacing(self, frame: Frame) -> Float[Array, " axes"]:
        """By axis, since a constant vector would take a launch for each size of mesh."""
        cells = [self.size if wraps else self.size // 2 - _MARGIN for wraps in self.periodic]
        return stacked_by_selection(
            [*map(jnp.divide, jnp.unstack(frame.length), map(float, cells))]
        )

    def table(self, constants: Sequence[Array], frame: Frame, axis: int | None = None) -> Table:
        """The kernel at each offset, or its slope along an axis, with its results in a row."""
        dim, dtype = self.kernel.input_sizes[-1], frame.low.dtype

        def of_offset(offset: Float[Array, " axes"]) -> Array:
            own = dict(zip(self.coordinates, offset, strict=True))
            x = jnp.stack([own.get(n, jnp.zeros((), dtype)) for n in range(dim)])
            values = self.kernel(constants, x, jnp.zeros(dim, dtype))
            parts = [(v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in values]
            return jnp.concatenate([part.ravel() for each in parts for part in each])

        def sloped(offset: Float[Array, " axes"]) -> Array:
            return jax.jvp(of_offset, (offset,), (np.eye(len(offset), dtype=dtype)[axis],))[1]

        places = [jax.lax.broadcasted_iota(np.int32, self.shape, n) for n in range(len(self.shape))]
        places = jnp.stack(
            [(each + self.size // 2) % self.size - self.size // 2 for each in places]
        )
        offsets = places.reshape(len(places), -1).astype(dtype) * self.spacing(frame)[:, None]
        return by_rows(of_offset if axis is None else sloped, offsets).reshape(-1, *self.shape)

    def results(self, rows: Float[Array, "channels n"]) -> list[Array]:
        """As the kernel has them, with a row for each particle."""
        found, first = [], 0
        for like in self.kernel.outputs:
            is_complex = jnp.issubdtype(like.dtype, jnp.complexfloating)
            own = rows[first : (first := first + like.size * (1 + is_complex))]
            own = jax.lax.complex(*jnp.split(own, 2)) if is_complex else own
            found.append(own.T.reshape(rows.shape[1], *like.shape))
        return found

    def positions(self, points: Float[Array, "n d"]) -> Positions:
        return jnp.stack([points[:, n] for n in self.coordinates])

    def stencil(self, frame: Frame, points: Positions) -> Stencil:
        spacing = self.spacing(frame)
        places = (points - frame.low[:, None]) / jnp.where(spacing > 0, spacing, 1)[:, None]
        indices: list[Any] = [0]
        shares: list[Any] = [1]
        for place in self.setting.stored(jnp.unstack(places)):
            cell = jnp.floor(place)
            near, far = place - cell, 1 - (place - cell)
            own = (
                far**3 / 6,
                2 / 3 - near**2 * (1 - near / 2),
                2 / 3 - far**2 * (1 - far / 2),
                near**3 / 6,
            )
            steps = [(cell.astype(np.int32) + step) & (self.size - 1) for step in range(-1, 3)]
            indices = [index * self.size + step for index in indices for step in steps]
            shares = [share * each for share in shares for each in own]
        return self.setting.stored(Stencil(jnp.stack(indices), jnp.stack(shares)))

    def density(self, stencil: Stencil, charges: Float[Array, " n"] | None = None) -> Array:
        (indices, shares), count = stencil, stencil.shares.shape[1]
        volume = math.prod(self.shape)
        copies = max(1, min(count // _IN_A_COPY, 4 * count // volume))
        indices += (jax.lax.iota(np.int32, count) // ceil_div(count, copies) * volume)[None]
        shares = shares if charges is None else shares * charges[None]
        density = jnp.zeros(copies * volume, shares.dtype)
        density = density.at[indices.ravel()].add(shares.ravel(), **IN_BOUNDS)
        return density.reshape(copies, *self.shape).sum(0) / count

    def sharpened(self, density: Float[Array, "*mesh"]) -> Table:
        """Its transform, with the splines' blur taken out."""
        waves = self.transformed(density)
        for axis in range(waves.ndim):
            turns = jax.lax.broadcasted_iota(density.dtype, waves.shape, axis) / self.size
            # The inverse square of a spline's symbol, as far as two neighbours give it.
            bend = 2 - 2 * jnp.cos(2 * np.pi * turns)
            waves *= (1 + bend / 3 + bend**2 / 12).astype(waves.dtype)
        return waves[None]

    def transformed(self, values: Float[Array, "*leading"]) -> Array:
        return jnp.fft.rfftn(values, axes=range(-len(self.shape), 0))

    def gathered(self, waves: Table, *stencils: Stencil) -> list[Float[Array, "channels n"]]:
        fields = jnp.fft.irfftn(waves, self.shape, range(1, waves.ndim)).reshape(len(waves), -1)
        return [
            jnp.stack(
                [sum(map(jnp.multiply, at(field, each.indices), each.shares)) for field in fields]
            )
            for each in stencils
        ]

    def convolved(self, table: Table, density: Array, *stencils: Stencil) -> list[Array]:
        return self.gathered(self.transformed(table) * self.sharpened(density), *stencils)

    def stencils(
        self, frame: Frame, targets: Positions | None, sources: Positions
    ) -> tuple[Stencil, Stencil]:
        """The targets are None if they are the sources."""
        theirs = self.stencil(frame, sources)
        return theirs if targets is None else self.stencil(frame, targets), theirs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def means_on(
    mesh: Splines,
    frame: Frame,
    constants: list[Array],
    targets: Positions | None,
    sources: Positions,
) -> Float[Array, "channels n"]:
    """In a derivative, the particles move with a frame that grows, and their own moves add."""
    own, theirs = mesh.stencils(frame, targets, sources)
    return mesh.convolved(mesh.table(constants, frame), mesh.density(theirs), own)[0]


@functools.partial(means_on.defjvp, symbolic_zeros=True)
def _(mesh: Splines, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (frame, constants, *points), (growth, changes, moves, source_moves) = primals, tangents
    (own, theirs), result = mesh.stencils(frame, *points), means_on(mesh, *primals)
    density, moves = mesh.sharpened(mesh.density(theirs)), source_moves if moves is None else moves
    given, changes = [frame.length, *constants], [growth.length, *changes]
    moving = {n: each for n, each in enumerate(changes) if not isinstance(each, SymbolicZero)}
    waves, change = [], jnp.zeros_like(result)
    if moving:

        def table(moved: dict[int, Array]) -> Table:
            length, *constants = (dict(enumerate(given)) | moved).values()
            return mesh.table(constants, frame._replace(length=length))

        point = {n: given[n] for n in moving}
        waves.append(mesh.transformed(jax.jvp(table, (point,), (moving,))[1]) * density)
    for axis in range(len(mesh.coordinates)):
        slopes = mesh.transformed(mesh.table(constants, frame, axis))
        if not isinstance(moves, SymbolicZero):
            change += mesh.gathered(slopes * density, own)[0] * moves[axis][None]
        if not isinstance(source_moves, SymbolicZero):
            waves.append(-slopes * mesh.sharpened(mesh.density(theirs, source_moves[axis])))
    return result, change + mesh.gathered(sum(waves[1:], waves[0]), own)[0] if waves else change


def rounding_of(table: Table, density: Float[Array, "*mesh"]) -> Float[Array, "channels 1"]:
    """Of their convolution. An FFT's is that of the product of the two norms."""
    squares = (table**2).reshape(len(table), -1).sum(1, keepdims=True) * jnp.sum(density**2)
    return _ROUNDINGS * np.finfo(table.dtype).eps * jnp.sqrt(squares)
