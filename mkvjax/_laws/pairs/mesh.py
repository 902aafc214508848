"""A kernel of x - y on a mesh, which each step holds against exact sums and refines if it must."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.node import node, static
from mkvjax._laws.tick import Setting, Tick
from mkvjax._problem.equation import Equation
from mkvjax._trace.switch import in_turns, switch

from . import tiled
from .base import AbstractPairSum, Account, Pairs
from .every import all_sums
from .splines import POINTS, Frame, Positions, Splines, means_on, rounding_of

MOST_AXES = 3
# Points on each axis, by the number of axes. The largest have some million points.
_SIZES = {1: (32, 256, 2048, 16384, 2**17), 2: (32, 64, 128, 256, 512, 1024), 3: (16, 32, 64, 128)}
_CHECKED = 32  # particles
_AIM = 1 / 2  # of the tolerance, since the worst particle is seldom among those
_ORDER = 4
# In the time of a pair among all pairs, on a CPU: a unit of its work, and its transforms.
_DEARER, _LEAST_EFFORT = 12, 2**17


@node
class Mesh(AbstractPairSum):
    """Its choice is the place of its size among those for as many axes."""

    coordinates: tuple[int, ...] = static()  # that the kernel reads
    tol: float = static()
    keeps_account = True

    @property
    def label(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return f", on a mesh within {self.tol!r}"

    def cost(self, particles: int) -> int:
        return self._work(particles, particles, _SIZES[len(self.coordinates)][0])

    def effort(self, particles: int) -> float:
        return _DEARER * self.cost(particles) + _LEAST_EFFORT

    def _work(self, targets: int, sources: int, size: Any) -> Any:
        """A particle's share in a point of the mesh counts as a kernel evaluation."""
        axes = len(self.coordinates)
        return (targets + sources) * POINTS**axes + min(_CHECKED, sources) * sources + size**axes

    def means(
        self, pairs: Pairs, equation: Equation, tick: Tick, account: Account
    ) -> tuple[list[Array], Account]:
        (kernel, constants, targets, sources), own = pairs, self.coordinates
        periodic = tuple(bool(equation.layout.periodic[n]) for n in own)
        setting = dataclasses.replace(tick.setting, clouds=1, is_lone=False)
        meshes = [Splines(kernel, own, periodic, size, setting) for size in _SIZES[len(own)]]
        low, high = equation.space.extent(sources[0])
        held = jax.lax.stop_gradient(sources)
        bounds = [
            (low[n], high[n]) if wraps else (held[:, n].min(), held[:, n].max())
            for n, wraps in zip(own, periodic, strict=True)
        ]
        low, high = jnp.array(bounds).T
        given = Frame(low, high - low), constants, None if targets is sources else targets, sources
        search = functools.partial(self._search, meshes)
        place, means, error, work = in_turns(search, account.choice, *given)
        means = switch(place, [functools.partial(_means, m) for m in meshes], *given, known=means)
        gain = (meshes[1].size / meshes[0].size) ** _ORDER
        # The next step tries a coarser mesh only if that will surely do.
        choice = jnp.maximum(place - (4 * gain * error < _AIM), 0)
        return means, account.after(work, choice, error)

    def _search(
        self,
        meshes: list[Splines],
        first: Float[Array, ""],
        frame: Frame,
        constants: list[Array],
        targets: Float[Array, "n d"] | None,
        sources: Float[Array, "m d"],
    ) -> tuple[Int[Array, ""], list[Array], Float[Array, ""], Float[Array, ""]]:
        """The first mesh that serves, its means, their error in tolerances, and the work."""
        kernel, count, dtype = meshes[0].kernel, len(sources), sources.dtype
        rows = count if targets is None else len(targets)
        # Of the whole cloud, so that all devices choose alike.
        some = sources[np.linspace(0, count - 1, min(_CHECKED, count)).astype(int)]
        exact = _exact_sums(Pairs(kernel, constants, some, sources), meshes[0].setting)
        *points, some = jax.tree.map(meshes[0].positions, (targets, sources, some))

        def measured(mesh: Splines) -> tuple[list[Array], Array, Array]:
            (own, theirs), table = mesh.stencils(frame, *points), mesh.table(constants, frame)
            density = mesh.density(theirs)
            found = mesh.convolved(table, density, own, mesh.stencil(frame, some))
            # Sums that cancel down to the floor have no digits to measure.
            means, checked, floors = map(mesh.results, [*found, rounding_of(table, density)])
            errors = [
                _largest(ours - true / count)
                / (self.tol * _largest(true) / count + _largest(floor))
                for ours, true, floor in zip(checked, exact, floors, strict=True)
            ]
            error = jnp.nan_to_num(jnp.stack(errors), nan=0, posinf=np.inf).max()
            return means, error, jnp.asarray(float(self._work(rows, count, mesh.size)), dtype)

        def refined(state: Any) -> Any:
            place, each = state[0] + 1, [functools.partial(measured, mesh) for mesh in meshes]
            means, error, work = jax.lax.switch(place, each)
            return place, means, error, state[3] + work

        def goes_on(state: Any) -> Array:
            return (state[2] > _AIM) & (state[0] < len(meshes) - 1)

        blank = [jnp.zeros((rows, *each.shape), each.dtype) for each in kernel.outputs]
        begun = first.astype(np.int32) - 1, blank, np.asarray(np.inf, dtype), np.zeros((), dtype)
        return jax.lax.while_loop(goes_on, refined, begun)


def _means(mesh: Splines, frame: Frame, constants: list[Array], *points: Any) -> list[Array]:
    held = jnp.where(frame.length > 0, jax.lax.stop_gradient(frame.length), 1)
    growth = (frame.length - jax.lax.stop_gradient(frame.length)) / held

    def within_the_frame(points: Float[Array, "n d"]) -> Positions:
        return mesh.positions(points) * (1 - growth[:, None])

    return mesh.results(means_on(mesh, frame, constants, *jax.tree.map(within_the_frame, points)))


def _exact_sums(pairs: Pairs, setting: Setting) -> list[Array]:
    """For so few targets, an accelerator needs no turns."""
    if setting.platform == "cpu":
        return all_sums(pairs, setting)
    return tiled.pair_sum(*pairs, None, None, tile=_CHECKED * tiled.ACCELERATOR_TILE)


def _largest(values: Array) -> Float[Array, ""]:
    return jnp.abs(values).max(initial=0)
