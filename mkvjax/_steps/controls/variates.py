"""The generator, applied to monomials in a chart and to products of their means over the cloud."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mkvjax._base.node import node, static
from mkvjax._base.numerics import EXACT
from mkvjax._problem.equation import Equation
from mkvjax._problem.law import Law
from mkvjax._steps.field import Columns, Field
from mkvjax._trace.digest import hash_of
from mkvjax._trace.split import by_rows

from .chart import Chart, Row

_MOST_MONOMIALS = (14, 8)  # in the features, and in f
_HIGHEST_DEGREES = (8, 6, 2)  # in the coordinates, and in those
_FACTORS, _FACTORS_OF_FEATURES = 5, 9
_MOST_OPERATIONS, _FEW_OUTPUTS = 8000, 4


@node
class Controls:
    """With `weights` a cloud observes the controls' sum for each output.

    Without them it observes each control, and then each monomial, whose mean must not drift.

    A product `A B` of two means gives `A LB + B LA`. That leaves out a term of order 1/N, and so
    takes the like term out of the bias.
    """

    chart: Chart
    weights: Float[Array, "outputs controls"] | None
    has_products: bool = static()
    most_monomials: int = static(default=20)  # in the coordinates

    def __str__(self) -> str:
        arrays = [self.chart.centre, self.chart.slope, self.chart.bound, self.weights]
        return f"controls {hash_of(each for each in arrays if each is not None)}"

    @property
    def size(self) -> int:
        if self.weights is not None:
            return len(self.weights)
        return len(self.sources) + len(self._monomials)

    @property
    def sources(self) -> Int[np.ndarray, "controls 2"]:
        """The monomials that each control is made of."""
        alone = np.arange(len(self._monomials))
        return np.concatenate([[alone, alone], np.triu_indices(self._factors)], 1).T

    @property
    def ties(self) -> Bool[np.ndarray, "monomials monomials"]:
        """Whether one monomial is unfit if another drifts.

        If a coordinate's power does, as an unwrapped phase's square, it has no stationary law at
        all. Where the features can serve in its place, none of its monomials is kept.
        """
        first, _, second, power = self._monomials.T
        is_pure = (power == 0) & (first < self.chart.sizes[0]) & bool(self.chart.sizes[1])
        shares = (first[:, None] == first[None]) | (second[:, None] == first[None])
        return np.eye(len(first), dtype=bool) | (shares & is_pure[None])

    def bounded_by(self, bound: Any) -> "Controls":
        return dataclasses.replace(self, chart=dataclasses.replace(self.chart, bound=bound))

    def of_coordinates(self) -> "Controls":
        """Without those of the features and of f, but of the same form."""
        slope = self.chart.slope * (np.arange(len(self.chart.slope)) < self.chart.sizes[0])
        return dataclasses.replace(self, chart=dataclasses.replace(self.chart, slope=slope))

    def effort(self, equation: Equation) -> float:
        """Roughly, the plain steps that take as long as the controls of one."""
        outputs = min(equation.signature.outputs.size, 2 + _FEW_OUTPUTS)
        return len(self._monomials) * (2 + outputs) / (12 * equation.dim)

    def blank(self, lanes: int) -> list[Float[Array, "rows lanes"]]:
        shapes = [(1, lanes)] * self.size if self._is_by_particle else [(self.size, 1)]
        return [jnp.zeros(shape, self.chart.slope.dtype) for shape in shapes]

    @property
    def _is_by_particle(self) -> bool:
        """For a few outputs, one sum over the controls beats a sum over the particles for each."""
        return self.weights is not None and len(self.weights) <= _FEW_OUTPUTS

    def observe(
        self, field: Field, x: Columns, law: Law, scale: Row | None
    ) -> list[Float[Array, "rows lanes"]]:
        """Sums over the particles, which weigh as `scale`, or the terms of those sums."""

        def weighed(row: Row) -> Row:
            return row if scale is None else jnp.where(scale > 0, row * scale, 0)

        equation, factors, count = field.equation, self._factors, x.shape[1]
        coefficients = field.drift(x, law), field.each(equation.diffusion, x, law)
        generated = functools.partial(self.chart.generated, equation)
        raw = by_rows(generated, x, *coefficients, most_operations=_MOST_OPERATIONS)
        monomials, controls = _generated(self._monomials, *self.chart.bounded(*raw))
        first, second = np.triu_indices(factors)
        if not self._is_by_particle:
            sums = (
                jnp.stack([weighed(row).sum() for row in each]) for each in (monomials, controls)
            )
            monomials, controls = sums
            products = jnp.outer(monomials[:factors] / count, controls[:factors])
            controls = jnp.concatenate([controls, (products + products.T)[first, second]])
            if self.weights is None:
                return [jnp.concatenate([controls, monomials])[:, None]]
            return [jnp.dot(self.weights, controls, precision=EXACT)[:, None]]
        assert self.weights is not None
        weights, rest = jnp.split(self.weights, [len(controls)], axis=1)
        if factors:  # The products only change the weights of their factors' controls.
            means = jnp.stack([row.mean() for row in monomials[:factors]])
            places = np.zeros((factors, factors), int)
            places[first, second] = places[second, first] = range(len(first))
            pairs = rest[:, places] * (1 + np.eye(factors, dtype=x.dtype))[None]
            gains = jnp.dot(pairs, means, precision=EXACT)
            weights += jnp.pad(gains, [(0, 0), (0, len(controls) - factors)])
        return [
            weighed(functools.reduce(jnp.add, map(jnp.multiply, own, controls)))[None]
            for own in weights
        ]

    @property
    def _factors(self) -> int:
        """How many of the first monomials' means are multiplied with each other."""
        most = _FACTORS_OF_FEATURES if self.chart.sizes[1] else _FACTORS
        return min(most, len(self._monomials)) * self.has_products

    @property
    def _monomials(self) -> Int[np.ndarray, "monomials 4"]:
        """Each is a function of the chart and its power, and then another."""
        sizes = self.chart.sizes
        most = self.most_monomials, *_MOST_MONOMIALS
        kinds = zip(np.cumsum([0, *sizes[:2]]), sizes, most, _HIGHEST_DEGREES, strict=True)
        coordinates, features, outputs = (_monomials_in(*kind) for kind in kinds)
        return np.array(features + coordinates + outputs)


def _monomials_in(first: int, count: int, most: int, highest: int) -> list[tuple[int, ...]]:
    """By degree. Pure powers come first in each, and a degree above 2 is whole or left out."""
    found, functions = [], range(first, first + count)
    for degree in range(1, highest + 1):
        new = [(a, degree, a, 0) for a in functions]
        pairs = itertools.combinations(functions, 2)
        new += [(a, m, b, degree - m) for a, b in pairs for m in range(1, degree)]
        if len(found + new) > most:
            return found + new[: count * (degree <= 2)]
        found += new
    return found


def _generated(
    monomials: Int[np.ndarray, "monomials 4"],
    values: list[Row],
    generated: list[Row],
    bracket: Callable[[int, int], Row],
) -> tuple[list[Row], list[Row]]:
    """Each monomial, and its generator by Ito's rule. Rows are kept apart, and so vectorise."""

    @functools.cache
    def power(a: int, m: int) -> tuple[Row, Any, Row]:
        """The power, its derivative and its generator."""
        if m == 1:
            return values[a], 1, generated[a]
        lower, slope, _ = power(a, m - 1)
        of_power = m * lower * generated[a] + m / 2 * slope * bracket(a, a)
        return lower * power(a, 1)[0], m * lower, of_power

    def product(a: int, m: int, b: int, n: int) -> tuple[Row, Row]:
        u, du, of_u = power(a, m)
        if not n:
            return u, of_u
        v, dv, of_v = power(b, n)
        return u * v, of_u * v + u * of_v + du * dv * bracket(a, b)

    found = [product(*monomial) for monomial in monomials.tolist()]
    return [u for u, _ in found], [of_u for _, of_u in found]
