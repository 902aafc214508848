"""The user's functions at many places, in pieces of one size, so that each is compiled once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.compile import executable, options_for
from mkvjax._base.node import node, static
from mkvjax._base.numerics import power_of_two_below
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._problem.outputs import Outputs

from .chart import Chart, Shear, Sides

# The law's `features`, laid flat; the `places` and `weights` of its atoms; and the time `elapsed`.
Shared = dict[str, Any]

_MOST_BYTES = 2**26  # of one piece


@node
class Pointwise:
    """Each method is a function of one place, that can be traced."""

    equation: Equation
    periods: Float[Array | np.ndarray, " axes"]
    shear: Shear | None
    sides: Sides = static()
    columns: int = static()  # of the coefficients

    def layout(self, view: str) -> Outputs:
        programs = self.equation.programs
        return Outputs.like(programs[view].code.results if view in programs else None)

    def point(self, _: Shared, place: Array) -> Float[Array, " d+1"]:
        """And then the volume that a unit of the axes has there."""
        return jnp.append(self._at(place), self._chart.volume(place))

    def place(self, _: Shared, x: Array) -> Float[Array, " axes"]:
        return self._chart.place(self.equation.space.fold(x))

    def features(self, _: Shared, place: Array) -> Float[Array, " features"]:
        return _flat(self.layout("features"), self.equation.programs["features"](self._at(place)))

    def kernel(self, shared: Shared, place: Array, other: Array) -> Float[Array, " kernel"]:
        pair, views = (self._at(place), self._at(other)), self._law(shared, None)._views
        return _flat(self.layout("kernel"), self.equation.programs["kernel"](*pair, **views))

    def coefficients(self, shared: Shared, place: Array, kernel: Array) -> Float[Array, " columns"]:
        x, law, equation = self._at(place), self._law(shared, kernel), self.equation
        given = equation.drift(x, law), equation.diffusion(x, law)
        return self._chart.coefficients(place, *given)[: self.columns]

    def outputs(self, shared: Shared, place: Array, kernel: Array) -> Float[Array, " outputs"]:
        observed = self.equation.observe(self._at(place), self._law(shared, kernel))
        return _flat(self.equation.signature.outputs, observed)

    @property
    def _chart(self) -> Chart:
        return Chart(self.sides, self.equation.space, jnp.asarray(self.periods), self.shear)

    def _at(self, place: Array) -> Float[Array, " d"]:
        return self._chart.point(place)

    def _law(self, shared: Shared, kernel: Array | None) -> Law:
        views = {"time": self.equation.time(shared["elapsed"])}
        views["features"] = self.layout("features").arranged(shared["features"])
        views["kernel"] = None if kernel is None else self.layout("kernel").arranged(kernel)
        if "weights" in shared:
            views |= {"particles": jax.vmap(self._at)(shared["places"])}
            views |= {"weights": shared["weights"]}
        return Law._of(**views)


def without_start(equation: Equation) -> Equation:
    """Its rows may be many, and would be sent along with every call."""
    left = ("x0", "row", "row of a cloud", "salt")
    programs = {name: each for name, each in equation.programs.items() if name not in left}
    return dataclasses.replace(equation, programs=programs)


def _flat(layout: Outputs, tree: Any) -> Float[Array, " size"]:
    return jnp.concatenate([jnp.zeros(0), *layout.pieces(tree, np.dtype(float))])


class Pullback(NamedTuple):
    owner: Any  # with None for what is no real array
    shared: Shared
    last: np.ndarray  # of the tables


class InPieces:
    """`function(owner, shared, *rows)` for each row of some tables, up to `most` at once.

    `programs` holds what has been compiled, and may be shared between owners of one shape.
    """

    def __init__(self, owner: Any, programs: dict[Any, Any]):
        self._owner, self._programs = owner, programs
        self._arrays = jax.device_put([*filter(eqx.is_array, jax.tree.leaves(owner))])

    def __call__(
        self, function: Callable[..., Array], most: int, shared: Any, *tables: np.ndarray
    ) -> Float[np.ndarray, "rows results"]:
        results = self._run(_mapped, function, most, shared, tables)
        joined = np.concatenate(results) if results[1:] else np.asarray(results[0])
        return joined[: len(tables[0])]

    def pulled_back(
        self, function: Callable[..., Array], most: int, shared: Any, slopes: Any, *tables: Any
    ) -> Pullback:
        """From slopes in its results to slopes in all that it is given."""
        slopes = np.pad(slopes, [(0, -len(slopes) % most), (0, 0)])
        results = self._run(_pulled_back, function, most, shared, (*tables, slopes))
        owner, views = jax.tree.map(lambda *each: np.sum(each, 0), *(each[:2] for each in results))
        return Pullback(
            owner, views, np.concatenate([each[2] for each in results])[: len(tables[0])]
        )

    def _run(self, how: Any, function: Any, most: int, shared: Any, tables: Any) -> list[Any]:
        while (how, function) not in self._programs:
            like = [jax.ShapeDtypeStruct((most, *t.shape[1:]), t.dtype) for t in tables]
            options = options_for(_platform(), has_pairs=False)
            program = executable(how, options, None, function, self._owner, shared, like)
            if most == 1 or program.bytes_needed <= _MOST_BYTES:
                self._programs[how, function] = program.compile(), most
            most = power_of_two_below(most * _MOST_BYTES / max(program.bytes_needed, 1) / 2)
        program, rows = self._programs[how, function]
        given = [*self._arrays, *jax.tree.leaves(shared)]
        return [
            program([*given, *(_filled(table[first : first + rows], rows) for table in tables)])
            for first in range(0, len(tables[0]), rows)
        ]


def _platform() -> str:
    return getattr(jax.default_device.value, "platform", None) or jax.default_backend()


def _mapped(function: Callable[..., Array], owner: Any, shared: Any, tables: list[Array]) -> Array:
    return jax.vmap(lambda *row: function(owner, shared, *row))(*tables)


def _pulled_back(
    function: Callable[..., Array], owner: Any, shared: Any, tables: list[Array]
) -> Any:
    (*others, last, slopes), (reals, rest) = tables, eqx.partition(owner, eqx.is_inexact_array)

    def results(reals: Any, shared: Any, last: Array) -> Array:
        return _mapped(function, eqx.combine(reals, rest), shared, [*others, last])

    return jax.vjp(results, reals, shared, last)[1](slopes)


def _filled(table: np.ndarray, rows: int) -> np.ndarray:
    """With its first row again, so that nothing is evaluated outside of the domain."""
    if len(table) == rows:
        return table
    filled = np.empty((rows, *table.shape[1:]), table.dtype)
    filled[: len(table)], filled[len(table) :] = table, table[0]
    return filled
